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
from app.services.auth.tokens import Doorkeeper
from app.services.callers import ROLES
from app.services.exchange.network import Networks
from app.storage.spool import disk_errors
from app.web import retrieval_audit
from app.web.context import INCLUDE_REJECTED, Call
from app.web.middleware.access_log import SIGHTING
from app.web.negotiation import SENDER
from app.web.routes import AccessRule, Route

T = TypeVar("T")

COOKIE = "filmroom"

_MOST_WARNINGS = 20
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
class Door:
    """Every route is reached through here. Its methods block."""

    archive: Archive
    networks: Networks
    keeper: Doorkeeper

    def answer(self, route: Route, request: Request) -> Response:
        """Admit the request, and run a table route's handler."""
        call = self.admit(route.access, request)
        response = run_handler(call, route.handler)
        add_common_headers(call, response)
        return response

    def admit(self, rule: AccessRule, request: Request) -> Call:
        """Find out who is calling, and refuse them unless the rule lets them in."""
        call = Call(self.archive, self.networks, request)
        log_entry = request.scope[SIGHTING]
        log_entry.route, log_entry.tag = rule.template, rule.tag
        if rule.role:
            try:
                self._authenticate(call)
                _authorize(rule, call)
            except (Unauthenticated, Forbidden) as refusal:
                self._audit_refusal(call, refusal)
                raise
            log_entry.user = call.caller.name
        _check_anonymize(rule, call)
        if INCLUDE_REJECTED in rule.parameter_names and call.flag(INCLUDE_REJECTED):
            call.caller = replace(call.caller, view=Hidden.QUALITY)
        return call

    def _authenticate(self, call: Call) -> None:
        url_token = call.query.pop("access_token", [None])[-1]
        header_token = credential(call.headers.get("authorization", ""))
        token = url_token or header_token or _cookie_token(call)
        caller = self.keeper.admit(token, call.caller.address)
        call.has_token = self.keeper.is_closed
        if url_token and caller.studies is None and self.keeper.is_closed:
            raise Unauthenticated("Only a token that is limited to studies may be put in a URL")
        if sender := call.headers.get(SENDER):
            name = caller.name if self.keeper.is_closed else sender[:_AE_TITLE_LENGTH]
            caller = replace(caller, name=name, is_filmroom=True)
        call.caller = caller

    def _audit_refusal(self, call: Call, refusal: Exception) -> None:
        study, patient_id = call.path.get("study"), call.path.get("patient")
        self.archive.trail.record(
            call.caller, audit.REFUSED, study, str(refusal), failed=True, patient_id=patient_id
        )


def run_handler(call: Call, handler: Callable[[Call], T]) -> T:
    """Run a handler, audit what it retrieves, and turn a failure of the disk into its status."""
    with disk_errors():
        return retrieval_audit.answer(call, handler)


def add_common_headers(call: Call, response: Response) -> None:
    """Add the security headers, and a Warning for each of the request's warnings."""
    response.headers.setdefault("Content-Security-Policy", _SANDBOX_POLICY)
    response.headers.setdefault("Cache-Control", "no-store")
    response.raw_headers += _COMMON_HEADERS
    response.raw_headers += [(b"warning", text.encode()) for text in call.warnings[:_MOST_WARNINGS]]


def credential(authorization: str) -> str | None:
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


def _cookie_token(call: Call) -> str | None:
    """Take the token from the cookie, if the request comes from one of the archive's own pages.

    SameSite lets another port or subdomain send the cookie, so the browser has to vouch for more.
    """
    token = call.request.cookies.get(COOKIE)
    if not token or _has_foreign_origin(call):
        return None
    if call.headers.get("sec-fetch-site", "none") not in ("same-origin", "none"):
        return None
    return unquote(token)


def _has_foreign_origin(call: Call) -> bool:
    origin = call.headers.get("origin", "").lower()
    if not origin:
        return False
    origin_parts = origin.split("/")  # the scheme, nothing, and the host
    is_public_url = origin_parts == call.root_url.lower().split("/")[:3]
    is_same_host = origin_parts[2:] == [call.headers.get("host")]
    return not (is_public_url or is_same_host)


def _authorize(rule: AccessRule, call: Call) -> None:
    if rule.role and ROLES[rule.role] not in call.caller.rights:
        raise Forbidden(f"This needs the role {rule.role}")
    if call.caller.studies is not None and not rule.is_by_study:
        raise Forbidden("This needs a token that is not limited to studies")


def _check_anonymize(rule: AccessRule, call: Call) -> None:
    """Refuse `anonymize` where it is misspelt or has no effect.

    Ignoring this one parameter would hand out names to someone who believes there are none.
    """
    for name in call.query:
        if name.lower().startswith("anonym") and name != "anonymize":
            raise BadRequest(f"{name} is not a parameter; did you mean anonymize?")
    if call.flag("anonymize") and "anonymize" not in rule.parameter_names:
        raise BadRequest("anonymize works only where whole DICOM objects are retrieved")
