"""/api/v1/worklist."""

from collections.abc import Sequence
from datetime import datetime
from typing import Any, cast, get_args

import orjson
from pydantic import ConfigDict, Field
from starlette.responses import Response

from app.catalog.repositories import orders
from app.catalog.repositories.orders import OrderState
from app.dicom import charsets, worklist_items
from app.dicom.json_model import Attributes
from app.dicom.typed_values import DateOrder
from app.errors import BadRequest, NotFound
from app.services.workflow import order_files, worklist
from app.web import negotiation
from app.web.api import lists, shapes
from app.web.api.shapes import API, PAGING, Page, Shape, described
from app.web.context import Call
from app.web.routes import BINARY, Route, Spec, answer, parameter


class Order(Shape):
    """Its other members are its attributes by keyword, as DICOM writes them."""

    model_config = ConfigDict(extra="allow")

    id: int
    at: datetime
    """When it was entered."""
    state: OrderState
    linked_study: str | None
    """The first study that has come for it."""
    linked_studies: list[str] = Field(default_factory=list)
    """All of them."""


class Imported(Shape):
    items: list[Order]
    warnings: list[str]


def shown(call: Call, listed: Sequence[orders.Order]) -> list[Order]:
    linked = worklist.linked_studies(call.archive, listed)
    return [
        Order(
            id=each.id,
            at=each.at,
            state=each.state,
            linked_study=each.linked_study,
            linked_studies=linked[each.id],
            **worklist_items.as_keywords(worklist_items.flattened(each.attributes)),
        )
        for each in listed
    ]


def add(call: Call) -> Response:
    """One order: an object of DICOM keywords, or DICOM JSON. Or many, all or none: a list of
    those, or CSV with a heading for each keyword. Only `PatientID` and `PatientName` are needed.
    The study UID and the IDs are made if they are absent, and the start is then now.
    """
    body, dates = call.only_part(), _date_order(call)
    kind, about = negotiation.parse(call.headers.get("content-type", ""))
    if "json" in kind or body.removeprefix(b"\xef\xbb\xbf").lstrip()[:1] in (b"{", b"["):
        given, warnings = _json(body), []
        if not isinstance(given, list):
            (made,) = worklist.add(call.archive, call.caller, {"": _read(given, dates)})
            return shapes.reply(shown(call, [made])[0], 201, f"{call.root_url}{_ALL}/{made.id}")
        wanted = {(n := f"Order {i}"): _read(e, dates, f"{n}: ") for i, e in enumerate(given, 1)}
    else:
        fallback = charsets.unlabelled(call.archive.settings.fallback_charset).fallback
        sheet = order_files.read(
            body, call.text("charset") or about.get("charset"), fallback, dates
        )
        wanted, warnings = sheet.orders, sheet.warnings
    items = shown(call, worklist.add(call.archive, call.caller, wanted))
    return shapes.reply(Imported(items=items, warnings=warnings), 201)


def list_orders(call: Call) -> Response:
    """The newest first, in every state."""
    equal, size = shapes.filters(call, _FILTERS), shapes.page_size(call)
    equal |= {"date": equal["date"].replace("-", "")} if "date" in equal else {}
    where = {"after": shapes.cursor(call), "limit": size + 1, "newest_first": True}
    found = worklist.listed(call.archive, call.caller, **where, **equal)
    following = shapes.following(found, size)
    return shapes.reply(Page(items=shown(call, found[:size]), next=following))


def get_order(call: Call) -> Response:
    """As it is in the list."""
    for order in worklist.listed(call.archive, call.caller, id=shapes.path_id(call)):
        return shapes.reply(shown(call, [order])[0])
    raise NotFound(f"There is no order {call.path['id']}")


def change(call: Call) -> Response:
    """`PATCH` sets the attributes that are given, and null empties one. `PUT` replaces them all,
    but keeps the study UID and the IDs unless they are given.
    """
    given = _read(_json(call.whole_body()), _date_order(call))
    replace = call.request.method == "PUT"
    changed = worklist.change(call.archive, call.caller, shapes.path_id(call), given, replace)
    return shapes.reply(shown(call, [changed])[0])


def cancel(call: Call) -> Response:
    """It leaves the worklist, and stays in this list."""
    worklist.cancel(call.archive, call.caller, shapes.path_id(call))
    return Response(status_code=204)


def _json(body: bytes) -> Any:
    try:
        return orjson.loads(body.removeprefix(b"\xef\xbb\xbf"))
    except orjson.JSONDecodeError as error:
        raise BadRequest(f"The body is not JSON in UTF-8: {error}") from error


def _read(given: Any, dates: DateOrder | None, name: str = "") -> Attributes:
    """What an answer has besides the attributes may be sent back with them."""
    if isinstance(given, dict):
        given = {key: value for key, value in given.items() if key not in Order.model_fields}
    try:
        return worklist_items.read(
            given, dict.fromkeys(given, dates) if isinstance(given, dict) else {}
        )
    except BadRequest as error:
        raise BadRequest(f"{name}{error}") from error


def _date_order(call: Call) -> DateOrder | None:
    return cast(DateOrder | None, shapes.filters(call, [_DATES]).get("dates"))


_ALL, _ONE = f"{API}/worklist", API + "/worklist/{id}"
_DATES = parameter(
    "dates", "The order in dates such as 01/02/2030.", enum=list(get_args(DateOrder))
)
_CHARSET = parameter("charset", "Of CSV that is not Unicode.", examples=["windows-1251"])
_FILTERS = (
    parameter("state", "Only those in this state.", enum=list(get_args(OrderState))),
    parameter("date", "Only those that start on this day.", examples=["2030-01-31"]),
    parameter("accession_number", "Only those with this accession number."),
    lists.PATIENT,
    lists.STUDY,
)
_EXAMPLE = {
    "PatientID": "P1",
    "PatientName": "Doe^Jane",
    "AccessionNumber": "A7",
    "Modality": "CT",
    worklist_items.STATION: "CT1",
    worklist_items.DATE: "20300131",
    worklist_items.TIME: "0930",
}
_GIVEN: Spec = {negotiation.JSON: {"schema": {"type": "object"}, "example": _EXAMPLE}}
_ORDER = {200: described("The order.", Order)}
_EITHER = {
    "anyOf": [shapes.content(each)[negotiation.JSON]["schema"] for each in (Order, Imported)]
}
_MADE = {
    201: answer("The order; or for many, a list.", content={negotiation.JSON: {"schema": _EITHER}})
}

ROUTES = (
    Route(
        "GET",
        _ALL,
        list_orders,
        "List orders",
        "Worklist",
        {200: described("A page.", Page[Order])},
        [400],
        (*_FILTERS, *PAGING),
        role="reader",
    ),
    Route(
        "POST",
        _ALL,
        add,
        "Add orders",
        "Worklist",
        _MADE,
        [409, 413],
        (_DATES, _CHARSET),
        _GIVEN | {"text/csv": BINARY},
        role="writer",
    ),
    Route("GET", _ONE, get_order, "Get an order", "Worklist", _ORDER, role="reader"),
    Route(
        "PATCH",
        _ONE,
        change,
        "Change an order",
        "Worklist",
        _ORDER,
        [409],
        [_DATES],
        _GIVEN,
        role="writer",
    ),
    Route(
        "PUT",
        _ONE,
        change,
        "Replace an order",
        "Worklist",
        _ORDER,
        [409],
        [_DATES],
        _GIVEN,
        role="writer",
    ),
    Route(
        "DELETE",
        _ONE,
        cancel,
        "Cancel an order",
        "Worklist",
        {204: answer("It is cancelled.")},
        [409],
        role="writer",
    ),
)
