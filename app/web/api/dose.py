"""/api/v1/dose. The name of a quantity ends in its unit, and one that is not known is left out."""

import csv
import io
from collections.abc import Callable, Iterator
from datetime import date
from itertools import chain, islice
from typing import Any

import orjson
from pydantic import Field
from starlette.responses import Response

from app.dicom import identity
from app.dicom.dose import fields
from app.errors import BadRequest
from app.services.dose import queries
from app.services.dose.queries import Excess
from app.web import negotiation, responses
from app.web.api import lists, shapes
from app.web.api.patients import Doubt
from app.web.api.shapes import API, PAGING, Page, Shape, described
from app.web.context import Call
from app.web.negotiation import Offer
from app.web.routes import BINARY, Route, Spec, parameter

_CSV = "text/csv"
_COLUMNS = [
    *("study", "patient_id", "date", "modality", "device", "source", "source_uid"),
    *(each.name for each in (*fields.EVENT, *fields.CONTEXT)),
    *("sources", "filters"),
]


class Summary(Shape):
    study: str
    patient_id: str
    date: str
    totals: dict[str, int | float]
    """`events`, `dlp_mGy_cm`, `dap_Gy_m2`, `dose_rp_Gy`, `fluoro_time_s`, `agd_left_mGy`..."""
    above: list[Excess]
    """The reference levels that it passes."""
    problems: list[dict[str, str]]
    """Each instance that could not be read, wholly or in part, and the reason."""


class Study(Summary):
    events: list[dict[str, Any]]
    slices: list[dict[str, Any]]
    """Of CT: position, current, CTDIvol and water equivalent diameter."""


class Visit(Summary):
    cumulative: dict[str, float]


class Patient(Shape):
    patient_id: str
    issuer: str
    studies: list[Visit]
    totals: dict[str, int | float]
    in_doubt: list[Doubt] = Field(default_factory=list)
    """Studies under this ID that may be someone else's. They are not in the totals."""


class Quartiles(Shape):
    modality: str
    protocol: str
    device: str
    phantom: str
    quantity: str
    count: int
    min: float
    q1: float
    median: float
    q3: float
    max: float
    level: float | None
    """The lowest reference level that applies."""


def study(call: Call) -> Response:
    """Each exposure once. The totals are those that its reports state, where they state them."""
    return shapes.reply(Study(**queries.of_study(call.archive, call.caller, call.path["study"])))


def patient(call: Call) -> Response:
    """Each study, the earliest first, with the totals up to it."""
    where = _where(call) | {"patient_id": call.path["patient"]}
    where |= {} if (issuer := call.text("issuer")) is None else {"issuer": issuer}
    if not "".join(where.values()).isprintable():
        raise BadRequest("A patient's ID and issuer are text")
    where["patient_id"] = identity.Patient.named(where["patient_id"]).id
    return shapes.reply(Patient(**queries.of_patient(call.archive, call.caller, where)))


def events(call: Call) -> Response:
    """In pages; or with `format=csv`, or `Accept: text/csv`, all of them. There, text that a
    spreadsheet would take for a formula has an apostrophe put before it.
    """
    found = queries.events(call.archive, call.caller, _where(call), shapes.cursor(call))
    form = shapes.filters(call, [_FORMAT]).get("format")
    offers = [Offer(negotiation.JSON), Offer(_CSV)]
    if (form or negotiation.best(call.wishes, offers).media_type) not in ("csv", _CSV):
        return _page(call, found)
    response = responses.document(
        call, _as_csv(each for _, each in found), f"{_CSV}; charset=utf-8"
    )
    response.headers["Content-Disposition"] = 'attachment; filename="dose.csv"'
    return response


def statistics(call: Call) -> Response:
    """Over events, for each protocol, device and quantity."""
    rows = queries.statistics(call.archive, call.caller, _where(call))
    return shapes.reply(Page(items=[Quartiles(**each) for each in rows], next=None))


def above(call: Call) -> Response:
    """Those that pass one of the `[[reference_levels]]` in the settings, the latest first."""
    found = queries.studies(call.archive, call.caller, _where(call), shapes.cursor(call))
    has_levels = bool(call.archive.settings.reference_levels)
    return _page(call, (each for each in (found if has_levels else ()) if each[1]["above"]))


def problems(call: Call) -> Response:
    """The studies with a report or a value that could not be read, and the reasons."""
    where = _where(call) | {"with_problems": "yes"}
    return _page(call, queries.studies(call.archive, call.caller, where, shapes.cursor(call)))


def _page(call: Call, found: Iterator[tuple[int, Any]]) -> Response:
    rows = list(islice(found, (size := shapes.page_size(call)) + 1))
    following = str(rows[size - 1][0]) if len(rows) > size else None
    return shapes.reply(Page(items=[each for _, each in rows[:size]], next=following))


def _where(call: Call) -> dict[str, str]:
    where = shapes.filters(call, (*_OF_STUDIES, *_OF_EVENTS))
    where |= {"modality": where["modality"].upper()} if "modality" in where else {}
    for name in where.keys() & {"since", "until"}:
        try:
            where[name] = date.fromisoformat(where[name]).isoformat()
        except ValueError as error:
            raise BadRequest(f"{name} is not valid: expected a date such as 2030-01-31") from error
    return where


def _as_csv(found: Iterator[dict[str, Any]]) -> Iterator[bytes]:
    def cell(value: Any) -> Any:
        text = orjson.dumps(value).decode() if isinstance(value, list) else value
        is_formula = isinstance(text, str) and text.lstrip()[:1] in tuple("=+-@＝＋－＠")
        return f"'{text}" if is_formula else text

    yield "\ufeff".encode()  # without which Excel does not take it for UTF-8
    for row in chain([_COLUMNS], ([cell(each.get(name)) for name in _COLUMNS] for each in found)):
        # Quoted, or a spreadsheet that splits at semicolons would find new cells in the text.
        csv.writer(line := io.StringIO(), quoting=csv.QUOTE_NONNUMERIC).writerow(row)
        yield line.getvalue().encode()


def _route(
    path: str, handler: Callable[[Call], Response], summary: str, shape: type, *parameters: Spec
) -> Route:
    answer = described("The dose.", shape)
    answer["content"] |= {_CSV: BINARY} if _FORMAT in parameters else {}
    return Route(
        "GET",
        f"{API}/dose/{path}",
        handler,
        summary,
        "Dose",
        {200: answer},
        [406],
        parameters,
        role="reader",
    )


_FORMAT = parameter("format", "Takes the place of the Accept header.", enum=["json", "csv"])
_DAYS = [
    parameter(name, f"Only {name} this day, inclusive.", format="date")
    for name in ("since", "until")
]
_OF_STUDIES = (lists.STUDY, lists.PATIENT, *_DAYS)
_OF_EVENTS = [parameter(n, f"Only those of this {n}.") for n in ("modality", "protocol", "device")]
_ISSUER = parameter("issuer", "Needed if several patients have this ID.")
ROUTES = (
    _route("studies/{study}", study, "Get a study's dose", Study),
    _route("patients/{patient:path}", patient, "Get a patient's dose", Patient, _ISSUER, *_DAYS),
    _route(
        "events",
        events,
        "List dose events",
        Page[dict[str, Any]],
        *_OF_STUDIES,
        *_OF_EVENTS,
        _FORMAT,
        *PAGING,
    ),
    _route(
        "statistics", statistics, "Get dose quartiles", Page[Quartiles], *_OF_STUDIES, *_OF_EVENTS
    ),
    _route(
        "above", above, "List studies above reference levels", Page[Summary], *_OF_STUDIES, *PAGING
    ),
    _route("problems", problems, "List dose problems", Page[Summary], *_OF_STUDIES, *PAGING),
)
