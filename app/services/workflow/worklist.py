"""Make, change and cancel orders, and serve the open ones to modalities as their worklist."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from typing import Any

from app.catalog import patients
from app.catalog.database import Connection
from app.catalog.repositories import audit_events, order_links
from app.catalog.repositories.base import now
from app.catalog.repositories.orders import OPEN_STATES, ORDERS, Order, OrderState
from app.dicom import identity, matching, normal_forms, query_keys, tags, time_zones, worklist_items
from app.dicom.header import Header
from app.dicom.json_model import Attributes, by_keyword
from app.dicom.query_keys import Path
from app.errors import BadRequest, InUse, NotFound, Unavailable
from app.services import audit, search
from app.services.archive import Archive
from app.services.callers import Caller, Right
from app.services.workflow import order_checks, order_files, prefetch, reconciliation
from app.services.workflow.order_checks import PreparedOrder

MAX_ORDERS_PER_REQUEST = 5000
"""The default of `limits.orders`."""

_ATTEMPTS = 10
_STEP_TAG = tags.tag(worklist_items.STEP)
_STATION_PATH = (_STEP_TAG, tags.tag(worklist_items.STATION))
_TIME_PATH = (_STEP_TAG, tags.tag(worklist_items.TIME))
_NOT_MATCHING_KEYS = (tags.CHARACTER_SET, tags.tag("TimezoneOffsetFromUTC"))
_GENERATED_IDS = ("StudyInstanceUID", "RequestedProcedureID", worklist_items.STEP_ID)


def add(archive: Archive, caller: Caller, given: Mapping[str, Attributes]) -> list[Order]:
    """Add orders to the worklist, all of them or none.

    The key of each order is what an error calls it, such as "Line 2".
    """
    caller.require(Right.STORE)
    if not given:
        raise BadRequest("Expected at least one order")
    order_files.check_order_count(len(given), archive.limits)

    def work(connection: Connection) -> list[int] | None:
        ORDERS.lock_id_order(connection)
        if patients.version_of_changes(connection) != version:
            return None
        order_checks.check(connection, prepared)
        return _insert(archive, connection, caller, prepared)

    # The orders are prepared while the catalog is free, and again if a patient changes meanwhile.
    for _ in range(_ATTEMPTS):
        with archive.catalog.read() as connection:
            version = patients.version_of_changes(connection)
            prepared = order_checks.prepare(connection, given)
            order_checks.check(connection, prepared)
        if order_ids := archive.catalog.write(work):
            with archive.catalog.read() as connection:
                return ORDERS.find(connection, after=order_ids[0] - 1, limit=len(order_ids))
    raise Unavailable("Patients are being merged or corrected just now; send the orders again")


def change(
    archive: Archive, caller: Caller, order_id: int, given: Attributes, replace: bool
) -> Order:
    """Set some of an open order's values; or `replace` them all, but for the generated IDs."""
    caller.require(Right.STORE)

    def work(connection: Connection) -> Order:
        order = _lock_open_order(connection, order_id)
        attributes = worklist_items.apply_changes(_values_to_keep(order, given, replace), given)
        if order.is_all_day and _starts_at_midnight(attributes):
            # A form sends back the midnight that it was shown, which gives the order no time.
            del attributes[tags.key(worklist_items.TIME)]
        (prepared,) = order_checks.prepare(connection, {"": attributes})
        order_checks.check(connection, [prepared], own_id=order_id)
        columns = prepared.columns
        is_under_way = order.state == OrderState.STARTED or bool(order.linked_study)
        is_reassigned = columns["study"] != order.study or columns["patient_id"] != order.patient_id
        if is_under_way and is_reassigned:
            raise InUse(f"Order {order_id} is under way, so its patient and its study stay")
        ORDERS.update(connection, dict(columns), id=order_id)
        changed = ORDERS.find(connection, id=order_id)
        _follow_up(archive, connection, caller, changed, "changed")
        return ORDERS.find(connection, id=order_id)[0]

    return archive.catalog.write(work)


def cancel(archive: Archive, caller: Caller, order_id: int) -> None:
    """Take an open order off the worklist."""
    caller.require(Right.STORE)

    def work(connection: Connection) -> None:
        order = _lock_open_order(connection, order_id)
        _audit(connection, caller, [order], "cancelled")
        ORDERS.update(connection, {"state": OrderState.CANCELLED}, id=order_id)

    archive.catalog.write(work)


def list_orders(archive: Archive, caller: Caller, **conditions: Any) -> list[Order]:
    """Return the orders, in any state, that meet the conditions of `ORDERS.find`.

    The audit trail names a patient who is asked for, or whose order is looked up by an identifier.
    """
    caller.require(Right.SEARCH)
    with archive.catalog.read() as connection:
        orders = ORDERS.find(connection, **conditions)
    patient_ids = set()
    if "patient_id" in conditions:
        patient_ids.add(conditions["patient_id"])
    if conditions.keys() & {"id", "study", "accession_number"}:
        patient_ids.update(order.patient_id for order in orders)
    archive.audit_trail.record_query(caller, "orders", patient_ids)
    return orders


def linked_studies(archive: Archive, orders: Sequence[Order]) -> dict[int, list[str]]:
    """Return the UIDs of the studies that are linked to some orders, by the ID of each order."""
    order_ids = [order.id for order in orders if order.linked_study]
    with archive.catalog.read() as connection:
        return order_links.studies_of(connection, order_ids)


def find(
    archive: Archive,
    caller: Caller,
    terms: Mapping[Path, Sequence[str]],
    fuzzy: bool,
    time_zone: int | None = None,
) -> Iterator[Attributes]:
    """Answer a worklist query: yield the open orders that match, the earliest first.

    An order with no station is for any station, and one with no time for any time of its day.
    `time_zone` is the offset from UTC, in minutes, of the times in the terms and in the answer.
    """
    step_terms = time_zones.convert_terms(_matching_terms(terms), time_zone)

    @cache
    def keys_without(*paths: Path) -> tuple[query_keys.Key, ...]:
        kept = {path: texts for path, texts in step_terms.items() if path not in paths}
        return query_keys.parse(kept, fuzzy)

    query = keys_without()
    caller.require(Right.SEARCH)
    with archive.catalog.read() as connection:
        orders = ORDERS.find(connection, state=OPEN_STATES)

    matches = []
    for order in orders:
        item = _as_item(order, caller, time_zone)
        if matching.matches(item, keys_without(*_left_open(order))):
            matches.append(item)
    matches.sort(key=_start_of)

    patient_ids = search.patients_named(query)
    if search.looks_for_patients(query):
        patient_ids |= {identity.Patient.of(item).id for item in matches}
    archive.audit_trail.record_query(caller, "orders", patient_ids)
    yield from map(worklist_items.with_empty_return_keys, matches)


def _matching_terms(terms: Mapping[Path, Sequence[str]]) -> dict[Path, Sequence[str]]:
    """Return the terms to match, with a scheduled step's keys put into its sequence if outside."""
    result = {}
    for path, texts in terms.items():
        if path[0] in _NOT_MATCHING_KEYS:
            continue
        full_path = (_STEP_TAG, *path) if path[0] in worklist_items.STEP_TAGS else path
        result[full_path] = texts
    return result


def _left_open(order: Order) -> Iterator[Path]:
    """Yield the paths of the keys that an order meets whatever they ask, as it does not say."""
    if worklist_items.STATION not in Header(order.attributes).item(worklist_items.STEP):
        yield _STATION_PATH
    if order.is_all_day:
        yield _TIME_PATH


def _as_item(order: Order, caller: Caller, time_zone: int | None) -> Attributes:
    """Return an order as the worklist item that this caller is shown."""
    step = Header(order.attributes).item(worklist_items.STEP)
    shown_step = step.attributes | by_keyword(ScheduledProcedureStepStatus=order.state.upper())
    if worklist_items.STATION not in step and caller.protocol == "dimse":
        shown_step |= by_keyword(**{worklist_items.STATION: caller.name})  # as the caller's own
    item = order.attributes | by_keyword(**{worklist_items.STEP: shown_step})
    # In another zone, the midnight that stands for no time could fall on the day before.
    if time_zone is not None and not order.is_all_day:
        (item,) = time_zones.convert_levels([item], time_zone)
    return item


def _start_of(item: Attributes) -> tuple[str, str]:
    step = Header(item).item(worklist_items.STEP)
    return step.text(worklist_items.DATE), step.text(worklist_items.TIME)


def _starts_at_midnight(flat: Attributes) -> bool:
    times = normal_forms.terms_for(flat.get(tags.key(worklist_items.TIME)))
    return times == [normal_forms.normalize("TM", worklist_items.MIDNIGHT)]


def _lock_open_order(connection: Connection, order_id: int) -> Order:
    """Lock the worklist and return an order, which has to be open."""
    ORDERS.lock_id_order(connection)
    order = ORDERS.first(connection, id=order_id)
    if order is None:
        raise NotFound(f"There is no order {order_id}")
    if order.state not in OPEN_STATES:
        raise InUse(f"Order {order_id} is {order.state}")
    return order


def _values_to_keep(order: Order, new_values: Attributes, replace: bool) -> Attributes:
    """Return the flattened attributes of an order on top of which a change is made."""
    if replace:
        shown = worklist_items.flatten(order.attributes)
        return {key: shown[key] for key in map(tags.key, _GENERATED_IDS)}
    if new_values.keys() & identity.PATIENT_LEVEL_KEYS:
        return worklist_items.flatten(order.attributes)
    # The order keeps its patient as entered, so it still goes back if their merge is undone.
    return worklist_items.flatten(order.entered or order.attributes)


def _insert(
    archive: Archive, connection: Connection, caller: Caller, prepared: Sequence[PreparedOrder]
) -> list[int]:
    """Write new orders, with all that follows from them, and return their IDs."""
    as_scheduled = {"at": now(), "state": OrderState.SCHEDULED, "linked_study": None}
    rows: list[dict[str, Any]] = [{**order.columns, **as_scheduled} for order in prepared]
    order_ids = ORDERS.add_all(connection, rows)
    orders = [Order(id=order_id, **row) for order_id, row in zip(order_ids, rows, strict=True)]
    _follow_up(archive, connection, caller, orders, "made")
    return order_ids


def _follow_up(
    archive: Archive, connection: Connection, caller: Caller, orders: list[Order], verb: str
) -> None:
    """Link, audit and prefetch for orders that are new or changed."""
    reconciliation.reconcile_orders(connection, orders)
    _audit(connection, caller, orders, verb)
    prefetch.queue_for_orders(archive, connection, orders)


def _audit(connection: Connection, caller: Caller, orders: Sequence[Order], verb: str) -> None:
    """Write an event for each order."""
    first, *others = (
        {"study": order.study, "detail": f"{verb} order {order.id}", "patient_id": order.patient_id}
        for order in orders
    )
    audit.write(connection, caller, audit.ORDERED, **first)
    if others:
        audit_events.repeat_last(connection, others)
