"""/api/v1/worklist: the orders that modalities are offered.

An order can have any DICOM attribute, and can come as keywords, DICOM JSON or CSV. So these
endpoints read their own bodies, and the models below only describe them.
"""

import codecs
from collections.abc import Sequence
from datetime import datetime
from typing import Annotated, Any

import orjson
from fastapi import Query, Response
from pydantic import ConfigDict, Field

from app.catalog.repositories import orders
from app.catalog.repositories.orders import OrderState
from app.dicom import charsets, document_limits, tags, worklist_items
from app.dicom.json_model import Attributes
from app.dicom.transfer_syntaxes import OCTET_STREAM
from app.dicom.user_input import DateOrder
from app.errors import BadRequest, NotFound
from app.services.archive import Archive
from app.services.workflow import order_files, worklist
from app.web import negotiation
from app.web.api.dependencies import Context, CurrentArchive, Reader, Writer
from app.web.api.models import ApiModel
from app.web.api.paging import Page, Paging
from app.web.api.parameters import PatientFilter, RecordId, StudyFilter, Text, given
from app.web.api.route import management_router, problem_responses
from app.web.routes import Spec, schema_ref

router = management_router("/worklist", "Worklist")


def _describe_keywords(json_type: str | list[str]) -> Spec:
    """Describe the attributes that a worklist always returns, other than the sequences."""
    properties = {}
    for keyword in sorted(
        f"{worklist_items.RETURN_KEYS} {worklist_items.STEP_RETURN_KEYS}".split()
    ):
        tag = tags.tag(keyword)
        vr = tags.dictionary_vr(tag)
        if vr != "SQ":
            properties[keyword] = {"type": json_type, "description": f"{tags.describe(tag)}, {vr}"}
    return properties


def _add_keywords(order_schema: Spec) -> None:
    order_schema["properties"].update(_describe_keywords("string"))


class Order(ApiModel):
    """Its other members are its attributes by keyword, as DICOM writes them."""

    model_config = ConfigDict(extra="allow", json_schema_extra=_add_keywords)

    id: int
    at: datetime
    """When it was entered."""
    state: OrderState
    linked_study: str | None
    """The first study that has come for it."""
    linked_studies: list[str] = Field(default_factory=list)
    """All of them."""


class OrderPage(Page):
    items: list[Order]


class ImportedOrders(ApiModel):
    items: list[Order]
    warnings: list[str]


ORDER_REQUEST: Spec = {
    "description": "An order's attributes, by keyword or as DICOM JSON. Any others may be given.",
    "type": "object",
    "properties": _describe_keywords(["string", "null"]),
    "additionalProperties": True,
}
"""The schema `OrderRequest`, which `openapi` adds to the document."""

_EXAMPLE = {
    "PatientID": "P1",
    "PatientName": "Doe^Jane",
    "AccessionNumber": "A7",
    "Modality": "CT",
    worklist_items.STATION: "CT1",
    worklist_items.DATE: "20300131",
    worklist_items.TIME: "0930",
}
_JSON_ORDER = {negotiation.JSON: {"schema": schema_ref("OrderRequest"), "example": _EXAMPLE}}
_ORDER_FILE = {"schema": {"type": "string", "format": "binary", "contentMediaType": "text/csv"}}
_CHANGE_BODY = {"required": True, "content": _JSON_ORDER}
_ADD_BODY = {
    "description": "One order, or a file of many: CSV, or a JSON list. `text/csv` will do too.",
    "required": True,
    "content": {**_JSON_ORDER, OCTET_STREAM: _ORDER_FILE},
}

_Dates = Annotated[DateOrder | None, Query(description="The order in dates such as 01/02/2030.")]


def encode_orders(archive: Archive, rows: Sequence[orders.Order]) -> list[Order]:
    linked_studies = worklist.linked_studies(archive, rows)
    return [
        Order(
            id=row.id,
            at=row.at,
            state=row.state,
            linked_study=row.linked_study,
            linked_studies=linked_studies[row.id],
            **worklist_items.as_keywords(worklist_items.flatten(row.attributes)),
        )
        for row in rows
    ]


def _encode_order(archive: Archive, row: orders.Order) -> Order:
    return encode_orders(archive, [row])[0]


@router.get("", operation_id="listOrders", summary="List orders", response_description="A page.")
def list_orders(
    archive: CurrentArchive,
    caller: Reader,
    paging: Paging,
    state: Annotated[OrderState | None, Query(description="Only those in this state.")] = None,
    date: Annotated[
        Text | None,
        Query(description="Only those that start on this day.", examples=["2030-01-31"]),
    ] = None,
    accession_number: Annotated[
        Text | None, Query(description="Only those with this accession number.")
    ] = None,
    patient_id: PatientFilter = None,
    study: StudyFilter = None,
) -> OrderPage:
    """The newest first, in every state."""
    filters = given(
        state=state,
        date=date.replace("-", "") if date else None,
        accession_number=accession_number,
        patient_id=patient_id,
        study=study,
    )
    rows = worklist.list_orders(
        archive,
        caller,
        after=paging.cursor,
        limit=paging.rows_to_fetch,
        newest_first=True,
        **filters,
    )
    return OrderPage.of(encode_orders(archive, rows), paging)


@router.post(
    "",
    operation_id="addOrders",
    summary="Add orders",
    status_code=201,
    response_description="The order; or for many, a list.",
    responses=problem_responses(409, 413),
    openapi_extra={"requestBody": _ADD_BODY},
)
def add_orders(
    context: Context,
    archive: CurrentArchive,
    caller: Writer,
    response: Response,
    dates: _Dates = None,
    charset: Annotated[
        str | None, Query(description="Of CSV that is not Unicode.", examples=["windows-1251"])
    ] = None,
) -> Order | ImportedOrders:
    """One order: an object of DICOM keywords, or DICOM JSON. Or many, all or none: a list of
    those, or CSV with a heading for each keyword. Only `PatientID` and `PatientName` are needed.
    The study UID and the IDs are made if they are absent, and the start is then now.
    """
    body = context.read_single_part()
    media_type, type_parameters = negotiation.parse_media_type(
        context.headers.get("content-type", "")
    )
    if not _is_json(media_type, body):
        fallback = charsets.default_charset(archive.settings.fallback_charset).fallback
        sheet = order_files.read_csv(
            body, charset or type_parameters.get("charset"), fallback, dates, archive.limits
        )
        rows = worklist.add(archive, caller, sheet.orders)
        return ImportedOrders(items=encode_orders(archive, rows), warnings=sheet.warnings)
    parsed = _parse_json(archive, body)
    if isinstance(parsed, list):
        order_files.check_order_count(len(parsed), archive.limits)
        rows = worklist.add(archive, caller, _decode_orders(parsed, dates))
        return ImportedOrders(items=encode_orders(archive, rows), warnings=[])
    (row,) = worklist.add(archive, caller, {"": _decode_order(parsed, dates)})
    response.headers["Location"] = f"{context.root_url}{router.prefix}/{row.id}"
    return _encode_order(archive, row)


@router.get(
    "/{id}", operation_id="getOrder", summary="Get an order", response_description="The order."
)
def get_order(archive: CurrentArchive, caller: Reader, order_id: RecordId) -> Order:
    """As it is in the list."""
    rows = worklist.list_orders(archive, caller, id=order_id)
    if not rows:
        raise NotFound(f"There is no order {order_id}")
    return _encode_order(archive, rows[0])


@router.patch(
    "/{id}",
    operation_id="changeOrder",
    summary="Change an order",
    response_description="The order.",
    responses=problem_responses(409),
    openapi_extra={"requestBody": _CHANGE_BODY},
)
def change_order(
    context: Context,
    archive: CurrentArchive,
    caller: Writer,
    order_id: RecordId,
    dates: _Dates = None,
) -> Order:
    """Sets the attributes that are given. Null empties one."""
    attributes = _decode_order(_parse_json(archive, context.read_body()), dates)
    row = worklist.change(archive, caller, order_id, attributes, replace=False)
    return _encode_order(archive, row)


@router.put(
    "/{id}",
    operation_id="replaceOrder",
    summary="Replace an order",
    response_description="The order.",
    responses=problem_responses(409),
    openapi_extra={"requestBody": _CHANGE_BODY},
)
def replace_order(
    context: Context,
    archive: CurrentArchive,
    caller: Writer,
    order_id: RecordId,
    dates: _Dates = None,
) -> Order:
    """Replaces all the attributes, but keeps the study UID and the IDs unless they are given."""
    attributes = _decode_order(_parse_json(archive, context.read_body()), dates)
    row = worklist.change(archive, caller, order_id, attributes, replace=True)
    return _encode_order(archive, row)


@router.delete(
    "/{id}",
    operation_id="cancelOrder",
    summary="Cancel an order",
    status_code=204,
    response_description="It is cancelled.",
    responses=problem_responses(409),
)
def cancel_order(archive: CurrentArchive, caller: Writer, order_id: RecordId) -> None:
    """It leaves the worklist, and stays in this list."""
    worklist.cancel(archive, caller, order_id)


def _is_json(media_type: str, body: bytes) -> bool:
    text = body.removeprefix(codecs.BOM_UTF8).lstrip()
    return "json" in media_type or text.startswith((b"{", b"["))


def _parse_json(archive: Archive, body: bytes) -> Any:
    document_limits.check_json(body, archive.limits)
    try:
        return orjson.loads(body.removeprefix(codecs.BOM_UTF8))
    except orjson.JSONDecodeError as error:
        raise BadRequest(f"The body is not JSON in UTF-8: {error}") from error


def _decode_order(parsed: Any, dates: DateOrder | None) -> Attributes:
    """Read an order's attributes. What a response has besides them may be sent back with them."""
    if not isinstance(parsed, dict):
        return worklist_items.parse_order(parsed)  # which says what it expected
    members = {name: value for name, value in parsed.items() if name not in Order.model_fields}
    return worklist_items.parse_order(members, dict.fromkeys(members, dates))


def _decode_orders(parsed: list[Any], dates: DateOrder | None) -> dict[str, Attributes]:
    """Read a list of orders, each under the label by which an error names it."""
    by_label = {}
    for number, order in enumerate(parsed, 1):
        label = f"Order {number}"
        try:
            by_label[label] = _decode_order(order, dates)
        except BadRequest as error:
            raise BadRequest(f"{label}: {error}") from error
    return by_label
