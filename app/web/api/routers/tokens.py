"""/api/v1/tokens: the archive's own credentials."""

from dataclasses import asdict, dataclass

from pydantic import AwareDatetime

from app.catalog.repositories.tokens import TOKENS, Role, Token
from app.services.auth import tokens
from app.web.api.dependencies import Admin, Context, CurrentArchive
from app.web.api.models import ApiModel
from app.web.api.paging import Page, Paging, list_records
from app.web.api.parameters import RecordId, SinceFilter
from app.web.api.route import management_router, problem_responses

router = management_router("/tokens", "Tokens")


class TokenRequest(ApiModel):
    name: str
    role: Role
    expires_at: AwareDatetime | None = None
    studies: list[str] | None = None
    """Limits it to these studies, and lets it stand in a link as `access_token`."""


@dataclass(frozen=True)
class IssuedToken(Token):
    token: str
    """It is shown only this once."""


class TokenPage(Page):
    items: list[Token]


@router.get("", operation_id="listTokens", summary="List tokens", response_description="A page.")
def list_tokens(
    archive: CurrentArchive, caller: Admin, paging: Paging, since: SinceFilter = None
) -> TokenPage:
    """The newest first."""
    return TokenPage.of(list_records(archive, caller, TOKENS, paging, since), paging)


@router.post(
    "",
    operation_id="createToken",
    summary="Create a token",
    status_code=201,
    response_description="The token.",
    responses=problem_responses(409),
)
def create_token(context: Context, caller: Admin, body: TokenRequest) -> IssuedToken:
    """From the first token on, every request needs one. That token comes with a `Warning` header
    if DIMSE still admits anyone. An expiry that has passed is 400.
    """
    archive = context.archive
    was_open = not tokens.has_credentials(archive)
    record, secret = tokens.create_token(
        archive, caller, body.name, body.role, body.expires_at, body.studies
    )
    if was_open and (warning := tokens.open_dimse_warning(archive.settings)):
        archive.notify_operator(warning)
        context.warn(warning)
    return IssuedToken(**asdict(record), token=secret)


@router.delete(
    "/{id}",
    operation_id="revokeToken",
    summary="Revoke a token",
    status_code=204,
    response_description="It is revoked.",
)
def revoke_token(archive: CurrentArchive, caller: Admin, token_id: RecordId) -> None:
    """It stays listed, and stops working with the next request."""
    tokens.revoke_token(archive, caller, id=token_id)
