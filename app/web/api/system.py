"""The session, the status, the data dictionary and samples, under /api/v1."""

from collections import Counter
from dataclasses import asdict, dataclass
from urllib.parse import quote, urlsplit

import orjson
from pydicom import datadict
from starlette.responses import Response

from app import __version__
from app.catalog.repositories.tokens import Role
from app.services import audit
from app.services.callers import ROLES
from app.services.ingestion import samples, unpack
from app.services.ingestion.ingest import Intake
from app.services.monitoring import status as monitoring_status
from app.services.monitoring.status import Totals
from app.web import auth, negotiation, responses
from app.web.api import shapes
from app.web.api.shapes import API, Shape, described
from app.web.context import Call
from app.web.routes import Route, answer


class Session(Shape):
    name: str
    role: Role
    studies: list[str] | None
    """The only studies that it opens; null for all."""
    has_token: bool
    """False while the archive is open to all who can reach it."""
    viewer_url: str | None


@dataclass(frozen=True)
class Status(Totals):
    version: str
    ae_title: str
    dicom_port: int
    catalog: str
    """`SQLite` or `PostgreSQL`."""
    storage: str
    """`Folder` or `S3`."""


def session(call: Call) -> Response:
    """Who the credential stands for."""
    caller = call.caller
    return shapes.reply(
        Session(
            name=caller.name,
            role=[role for role, rights in ROLES.items() if rights in caller.rights][-1],
            studies=None if caller.studies is None else sorted(caller.studies),
            has_token=call.has_token,
            viewer_url=call.archive.settings.http.viewer_url,
        )
    )


def sign_in(call: Call) -> Response:
    """Puts the request's token into an HttpOnly, SameSite cookie, which lasts until the browser
    closes. It counts only in requests from the archive's own pages.
    """
    token = auth.credential(call.headers.get("authorization", ""))
    call.archive.trail.record(call.caller, audit.SIGNED_IN)
    return _with_cookie(call, session(call), token or "") if token else session(call)


def sign_out(call: Call) -> Response:
    """Removes the cookie. The token stays good."""
    call.archive.trail.record(call.caller, audit.SIGNED_OUT)
    return _with_cookie(call, Response(status_code=204), "")


def status(call: Call) -> Response:
    """What the archive holds, and how it is set up."""
    settings = call.archive.settings
    return shapes.reply(
        Status(
            **asdict(monitoring_status.totals(call.archive, call.caller)),
            version=__version__,
            ae_title=settings.dicom.ae_title,
            dicom_port=settings.dicom.port,
            catalog="PostgreSQL" if settings.catalog.url else "SQLite",
            storage="S3" if settings.storage.url else "Folder",
        )
    )


def keywords(call: Call) -> Response:
    """The data dictionary, by the keys of DICOM JSON."""
    body = orjson.dumps({f"{tag:08X}": name for name, tag in datadict.keyword_dict.items() if name})
    return responses.document(call, [body], negotiation.JSON)


def add_samples(call: Call) -> Response:
    """Stores a few studies that ship with pydicom, and counts what became of their instances."""
    counts: Counter[str] = Counter()
    with Intake(
        call.archive, call.caller, lambda e: counts.update([e.result.name.lower()])
    ) as intake:
        for path in samples.paths():
            unpack.add_path(intake, path)
    return shapes.reply(dict(counts))


def _with_cookie(call: Call, response: Response, token: str) -> Response:
    root = urlsplit(call.root_url)
    response.set_cookie(
        auth.COOKIE,
        quote(token),
        max_age=None if token else 0,
        path=root.path or "/",
        secure=root.scheme == "https",
        httponly=True,
        samesite="strict",
    )
    return response


_SESSION, _WHO = f"{API}/session", {200: described("The caller.", Session)}
ROUTES = (
    Route("GET", _SESSION, session, "Get the session", "Session", _WHO, role="reader"),
    Route("POST", _SESSION, sign_in, "Sign in", "Session", _WHO, role="reader"),
    Route(
        "DELETE", _SESSION, sign_out, "Sign out", "Session", {204: answer("Done.")}, role="reader"
    ),
    Route(
        "GET",
        f"{API}/status",
        status,
        "Get the status",
        "Operations",
        {200: described("It.", Status)},
        role="reader",
    ),
    Route(
        "GET",
        f"{API}/keywords",
        keywords,
        "List keywords",
        "Operations",
        {200: described("Them.", dict[str, str])},
        role="reader",
    ),
    Route(
        "POST",
        f"{API}/samples",
        add_samples,
        "Store samples",
        "Operations",
        {200: described("Counts.", dict[str, int])},
        role="writer",
    ),
)
