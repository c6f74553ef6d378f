"""Authenticate and authorize each request, and add the headers that every response has."""

import base64
import binascii
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar
from urllib.parse import unquote

from starlette.requests import Request
from starlette.responses import Response

from app.catalog.records import Hidden
from app.errors import BadRequest, Forbidden, Unauthenticated
from app.services import audit
from app.services.archive import Archive
from app.services.auth.tokens import Authenticator
from app.services.callers import ROLES
from app.services.exchange.network import Networks
from app.storage.disk_errors import translate_disk_errors
from app.web import retrieval_audit
from app.web.context import INCLUDE_REJECTED, RequestContext
from app.web.middleware.access_log import ACCESS_LOG_ENTRY
from app.web.negotiation import SENDER_HEADER
from app.web.routes import AccessRule, Route

T = TypeVar("T")

COOKIE = "filmroom"

_MAX_WARNINGS = 20
_AE_TITLE_LENGTH = 16

# Nothing that is stored may run as the archive's own. Only the archive's pages lift this.
_SANDBOX_POLICY = (
    "sandbox; default-src 'none'; img-src 'self'; media-src 'self'; style-src 'unsafe-inline'"
)
_COMMON_HEADERS = [
    (b"vary", b"Accept, Accept-Encoding"),
    (b"x-content-type-options", b"nosniff"),
    (b"referrer-policy", b"no-referrer"),
]


@dataclass(frozen=True)
class Authorizer:
    """Every route is reached through here. Its methods block."""

    archive: Archive
    networks: Networks
    keeper: Authenticator

    def answer(self, route: Route, request: Request) -> Response:
        """Admit the request, and run a table route's handler."""
        context = self.admit(route.access, request)
        response = run_handler(context, route.handler)
        add_common_headers(context, response)
        return response

    def admit(self, rule: AccessRule, request: Request) -> RequestContext:
        """Find out who is calling, and refuse them unless the rule lets them in."""
        context = RequestContext(self.archive, self.networks, request)
        log_entry = request.scope[ACCESS_LOG_ENTRY]
        log_entry.route, log_entry.tag = rule.template, rule.tag
        if rule.role:
            try:
                token = self._authenticate(context)
                self._authorize(rule, context, token)
            except (Unauthenticated, Forbidden) as refusal:
                self._audit_refusal(context, refusal)
                raise
            log_entry.user = context.caller.name
        _check_anonymize(rule, context)
        if INCLUDE_REJECTED in rule.parameter_names and context.query_flag(INCLUDE_REJECTED):
            context.caller = replace(context.caller, view=Hidden.QUALITY)
        return context

    def _authenticate(self, context: RequestContext) -> str | None:
        """Set the request's caller, and return the token that it came with."""
        url_token = context.query.pop("access_token", [None])[-1]
        header_token = token_from_authorization(context.headers.get("authorization", ""))
        token = url_token or header_token or _cookie_token(context)
        caller = self.keeper.authenticate(token, context.caller.address)
        context.has_token = self.keeper.requires_credential
        if url_token and caller.studies is None and self.keeper.requires_credential:
            raise Unauthenticated("Only a token that is limited to studies may be put in a URL")
        if sender := context.headers.get(SENDER_HEADER):
            name = caller.name if self.keeper.requires_credential else sender[:_AE_TITLE_LENGTH]
            caller = replace(caller, name=name, is_filmroom=True)
        context.caller = caller
        return token

    def _authorize(self, rule: AccessRule, context: RequestContext, token: str | None) -> None:
        if rule.role and ROLES[rule.role] not in context.caller.rights:
            raise Forbidden(self.keeper.explain_missing_role(token, rule.role))
        if context.caller.studies is not None and not rule.is_by_study:
            raise Forbidden("This needs a token that is not limited to studies")

    def _audit_refusal(self, context: RequestContext, refusal: Exception) -> None:
        study, patient_id = context.path.get("study"), context.path.get("patient")
        self.archive.audit_trail.record(
            context.caller, audit.REFUSED, study, str(refusal), failed=True, patient_id=patient_id
        )


def run_handler(context: RequestContext, handler: Callable[[RequestContext], T]) -> T:
    """Run a handler, audit what it retrieves, and turn a failure of the disk into its status."""
    with translate_disk_errors():
        return retrieval_audit.run_audited(context, handler)


def add_common_headers(context: RequestContext, response: Response) -> None:
    """Add the security headers, and a Warning for each of the request's warnings."""
    response.headers.setdefault("Content-Security-Policy", _SANDBOX_POLICY)
    response.headers.setdefault("Cache-Control", "no-store")
    response.raw_headers += _COMMON_HEADERS
    response.raw_headers += [
        (b"warning", text.encode()) for text in context.warnings[:_MAX_WARNINGS]
    ]


def token_from_authorization(authorization: str) -> str | None:
    """Take the token from an Authorization header: a Bearer token, or the Basic password."""
    scheme, _, value = authorization.strip().partition(" ")
    if scheme.lower() == "bearer":
        return value.strip()
    if scheme.lower() != "basic":
        return None
    try:
        user_and_password = base64.b64decode(value).decode("latin-1")
    except (binascii.Error, ValueError):
        return None
    return user_and_password.partition(":")[2]


def _cookie_token(context: RequestContext) -> str | None:
    """Take the token from the cookie, if the request comes from one of the archive's own pages.

    SameSite lets another port or subdomain send the cookie, so the browser has to vouch for more.
    """
    token = context.request.cookies.get(COOKIE)
    if not token or _has_foreign_origin(context):
        return None
    if context.headers.get("sec-fetch-site", "none") not in ("same-origin", "none"):
        return None
    return unquote(token)


def _has_foreign_origin(context: RequestContext) -> bool:
    origin = context.headers.get("origin", "").lower()
    if not origin:
        return False
    origin_parts = origin.split("/")  # the scheme, nothing, and the host
    is_public_url = origin_parts == context.root_url.lower().split("/")[:3]
    is_same_host = origin_parts[2:] == [context.headers.get("host")]
    return not (is_public_url or is_same_host)


def _check_anonymize(rule: AccessRule, context: RequestContext) -> None:
    """Refuse `anonymize` where it is misspelt or has no effect.

    Ignoring this one parameter would hand out names to someone who believes there are none.
    """
    for name in context.query:
        if name.lower().startswith("anonym") and name != "anonymize":
            raise BadRequest(f"{name} is not a parameter; did you mean anonymize?")
    if context.query_flag("anonymize") and "anonymize" not in rule.parameter_names:
        raise BadRequest("anonymize works only where whole DICOM objects are retrieved")
