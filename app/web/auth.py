"""Every route is reached through here: who is calling, and may they."""

import base64
import binascii
from dataclasses import dataclass, replace
from urllib.parse import unquote

from starlette.requests import Request
from starlette.responses import Response

from app.catalog.records import Hidden
from app.dicom import tags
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
from app.web.routes import Route

COOKIE = "filmroom"

# Nothing that is stored may run as the archive's own. Only the archive's pages lift this.
_INERT = "sandbox; default-src 'none'; img-src 'self'; media-src 'self'; style-src 'unsafe-inline'"
_ON_EVERY_ANSWER = [
    (b"vary", b"Accept, Accept-Encoding"),
    (b"x-content-type-options", b"nosniff"),
    (b"referrer-policy", b"no-referrer"),
]


@dataclass(frozen=True)
class Door:
    archive: Archive
    networks: Networks
    keeper: Doorkeeper

    def answer(self, route: Route, request: Request) -> Response:
        call, seen = Call(self.archive, self.networks, request), request.scope[SIGHTING]
        seen.route, seen.tag = route.template, route.tag
        if route.role:
            self._admit(route, call)
            seen.user = call.caller.name
        _check_anonymize(route, call)
        _check_filters(route, call)
        _choose_view(route, call)
        with disk_errors():
            response = retrieval_audit.answer(call, route.handler)
        response.headers.setdefault("Content-Security-Policy", _INERT)
        response.headers.setdefault("Cache-Control", "no-store")
        response.raw_headers += _ON_EVERY_ANSWER
        response.raw_headers += [(b"warning", text.encode()) for text in call.warnings[:20]]
        return response

    def _admit(self, route: Route, call: Call) -> None:
        in_link = call.query.pop("access_token", [None])[-1]
        in_header = credential(call.headers.get("authorization", ""))
        try:
            caller = self.keeper.admit(
                in_link or in_header or _in_cookie(call), call.caller.address
            )
            call.has_token = self.keeper.is_closed
            if in_link and caller.studies is None and self.keeper.is_closed:
                raise Unauthenticated("Only a token that is limited to studies may be put in a URL")
            if sender := call.headers.get(SENDER):
                name = caller.name if self.keeper.is_closed else sender[:16]
                caller = replace(caller, name=name, is_filmroom=True)
            call.caller = caller
            if route.role and ROLES[route.role] not in caller.rights:
                raise Forbidden(f"This needs the role {route.role}")
            if caller.studies is not None and not route.is_by_study:
                raise Forbidden("This needs a token that is not limited to studies")
        except (Unauthenticated, Forbidden) as refusal:
            study, patient_id = call.path.get("study"), call.path.get("patient")
            trail, detail = self.archive.trail, str(refusal)
            trail.record(call.caller, audit.REFUSED, study, detail, True, patient_id)
            raise


def _in_cookie(call: Call) -> str | None:
    """SameSite lets another port or subdomain send it, so the browser has to vouch for more."""
    if not (token := call.request.cookies.get(COOKIE)):
        return None
    own = call.root_url.lower().split("/")[:3]
    origin = call.headers.get("origin", "").lower().split("/")
    is_foreign = origin != [""] and origin != own and origin[2:] != [call.headers.get("host")]
    site = call.headers.get("sec-fetch-site", "none")
    return None if is_foreign or site not in ("same-origin", "none") else unquote(token)


def credential(authorization: str) -> str | None:
    scheme, _, value = authorization.strip().partition(" ")
    if scheme.lower() != "basic":
        return value.strip() if scheme.lower() == "bearer" else None
    try:
        return base64.b64decode(value).decode("latin-1").partition(":")[2]
    except (binascii.Error, ValueError):
        return None


def _check_filters(route: Route, call: Call) -> None:
    """A list that ignored `patient=1` would answer with every patient."""
    known = [each["name"] for each in route.parameters]
    if route.path.startswith("/api/") and "PatientID" not in known:
        is_list = route.method == "GET" and bool({"cursor", "since"} & {*known})
        unknown = sorted(call.query.keys() - {*known})
        for name in unknown if is_list else filter(tags.resembles_one, unknown):
            raise BadRequest(
                f"{name} is not a parameter here; there are: {', '.join(known) or 'none'}"
            )
        call.ignore_others(known)


def _choose_view(route: Route, call: Call) -> None:
    if INCLUDE_REJECTED in call.query and route.shows_rejected and call.flag(INCLUDE_REJECTED):
        call.caller = replace(call.caller, view=Hidden.QUALITY)


def _check_anonymize(route: Route, call: Call) -> None:
    """Ignoring this one parameter would hand out names to someone who believes there are none."""
    for name in call.query:
        if name.lower().startswith("anonym") and name != "anonymize":
            raise BadRequest(f"{name} is not a parameter; did you mean anonymize?")
    if call.flag("anonymize") and all(each["name"] != "anonymize" for each in route.parameters):
        raise BadRequest("anonymize works only where whole DICOM objects are retrieved")
