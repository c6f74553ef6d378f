"""Create, update and read Modality Performed Procedure Steps (PS3.4 F.7)."""

from dataclasses import replace
from enum import StrEnum

from pydicom.uid import generate_uid

from app.catalog import index_values, patients, postgresql
from app.catalog.database import Connection
from app.catalog.indexing.indexer import Indexer
from app.catalog.repositories import study_summaries
from app.catalog.repositories.changes import CHANGES
from app.catalog.repositories.orders import (
    OPEN_STATES,
    ORDERS,
    STEPS,
    Order,
    OrderState,
    PerformedStep,
)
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
from app.services.workflow.reconciliation import is_same_patient


class StepStatus(StrEnum):
    """The values of Performed Procedure Step Status."""

    IN_PROGRESS = "IN PROGRESS"
    COMPLETED = "COMPLETED"
    DISCONTINUED = "DISCONTINUED"


# Two of the statuses as plain strings, for callers.
IN_PROGRESS = StepStatus.IN_PROGRESS.value
COMPLETED = StepStatus.COMPLETED.value

_ORDER_STATES: dict[str, OrderState] = {
    StepStatus.IN_PROGRESS: OrderState.STARTED,
    StepStatus.COMPLETED: OrderState.COMPLETED,
    StepStatus.DISCONTINUED: OrderState.DISCONTINUED,
}
"""The state that a step in each status gives its orders."""

_STATUS_KEY = tags.key("PerformedProcedureStepStatus")
_SCHEDULED_STEPS = "ScheduledStepAttributesSequence"
# Table F.7.2-1 does not let these be set, and devices repeat them all the same.
_FIXED_KEYS = {
    tags.key(keyword)
    for keyword in (_SCHEDULED_STEPS, "PatientID", "IssuerOfPatientID", "PatientName")
}


def create(archive: Archive, caller: Caller, uid: str | None, attributes: Attributes) -> str:
    """Start a step (N-CREATE), and return its UID. A UID is made if there is none."""
    caller.require(Right.STORE)
    uid = uid or str(generate_uid(prefix=None))
    if not UID.fullmatch(uid):
        raise BadRequest("The step's UID is not a UID")
    if _status_in(attributes) != StepStatus.IN_PROGRESS:
        raise BadRequest(f"A new step's status has to be {StepStatus.IN_PROGRESS}")

    def work(connection: Connection) -> None:
        if STEPS.first(connection, uid=uid):
            raise Duplicate("There is a step with this UID already")
        study_uids = _scheduled_studies(attributes)
        step = STEPS.add(
            connection,
            uid=uid,
            state=StepStatus.IN_PROGRESS,
            study=study_uids[0] if study_uids else None,
            attributes=attributes,
        )
        _apply_status(connection, caller, step, StepStatus.IN_PROGRESS)

    archive.catalog.write(work)
    return uid


def update(archive: Archive, caller: Caller, uid: str, given: Attributes) -> None:
    """Change a step that is in progress (N-SET). A new status completes or discontinues it."""
    caller.require(Right.STORE)

    def work(connection: Connection) -> None:
        postgresql.lock_for_transaction(connection, [f"step {uid}"])
        step = _find_step(connection, uid)
        sent_status = _status_in(given)
        status = sent_status or StepStatus.IN_PROGRESS
        if step.state != StepStatus.IN_PROGRESS:
            raise InUse(f"The step is {step.state} and may no longer be updated")
        if status not in _ORDER_STATES:
            raise BadRequest(f"The status has to be {', '.join(_ORDER_STATES)}")
        changes = {key: value for key, value in given.items() if key not in _FIXED_KEYS}
        if not sent_status:  # an empty status must not replace the step's own
            changes[_STATUS_KEY] = step.attributes[_STATUS_KEY]
        attributes = step.attributes | changes
        STEPS.update(connection, {"state": status, "attributes": attributes}, uid=uid)
        if status != StepStatus.IN_PROGRESS:
            _apply_status(connection, caller, replace(step, attributes=attributes), status)

    archive.catalog.write(work)


def get(archive: Archive, caller: Caller, uid: str) -> Attributes:
    """Return a step's attributes, with the corrections of its study or its patient."""
    caller.require(Right.SEARCH)
    with archive.catalog.snapshot() as connection:
        step = _find_step(connection, uid)
        shown = _with_corrections(connection, step)
    archive.audit_trail.record_query(caller, "performed step", [Patient.of(shown).id], step.study)
    return dict(sorted(shown.items()))


def expected_instances(connection: Connection, study: str) -> set[str] | None:
    """Return the UIDs of the instances that a study's steps list; None while one is in progress."""
    steps = STEPS.find(connection, study=study)
    if any(step.state == StepStatus.IN_PROGRESS for step in steps):
        return None
    instance_uids: set[str] = set()
    for step in steps:
        instance_uids |= wrong_worklist_entries.performed_uids(step).instances
    return instance_uids


def _with_corrections(connection: Connection, step: PerformedStep) -> Attributes:
    """Apply its study's corrections to a step.

    Until the study has come, or if that is another patient's, apply its own patient's instead.
    """
    as_patient_is = relabelling.with_patient_changes(connection, step.attributes)
    uid = step.study or ""
    summary = study_summaries.find_studies(connection, [uid]).get(uid)
    if summary is None:
        return as_patient_is
    patient_ids = patients.ids_of_study(connection, uid, summary)
    if patients.is_stranger(step.attributes, patient_ids):
        return as_patient_is
    amendment_steps = study_summaries.amendment_steps_of(connection, uid) or ()
    amended = amendments.apply_to_attributes(step.attributes, amendment_steps)
    # A step gains only what identifies the patient. It has the study's other attributes inside its
    # sequences, if at all.
    shown = {key: amended[key] for key in amended.keys() & identity.PATIENT_LEVEL_KEYS}
    for key, value in step.attributes.items():
        shown[key] = amended.get(key, attribute(value.get("vr", "")))
    return shown


def _status_in(attributes: Attributes) -> str:
    return Header(attributes).text("PerformedProcedureStepStatus").upper()


def _find_step(connection: Connection, uid: str) -> PerformedStep:
    step = STEPS.first(connection, uid=uid) if UID.fullmatch(uid) else None
    if step is None:
        raise NotFound("There is no step with this UID")
    return step


def _scheduled_studies(attributes: Attributes) -> list[str]:
    """Return the UIDs of the studies that a step was scheduled for, each once."""
    uids = [item.text("StudyInstanceUID") for item in Header(attributes).items(_SCHEDULED_STEPS)]
    return [uid for uid in dict.fromkeys(uids) if UID.fullmatch(uid)]


def _apply_status(connection: Connection, caller: Caller, step: PerformedStep, status: str) -> None:
    """Carry a step's new status over to its orders, the change feed and the audit trail.

    After a wrong worklist entry, the step's images are held and its orders are scheduled again.
    """
    order_state = _ORDER_STATES[status]
    if status == StepStatus.DISCONTINUED and wrong_worklist_entries.is_reported_by(step.attributes):
        indexer = Indexer(connection, str(caller))
        wrong_worklist_entries.hold_images(
            indexer, caller, step, _scheduled_studies(step.attributes)
        )
        wrong_worklist_entries.update_reviews(indexer, caller)
        indexer.finish()
        order_state = OrderState.SCHEDULED

    ORDERS.lock_id_order(connection)
    for item in Header(step.attributes).items(_SCHEDULED_STEPS):
        orders = _open_orders_of(connection, step.attributes, item)
        ORDERS.update(connection, {"state": order_state}, id=tuple(order.id for order in orders))

    if status == StepStatus.COMPLETED:
        study_uids = _scheduled_studies(step.attributes)
        CHANGES.extend(connection, [{"kind": "performed", "study": uid} for uid in study_uids])

    patient_id = (
        Patient.of(relabelling.with_patient_changes(connection, step.attributes)).id or None
    )
    detail = f"step {step.uid} {status.lower()}"
    audit.write(connection, caller, audit.PERFORMED, step.study, detail, patient_id=patient_id)


def _open_orders_of(connection: Connection, step: Attributes, item: Header) -> list[Order]:
    """Return the open orders that an item of a step's Scheduled Step Attributes Sequence means.

    They are found by the study's UID or else by the accession number, and have to be the step's
    patient's. Only a step that has the UID and names no patient is taken at its word.
    """
    study_uid = item.text("StudyInstanceUID").replace("\0", "")
    accession_number = item.text("AccessionNumber").replace("\0", "")
    orders = ORDERS.find(connection, study=study_uid)
    if not orders and accession_number:
        orders = ORDERS.find(connection, accession_number=accession_number)

    patient_id, _ = index_values.patient_of(step)
    if patient_id or not any(order.study == study_uid for order in orders):
        # A modality may have fetched the order before its patient was merged, or after.
        corrected_step = relabelling.with_patient_changes(connection, step)
        orders = [
            order
            for order in orders
            if is_same_patient(order.attributes, step)
            or is_same_patient(order.attributes, corrected_step)
        ]

    orders = _prefer_matching(orders, worklist_items.STEP_ID, item.text(worklist_items.STEP_ID))
    orders = _prefer_matching(orders, "Modality", Header(step).text("Modality"))
    return [order for order in orders if order.state in OPEN_STATES]


def _prefer_matching(orders: list[Order], keyword: str, value: str) -> list[Order]:
    """Return the orders whose scheduled step has this value, or all of them if none has it."""
    matching = [
        order
        for order in orders
        if Header(order.attributes).item(worklist_items.STEP).text(keyword) == value
    ]
    return matching or orders
