"""Stand-ins for the released names of the management API that have no counterpart in the routers.

Release 1 had a `Route` row and a `handler(call)` function for each operation, and helpers to write
more of them. Here the rows and the handlers are derived from the routers.
"""

from collections.abc import Callable, Coroutine, Iterable, Sequence
from contextlib import AsyncExitStack
from dataclasses import dataclass
from datetime import datetime
from functools import cache
from typing import Any, Generic, TypeVar

from fastapi import APIRouter
from pydantic import BaseModel, TypeAdapter
from starlette.responses import Response

from app.catalog.repositories.base import Record, Repository
from app.dicom import identity
from app.errors import BadRequest
from app.web import application, negotiation
from app.web.api import paging, registry
from app.web.api.openapi import build_document
from app.web.api.parameters import parse_record_id, parse_time
from app.web.api.route import ManagementRoute, check_unknown_parameters
from app.web.api.routers import (
    audit,
    changes,
    corrections,
    dose,
    jobs,
    peer_operations,
    peers,
    session,
    status,
    tokens,
    trash,
    worklist,
)
from app.web.context import RequestContext
from app.web.routes import Route, Spec, describe_parameter, describe_response

T = TypeVar("T")
M = TypeVar("M", bound=BaseModel)
R = TypeVar("R", bound=Record)

_DOCUMENT = build_document([])
_adapter: Callable[[Any], TypeAdapter[Any]] = cache(TypeAdapter)

# The rows and their handlers.


def _make_handler(route: ManagementRoute) -> Callable[[RequestContext], Response]:
    async def in_this_thread(endpoint: Callable[[], Any]) -> Any:
        return endpoint()

    def handler(call: RequestContext) -> Response:
        request = route.decode(call)
        request.scope["path_params"] = call.path
        # FastAPI's application would supply these. No dependency of ours puts anything on them.
        for stack in ("middleware", "inner", "function"):
            request.scope[f"fastapi_{stack}_astack"] = AsyncExitStack()
        return _run_without_loop(route.respond(request, in_this_thread))

    handler.__doc__ = route.description
    return handler


def _run_without_loop(coroutine: Coroutine[Any, Any, Response]) -> Response:
    """Run a coroutine that never waits. With a loop in this thread, the body could not be read."""
    try:
        coroutine.send(None)
    except StopIteration as finished:
        response: Response = finished.value
        return response
    raise RuntimeError("A management dependency waited for the event loop")


def _inline(node: Any, schemas: Spec) -> Any:
    """Write out in place the schemas that a fragment refers to."""
    if isinstance(node, list):
        return [_inline(child, schemas) for child in node]
    if not isinstance(node, dict):
        return node
    members = {key: _inline(value, schemas) for key, value in node.items() if key != "$ref"}
    if "$ref" in node:
        return _inline(schemas[node["$ref"].rpartition("/")[2]], schemas) | members
    return members


def _make_row(route: ManagementRoute) -> Route:
    operation = _DOCUMENT["paths"][route.path_format][route.method.lower()]
    responses = {int(code): response for code, response in operation["responses"].items()}
    in_query = [spec for spec in operation["parameters"] if spec["in"] != "path"]
    return Route(
        route.method,
        route.path,
        _make_handler(route),
        operation["summary"],
        route.access.tag,
        {code: response for code, response in responses.items() if code < 400},
        [code for code in responses if code >= 400],
        _inline(in_query, _DOCUMENT["components"]["schemas"]),
        operation.get("requestBody", {}).get("content", {}),
        role=route.access.role,
        is_by_study=route.access.is_by_study,
    )


_ROWS = {route.operation_id: _make_row(route) for route in registry.ROUTES}


def _rows_of(*routers: APIRouter) -> tuple[Route, ...]:
    return tuple(_ROWS[route.operation_id] for route in registry.routes_of(*routers))


CORRECTION_ROUTES = _rows_of(corrections.router)
DOSE_ROUTES = _rows_of(dose.router)
EXCHANGE_ROUTES = _rows_of(peer_operations.router)
JOB_ROUTES = _rows_of(jobs.router)
LIST_ROUTES = _rows_of(audit.router, changes.router)
MEDIA_ROUTE = _ROWS["exportStudyAsMedia"]
PEER_ROUTES = _rows_of(peers.router)
SYSTEM_ROUTES = _rows_of(session.router, status.router)
TOKEN_ROUTES = _rows_of(tokens.router)
TRASH_ROUTES = _rows_of(trash.router)
WORKLIST_ROUTES = _rows_of(worklist.router)

correct_attributes = _ROWS["correctAttributes"].handler
move_study = _ROWS["moveStudy"].handler
merge_patients = _ROWS["mergePatients"].handler
undo_correction = _ROWS["undoCorrection"].handler
accept_qa_item = _ROWS["acceptQaItem"].handler
correct_qa_item = _ROWS["correctQaItem"].handler
reject_qa_item = _ROWS["rejectQaItem"].handler
get_study_dose = _ROWS["getStudyDose"].handler
get_patient_dose = _ROWS["getPatientDose"].handler
list_dose_events = _ROWS["listDoseEvents"].handler
get_dose_quartiles = _ROWS["getDoseQuartiles"].handler
list_studies_above_reference_levels = _ROWS["listStudiesAboveReferenceLevels"].handler
list_dose_problems = _ROWS["listDoseProblems"].handler
echo_peer = _ROWS["echoPeer"].handler
send_to_peer = _ROWS["sendToPeer"].handler
search_peer = _ROWS["searchPeer"].handler
pull_from_peer = _ROWS["pullFromPeer"].handler
print_at_peer = _ROWS["printAtPeer"].handler
list_jobs = _ROWS["listJobs"].handler
get_job = _ROWS["getJob"].handler
retry_job = _ROWS["retryJob"].handler
follow_changes = _ROWS["followChanges"].handler
export_study_as_media = _ROWS["exportStudyAsMedia"].handler
list_peers = _ROWS["listPeers"].handler
get_peer = _ROWS["getPeer"].handler
add_peer = _ROWS["addPeer"].handler
set_peer = _ROWS["setPeer"].handler
remove_peer = _ROWS["removePeer"].handler
get_session = _ROWS["getSession"].handler
sign_in = _ROWS["signIn"].handler
sign_out = _ROWS["signOut"].handler
get_status = _ROWS["getStatus"].handler
list_keywords = _ROWS["listKeywords"].handler
store_samples = _ROWS["storeSamples"].handler
create_token = _ROWS["createToken"].handler
revoke_token = _ROWS["revokeToken"].handler
restore_from_trash = _ROWS["restoreFromTrash"].handler
purge_from_trash = _ROWS["purgeFromTrash"].handler
add_orders = _ROWS["addOrders"].handler
list_orders = _ROWS["listOrders"].handler
get_order = _ROWS["getOrder"].handler
cancel_order = _ROWS["cancelOrder"].handler


def change_order(call: RequestContext) -> Response:
    """Replace the order if the method is PUT, and otherwise change it."""
    operation_id = "replaceOrder" if call.request.method == "PUT" else "changeOrder"
    return _ROWS[operation_id].handler(call)


def routes(is_ready: Callable[[], bool] = lambda: True) -> list[Route]:
    """List every documented route as a row."""
    return [*application.table_routes(is_ready), *_ROWS.values()]


def document(routes: Iterable[Route]) -> Spec:
    """Describe these rows, and no other routes."""
    rows = list(routes)
    whole = build_document(rows)
    paths: Spec = {}
    for row in rows:
        method = row.method.lower()
        paths.setdefault(row.template, {})[method] = whole["paths"][row.template][method]
    return whole | {"paths": paths}


# The helpers for writing more rows and handlers.

PAGING = (
    describe_parameter(
        "limit", "The most items on a page.", "integer", minimum=1, maximum=1000, default=100
    ),
    describe_parameter("cursor", "The `next` of the page before."),
)
STUDY = describe_parameter("study", "Only those about this study.")
PATIENT = describe_parameter("patient_id", "Only those about this Patient ID.")
_SINCE = describe_parameter("since", "Only those from this time on.", format="date-time")


@dataclass(frozen=True)
class Page(Generic[T]):
    items: list[T]
    next: str | None


def page_size(call: RequestContext) -> int:
    return call.query_integer("limit", 1, paging.MAX_LIMIT) or paging.DEFAULT_LIMIT


def cursor(call: RequestContext) -> int | None:
    return call.query_integer("cursor", 0, paging.MAX_CURSOR)


def following(found: Sequence[Any], size: int) -> str | None:
    """Give the next page's cursor, from one more than a page of things with IDs."""
    return str(found[size - 1].id) if len(found) > size else None


def path_id(call: RequestContext) -> int:
    return parse_record_id(call.path["id"])


def filters(call: RequestContext, parameters: Sequence[Spec]) -> dict[str, Any]:
    """Read and check those of the parameters that the request has."""
    values = {}
    for spec in parameters:
        name, choices = spec["name"], spec["schema"].get("enum")
        if not (value := call.query_text(name)):
            continue
        is_valid = value in choices if choices else value.isprintable()
        if not is_valid:
            raise BadRequest(f"{name} is not valid: expected {' or '.join(choices or ['text'])}")
        if name == "patient_id":
            value = identity.Patient.from_text(value).id or value
        values[name] = value
    return values


_read_filters = filters  # for `listing`, where a parameter has that name


def reply(value: object, status: int = 200, location: str | None = None) -> Response:
    headers = {"Location": location} if location else None
    return Response(
        _adapter(type(value)).dump_json(value) + b"\n", status, headers, negotiation.JSON
    )


def content(shape: type) -> Spec:
    described = _adapter(shape).json_schema()
    definitions = described.pop("$defs", {})
    return {negotiation.JSON: {"schema": _inline(described, definitions)}}


def described(description: str, shape: type) -> Spec:
    return describe_response(description, content=content(shape))


def listing(
    path: str, summary: str, tag: str, register: Repository[R], filters: Sequence[Spec] = ()
) -> Route:
    """Make a row that pages through a register, for administrators."""
    parameters = (*filters, _SINCE, *PAGING)

    def page(call: RequestContext) -> Response:
        """The newest first."""
        check_unknown_parameters(call, "GET", tuple(spec["name"] for spec in parameters))
        wanted = paging.PageRequest(page_size(call), cursor(call))
        equal = _read_filters(call, filters)
        rows = paging.list_records(
            call.archive, call.caller, register, wanted, _since(call), **equal
        )
        return reply(Page(rows[: wanted.limit], following(rows, wanted.limit)))

    page_type: Any = Page[register.record]  # type: ignore[name-defined]
    responses = {200: described("A page.", page_type)}
    return Route("GET", path, page, summary, tag, responses, [400], parameters, role="admin")


def getting(path: str, summary: str, tag: str, register: Repository[R]) -> Route:
    """Make a row that gives one record of a register, for administrators."""

    def one(call: RequestContext) -> Response:
        """As it is in the list."""
        check_unknown_parameters(call, "GET", ())
        return reply(paging.get_record(call.archive, call.caller, register, path_id(call)))

    responses = {200: described("It.", register.record)}
    return Route("GET", path, one, summary, tag, responses, [404], role="admin")


def _since(call: RequestContext) -> datetime | None:
    text = call.query_text("since")
    try:
        return parse_time(text) if text else None
    except ValueError as error:
        raise BadRequest(f"since is not valid: {error}") from error
