"""Define `filmroom token`, which manages access tokens."""

import re
import sys
from datetime import UTC, datetime, timedelta
from typing import Annotated

import typer

from app.catalog.repositories.base import now
from app.catalog.repositories.tokens import TOKENS, Role, Token
from app.cli.options import ConfigFile, DataFolder, open_archive
from app.errors import BadRequest
from app.services import listings
from app.services.auth import tokens
from app.services.callers import operator
from app.wording import counted

cli = typer.Typer(
    help="Create, list and revoke tokens.", no_args_is_help=True, rich_markup_mode=None
)

_SECONDS_PER_UNIT = {"s": 1, "m": 60, "h": 3600, "d": 86400}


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
    with open_archive(config_file, data) as archive:
        expires_at = _parse_expiry(expires)
        was_open = not tokens.has_credentials(archive)
        _, secret = tokens.create_token(archive, operator(), name, role, expires_at, study)
        if was_open and (warning := tokens.open_dimse_warning(archive.settings)):
            archive.notify_operator(warning)
    location = "at catalog.url" if archive.is_shared else f"in {archive.settings.data.resolve()}"
    print(
        f"Created the {role} token {name} for the archive {location}. It is shown only this once:",
        file=sys.stderr,
    )
    print(secret)


@cli.command("list")
def list_tokens(config_file: ConfigFile = None, data: DataFolder = None) -> None:
    """List the tokens."""
    with open_archive(config_file, data, "existing") as archive:
        for token in listings.list_records(archive, operator(), TOKENS):
            print(f"{token.name:<24} {token.role:<7} {_describe_limits(token)}".rstrip())


@cli.command()
def revoke(name: str, config_file: ConfigFile = None, data: DataFolder = None) -> None:
    """Revoke a token, with effect from the next request."""
    with open_archive(config_file, data, "existing") as archive:
        tokens.revoke_token(archive, operator(), name=name)
    print(f"Revoked {name}")


def _describe_limits(token: Token) -> str:
    limits = []
    if token.studies:
        limits.append(counted(len(token.studies), "study"))
    if token.expires_at:
        limits.append(f"until {token.expires_at:%Y-%m-%d %H:%M} UTC")
    if token.revoked_at:
        limits.append("revoked")
    return ", ".join(limits)


def _parse_expiry(text: str | None) -> datetime | None:
    """Read `--expires`, which is either a span from now or a date."""
    if text is None:
        return None
    if span := re.fullmatch(r"(\d{1,6})([smhd])", text):
        number, unit = span.groups()
        return now() + timedelta(seconds=int(number) * _SECONDS_PER_UNIT[unit])
    try:
        return datetime.fromisoformat(text).astimezone(UTC)
    except (ValueError, OverflowError) as error:
        raise BadRequest("--expires takes a span such as 12h or 30d, or a date") from error
