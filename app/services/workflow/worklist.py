"""Orders: make, change and cancel them, and serve those that are open to modalities."""

from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime
from typing import Any

from app.catalog import index_values
from app.catalog.database import Connection
from app.catalog.repositories import order_links, study_tracking
from app.catalog.repositories.orders import ORDERS, Order
from app.dicom import identity, matching, query_keys, tags, worklist_items
from app.dicom.header import Header
from app.dicom.json_model import Attributes, by_keyword
from app.dicom.query_keys import Path
from app.errors import BadRequest, InUse, NotFound
from app.services import audit, search
from app.services.archive import Archive
from app.services.callers import Caller, Right
from app.services.patients import relabelling
from app.services.workflow import prefetch, reconciliation
from app.services.workflow.reconciliation import OPEN

MOST_AT_ONCE = 5000

_STEP = tags.tag(worklist_items.STEP)
_NOT_KEYS = (tags.CHARACTER_SET, tags.tag("TimezoneOffsetFromUTC"))
_SAME_EXAM = ("Modality", worklist_items.STATION, worklist_items.DATE, worklist_items.DESCRIPTION)


def add(archive: Archive, caller: Caller, given: Mapping[str, Attributes]) -> list[Order]:
    """All of them or none. Each is under the name by which an error is to call it."""
    caller.require(Right.STORE)
    if not 0 < len(given) <= MOST_AT_ONCE:
        raise BadRequest(f"Expected 1 to {MOST_AT_ONCE} orders, and there are {len(given)}")

    def work(connection: Connection) -> list[Order]:
        ORDERS.take_turn(connection)
        made = []
        for name, flat in given.items():
            try:
                row = _row(connection, flat, None)
            except (BadRequest, InUse) as error:
                raise type(error)(f"{name}: {error}" if name else error) from error
            made.append(ORDERS.add(connection, state="scheduled", **row))
        return _announced(archive, connection, caller, made, "made")

    return archive.catalog.write(work)


def change(
    archive: Archive, caller: Caller, order_id: int, given: Attributes, replace: bool
) -> Order:
    """The values that are given; or with `replace` all of them, but for the IDs that were made."""
    caller.require(Right.STORE)

    def work(connection: Connection) -> Order:
        order = _open(connection, order_id)
        # Unless it is given another patient, it still goes back if their merge is undone.
        is_personal = replace or given.keys() & identity.IDENTIFYING
        kept = worklist_items.flattened(
            order.attributes if is_personal else order.entered or order.attributes
        )
        if replace:
            names = ("StudyInstanceUID", "RequestedProcedureID", worklist_items.STEP_ID)
            kept = {key: kept[key] for key in map(tags.key, names)}
        row = _row(connection, worklist_items.changed(kept, given), order_id)
        is_under_way = order.state == "started" or order.linked_study
        if is_under_way and (row["study"], row["patient_id"]) != (order.study, order.patient_id):
            raise InUse(f"Order {order_id} is under way, so its patient and its study stay")
        ORDERS.update(connection, row, id=order_id)
        changed = ORDERS.find(connection, id=order_id)
        return _announced(archive, connection, caller, changed, "changed")[0]

    return archive.catalog.write(work)


def cancel(archive: Archive, caller: Caller, order_id: int) -> None:
    caller.require(Right.STORE)

    def work(connection: Connection) -> None:
        _audit(connection, caller, _open(connection, order_id), "cancelled")
        ORDERS.update(connection, {"state": "cancelled"}, id=order_id)

    archive.catalog.write(work)


def listed(archive: Archive, caller: Caller, **conditions: Any) -> list[Order]:
    caller.require(Right.SEARCH)
    with archive.catalog.read() as connection:
        found = ORDERS.find(connection, **conditions)
    asked = {conditions["patient_id"]} if "patient_id" in conditions else set()
    is_look_up = conditions.keys() & {"id", "study", "accession_number"}
    archive.trail.record_query(
        caller, "orders", asked | {e.patient_id for e in found if is_look_up}
    )
    return found


def linked_studies(archive: Archive, listed: Sequence[Order]) -> dict[int, list[str]]:
    """By the ID of each order."""
    with archive.catalog.read() as connection:
        return order_links.studies_of(connection, [each.id for each in listed if each.linked_study])


def find(
    archive: Archive, caller: Caller, terms: Mapping[Path, Sequence[str]], fuzzy: bool
) -> Iterator[Attributes]:
    """The open steps that match, the earliest first. One with no station is for any station."""
    terms = {
        (_STEP, *path) if path[0] in worklist_items.STEP_TAGS else path: texts
        for path, texts in terms.items()
        if path[0] not in _NOT_KEYS
    }
    wanted = query_keys.parse(terms, fuzzy)
    station_key = (_STEP, tags.tag(worklist_items.STATION))
    at_any_station = query_keys.parse({k: v for k, v in terms.items() if k != station_key}, fuzzy)
    caller.require(Right.SEARCH)
    with archive.catalog.read() as connection:
        waiting = ORDERS.find(connection, state=OPEN)
    found, matches = [(e, Header(e.attributes).item(worklist_items.STEP)) for e in waiting], []
    for order, step in sorted(
        found, key=lambda each: (each[0].date, each[1].text(worklist_items.TIME))
    ):
        shown = step.attributes | by_keyword(ScheduledProcedureStepStatus=order.state.upper())
        is_assigned = worklist_items.STATION in step
        if not is_assigned and caller.protocol == "dimse":
            shown |= by_keyword(**{worklist_items.STATION: caller.name})
        item = order.attributes | by_keyword(**{worklist_items.STEP: shown})
        if matching.matches(item, wanted if is_assigned else at_any_station):
            matches.append(item)
    patient_ids = search.patients_named(wanted)
    if search.is_for_patients(wanted):
        patient_ids |= {identity.Patient.of(each).id for each in matches}
    archive.trail.record_query(caller, "orders", patient_ids)
    yield from map(worklist_items.with_blanks, matches)


def _open(connection: Connection, order_id: int) -> Order:
    ORDERS.take_turn(connection)
    order = ORDERS.first(connection, id=order_id)
    if order is None:
        raise NotFound(f"There is no order {order_id}")
    if order.state not in OPEN:
        raise InUse(f"Order {order_id} is {order.state}")
    return order


def _row(connection: Connection, flat: Attributes, own_id: int | None) -> dict[str, Any]:
    columns = relabelling.order_columns(connection, worklist_items.completed(flat, datetime.now()))
    header, patient_id = (
        Header(worklist_items.flattened(columns["attributes"])),
        columns["patient_id"],
    )
    uid, number = header.text("StudyInstanceUID"), header.text("AccessionNumber")
    owners = {each.patient_id for each in ORDERS.find(connection, study=uid) if each.id != own_id}
    held = study_tracking.studies(connection, [uid]).values()
    if (owners | {index_values.patient_of(each.attributes)[0] for each in held}) - {patient_id}:
        raise InUse(f"The study {uid} is another patient's")
    # A file that is imported twice must not double the day's list.
    compared = (
        *_SAME_EXAM,
        *filter(Header(flat).text, (worklist_items.STEP_ID, worklist_items.TIME)),
    )
    for other in ORDERS.find(connection, patient_id=patient_id, accession_number=number):
        theirs = Header(worklist_items.flattened(other.attributes))
        is_same = all(theirs.text(each) == header.text(each) for each in compared)
        if (
            is_same
            and other.id != own_id
            and other.state in OPEN
            and (number or Header(flat).text(worklist_items.DATE))
        ):
            raise InUse("The same exam is on the worklist, or in this request, already")
    return columns | {
        "study": uid,
        "accession_number": number,
        "date": header.text(worklist_items.DATE),
    }


def _announced(
    archive: Archive, connection: Connection, caller: Caller, made: list[Order], verb: str
) -> list[Order]:
    for order in made:
        reconciliation.find_study(connection, order)
        _audit(connection, caller, order, verb)
    prefetch.for_orders(archive, connection, made)
    return ORDERS.find(connection, id=tuple(each.id for each in made))


def _audit(connection: Connection, caller: Caller, order: Order, verb: str) -> None:
    detail = f"{verb} order {order.id}"
    audit.write(connection, caller, audit.ORDERED, order.study, detail, patient_id=order.patient_id)
