"""/api/v1/session: who the caller is, and the cookie with which the console signs in."""

from urllib.parse import quote, urlsplit

from fastapi import Response

from app.catalog.repositories.tokens import Role
from app.services import audit
from app.services.callers import ROLES
from app.web import auth
from app.web.api.dependencies import ANY_TOKEN, Context
from app.web.api.models import ApiModel
from app.web.api.route import management_router
from app.web.context import RequestContext

router = management_router("/session", "Session")


class Session(ApiModel):
    name: str
    role: Role
    studies: list[str] | None
    """The only studies that it opens; null for all."""
    has_token: bool
    """False while the archive is open to all who can reach it."""
    viewer_url: str | None


@router.get(
    "",
    operation_id="getSession",
    summary="Get the session",
    response_description="The caller.",
    dependencies=[ANY_TOKEN],
)
def get_session(context: Context) -> Session:
    """Who the credential stands for."""
    caller = context.caller
    roles_held = [role for role, rights in ROLES.items() if rights in caller.rights]
    return Session(
        name=caller.name,
        role=roles_held[-1],  # the strongest
        studies=None if caller.studies is None else sorted(caller.studies),
        has_token=context.has_token,
        viewer_url=context.archive.settings.http.viewer_url,
    )


@router.post(
    "",
    operation_id="signIn",
    summary="Sign in",
    response_description="The caller.",
    dependencies=[ANY_TOKEN],
)
def sign_in(context: Context, response: Response) -> Session:
    """Puts the request's token into an HttpOnly, SameSite cookie, which lasts until the browser
    closes. It counts only in requests from the archive's own pages.
    """
    token = auth.token_from_authorization(context.headers.get("authorization", ""))
    context.archive.audit_trail.record(context.caller, audit.SIGNED_IN)
    if token:
        _set_cookie(context, response, token)
    return get_session(context)


@router.delete(
    "",
    operation_id="signOut",
    summary="Sign out",
    status_code=204,
    response_description="Done.",
    dependencies=[ANY_TOKEN],
)
def sign_out(context: Context, response: Response) -> None:
    """Removes the cookie. The token stays good."""
    context.archive.audit_trail.record(context.caller, audit.SIGNED_OUT)
    _set_cookie(context, response, "")


def _set_cookie(context: RequestContext, response: Response, token: str) -> None:
    """Put the token into the cookie. An empty one removes the cookie."""
    root = urlsplit(context.root_url)
    response.set_cookie(
        auth.COOKIE,
        quote(token),
        max_age=None if token else 0,
        path=root.path or "/",
        secure=root.scheme == "https",
        httponly=True,
        samesite="strict",
    )
