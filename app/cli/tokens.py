"""`filmroom token`."""

import re
import sys
from datetime import UTC, datetime, timedelta
from typing import Annotated

import typer

from app.catalog.repositories.base import now
from app.catalog.repositories.tokens import TOKENS, Role
from app.cli.options import ConfigFile, DataFolder, opened
from app.errors import BadRequest
from app.services import listings
from app.services.auth import tokens
from app.services.callers import operator
from app.wording import counted

cli = typer.Typer(
    help="Create, list and revoke tokens.", no_args_is_help=True, rich_markup_mode=None
)

_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86400}


@cli.command()
def create(
    name: str,
    role: Annotated[Role, typer.Option()],
    expires: Annotated[
        str | None, typer.Option(help="Such as 90m, 12h, 30d or 2030-01-31.")
    ] = None,
    study: Annotated[
        list[str] | None, typer.Option(help="Limit it to a study; repeat for more.")
    ] = None,
    config_file: ConfigFile = None,
    data: DataFolder = None,
) -> None:
    """Create a token and print it. From the first one on, every HTTP request needs one."""
    with opened(config_file, data) as archive:
        _, secret = tokens.create_token(archive, operator(), name, role, _moment(expires), study)
    place = "at catalog.url" if archive.is_shared else f"in {archive.settings.data.resolve()}"
    print(
        f"Created the {role} token {name} for the archive {place}. It is shown only this once:",
        file=sys.stderr,
    )
    print(secret)


@cli.command("list")
def list_tokens(config_file: ConfigFile = None, data: DataFolder = None) -> None:
    """List the tokens."""
    with opened(config_file, data, "existing") as archive:
        for token in listings.listed(archive, operator(), TOKENS):
            notes = (
                token.studies and counted(len(token.studies), "study"),
                token.expires_at and f"until {token.expires_at:%Y-%m-%d %H:%M} UTC",
                token.revoked_at and "revoked",
            )
            listed = ", ".join(map(str, filter(None, notes)))
            print(f"{token.name:<24} {token.role:<7} {listed}".rstrip())


@cli.command()
def revoke(name: str, config_file: ConfigFile = None, data: DataFolder = None) -> None:
    """Revoke a token, with effect from the next request."""
    with opened(config_file, data, "existing") as archive:
        tokens.revoke_token(archive, operator(), name=name)
    print(f"Revoked {name}")


def _moment(written: str | None) -> datetime | None:
    if written is None:
        return None
    if span := re.fullmatch(r"(\d{1,6})([smhd])", written):
        return now() + timedelta(seconds=int(span[1]) * _SECONDS[span[2]])
    try:
        return datetime.fromisoformat(written).astimezone(UTC)
    except ValueError as error:
        raise BadRequest("--expires takes a span such as 12h or 30d, or a date") from error
