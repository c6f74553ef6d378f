"""/api/v1/tokens."""

from dataclasses import asdict, dataclass

from pydantic import AwareDatetime
from starlette.responses import Response

from app.catalog.repositories.tokens import TOKENS, Role, Token
from app.services.auth import tokens
from app.web.api import lists, shapes
from app.web.api.shapes import API, Shape, content, described
from app.web.context import Call
from app.web.routes import Route, answer


class Wanted(Shape):
    name: str
    role: Role
    expires_at: AwareDatetime | None = None
    studies: list[str] | None = None
    """Limits it to these studies, and lets it stand in a link as `access_token`."""


@dataclass(frozen=True)
class Issued(Token):
    token: str
    """It is shown only this once."""


def create(call: Call) -> Response:
    """From the first token on, every request needs one."""
    record, secret = tokens.create_token(
        call.archive, call.caller, **dict(shapes.read(call, Wanted))
    )
    return shapes.reply(Issued(**asdict(record), token=secret), 201)


def revoke(call: Call) -> Response:
    """It stays listed, and stops working with the next request."""
    tokens.revoke_token(call.archive, call.caller, id=shapes.path_id(call))
    return Response(status_code=204)


_ALL = f"{API}/tokens"

ROUTES = (
    lists.listing(_ALL, "List tokens", "Tokens", TOKENS),
    Route(
        "POST",
        _ALL,
        create,
        "Create a token",
        "Tokens",
        {201: described("The token.", Issued)},
        [400, 409],
        body=content(Wanted),
        role="admin",
    ),
    Route(
        "DELETE",
        _ALL + "/{id}",
        revoke,
        "Revoke a token",
        "Tokens",
        {204: answer("It is revoked.")},
        [404],
        role="admin",
    ),
)
