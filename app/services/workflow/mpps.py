"""Modality Performed Procedure Steps (PS3.4 F.7)."""

from dataclasses import replace

from pydicom.uid import generate_uid

from app.catalog import index_values, postgresql
from app.catalog.database import Connection
from app.catalog.indexing.indexer import Ledger
from app.catalog.repositories import study_tracking
from app.catalog.repositories.changes import CHANGES
from app.catalog.repositories.orders import ORDERS, STEPS, Order, PerformedStep
from app.dicom import amendments, identity, tags, worklist_items
from app.dicom.header import Header
from app.dicom.identity import Patient
from app.dicom.json_model import Attributes, attribute
from app.dicom.uids import UID
from app.errors import BadRequest, Duplicate, InUse, NotFound
from app.services import audit
from app.services.archive import Archive
from app.services.callers import Caller, Right
from app.services.patients import relabelling, wrong_worklist_entries
from app.services.workflow import reconciliation
from app.services.workflow.reconciliation import OPEN

IN_PROGRESS, COMPLETED = "IN PROGRESS", "COMPLETED"

_ORDER_STATES = {IN_PROGRESS: "started", COMPLETED: "completed", "DISCONTINUED": "discontinued"}
_SCHEDULED = "ScheduledStepAttributesSequence"
# Table F.7.2-1 does not let these be set, and devices repeat them all the same.
_FIXED = {tags.key(each) for each in (_SCHEDULED, "PatientID", "IssuerOfPatientID", "PatientName")}


def create(archive: Archive, caller: Caller, uid: str | None, given: Attributes) -> str:
    """Its UID, which is made if there is none."""
    caller.require(Right.STORE)
    uid = uid or str(generate_uid(prefix=None))
    if not UID.fullmatch(uid):
        raise BadRequest("The step's UID is not a UID")
    if _status(given) != IN_PROGRESS:
        raise BadRequest(f"A new step's status has to be {IN_PROGRESS}")

    def work(connection: Connection) -> None:
        if STEPS.first(connection, uid=uid):
            raise Duplicate("There is a step with this UID already")
        study = next(iter(_studies(given)), None)
        step = STEPS.add(connection, uid=uid, state=IN_PROGRESS, study=study, attributes=given)
        _carry_over(connection, caller, step, IN_PROGRESS)

    archive.catalog.write(work)
    return uid


def update(archive: Archive, caller: Caller, uid: str, given: Attributes) -> None:
    caller.require(Right.STORE)

    def work(connection: Connection) -> None:
        postgresql.take_turns(connection, [f"step {uid}"])
        step, state = _find(connection, uid), _status(given) or IN_PROGRESS
        if step.state != IN_PROGRESS:
            raise InUse(f"The step is {step.state} and may no longer be updated")
        if state not in _ORDER_STATES:
            raise BadRequest(f"The status has to be {', '.join(_ORDER_STATES)}")
        changes = {key: each for key, each in given.items() if key not in _FIXED}
        changes = changes if _status(given) else changes | {_STATUS: step.attributes[_STATUS]}
        STEPS.update(connection, {"state": state, "attributes": step.attributes | changes}, uid=uid)
        if state != IN_PROGRESS:
            _carry_over(
                connection, caller, replace(step, attributes=step.attributes | changes), state
            )

    archive.catalog.write(work)


def get(archive: Archive, caller: Caller, uid: str) -> Attributes:
    caller.require(Right.SEARCH)
    with archive.catalog.read() as connection:
        step = _find(connection, uid)
        shown = _as_corrected(connection, step)
    archive.trail.record_query(caller, "performed step", [Patient.of(shown).id], step.study)
    return dict(sorted(shown.items()))


def awaited(connection: Connection, study: str) -> set[str] | None:
    """The instances that a study's steps have made; None while one of them goes on."""
    steps = STEPS.find(connection, study=study)
    if any(each.state == IN_PROGRESS for each in steps):
        return None
    return {uid for step in steps for uid in wrong_worklist_entries.made_in(step)[1]}


_STATUS = tags.key("PerformedProcedureStepStatus")


def _as_corrected(connection: Connection, step: PerformedStep) -> Attributes:
    """With its study's corrections; or, until that has come, with its patient's."""
    steps = study_tracking.steps_of(connection, step.study)
    if steps is None:
        return relabelling.as_due(connection, step.attributes)
    amended = amendments.summary(step.attributes, steps)
    # A step has the study's other attributes inside its sequences, if at all.
    return {
        key: amended.get(key, attribute(step.attributes.get(key, {}).get("vr", "")))
        for key in step.attributes.keys() | (amended.keys() & identity.IDENTIFYING)
    }


def _status(attributes: Attributes) -> str:
    return Header(attributes).text("PerformedProcedureStepStatus").upper()


def _find(connection: Connection, uid: str) -> PerformedStep:
    if step := UID.fullmatch(uid) and STEPS.first(connection, uid=uid):
        return step
    raise NotFound("There is no step with this UID")


def _studies(attributes: Attributes) -> list[str]:
    named = (each.text("StudyInstanceUID") for each in Header(attributes).items(_SCHEDULED))
    return list(dict.fromkeys(filter(UID.fullmatch, named)))


def _carry_over(connection: Connection, caller: Caller, step: PerformedStep, state: str) -> None:
    """To its orders, the change feed and the audit trail."""
    is_wrong_entry = state == "DISCONTINUED" and wrong_worklist_entries.is_named_in(step.attributes)
    if is_wrong_entry:
        ledger = Ledger(connection, str(caller))
        wrong_worklist_entries.hold(ledger, caller, step, _studies(step.attributes))
        wrong_worklist_entries.review(ledger, caller)
        ledger.finish()
    ORDERS.take_turn(connection)
    for item in Header(step.attributes).items(_SCHEDULED):
        ids = tuple(each.id for each in _orders_of(connection, step.attributes, item))
        new_state = "scheduled" if is_wrong_entry else _ORDER_STATES[state]
        ORDERS.update(connection, {"state": new_state}, id=ids)
    if state == COMPLETED:
        rows = [{"kind": "performed", "study": uid} for uid in _studies(step.attributes)]
        CHANGES.extend(connection, rows)
    patient_id = Patient.of(relabelling.as_due(connection, step.attributes)).id or None
    detail = f"step {step.uid} {state.lower()}"
    audit.write(connection, caller, audit.PERFORMED, step.study, detail, patient_id=patient_id)


def _orders_of(connection: Connection, step: Attributes, item: Header) -> list[Order]:
    uid, number = (item.text(k).replace("\0", "") for k in ("StudyInstanceUID", "AccessionNumber"))
    found = ORDERS.find(connection, study=uid)
    if not found and number:
        found = ORDERS.find(connection, accession_number=number)
    if index_values.patient_of(step)[0] or not any(each.study == uid for each in found):
        # A modality may have fetched the order before its patient was merged, or after.
        forms = step, relabelling.as_due(connection, step)
        found = [
            e for e in found if any(reconciliation.is_same_patient(e.attributes, f) for f in forms)
        ]
    for keyword, value in (
        (worklist_items.STEP_ID, item.text(worklist_items.STEP_ID)),
        ("Modality", Header(step).text("Modality")),
    ):
        alike = [
            e
            for e in found
            if Header(e.attributes).item(worklist_items.STEP).text(keyword) == value
        ]
        found = alike or found
    return [each for each in found if each.state in OPEN]
