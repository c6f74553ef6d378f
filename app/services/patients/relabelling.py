"""Write a correction, and carry a patient's merges and corrections over to what has missed them."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, TypedDict

from app.catalog import patients, postgresql
from app.catalog.database import Connection
from app.catalog.indexing import amendment_steps
from app.catalog.indexing.indexer import Indexer
from app.catalog.indexing.parents import Parent
from app.catalog.records import Target
from app.catalog.repositories import deliveries
from app.catalog.repositories.corrections import CORRECTIONS, Correction, CorrectionKind
from app.catalog.repositories.orders import ORDERS
from app.catalog.repositories.trash import TRASH
from app.dicom import amendments, tags
from app.dicom.amendments import AmendmentStep
from app.dicom.header import Header
from app.dicom.identity import Patient
from app.dicom.json_model import Attributes, attribute
from app.services import audit
from app.services.callers import Caller


class AuthorColumns(TypedDict):
    """The columns of a correction that say who made it, why, and in which batch."""

    batch: str
    user: str
    reason: str


class PatientColumns(TypedDict):
    """The columns of an order that follow its patient's merges and corrections."""

    patient_id: str
    attributes: Attributes
    entered: Attributes | None
    """The attributes as they were entered, if those that are shown differ."""


@dataclass(frozen=True)
class Author:
    """Who makes some corrections, and why. The corrections of one batch are undone together."""

    caller: Caller
    batch: str
    reason: str

    @property
    def columns(self) -> AuthorColumns:
        return {"batch": self.batch, "user": self.caller.name, "reason": self.reason}


def add_correction(
    indexer: Indexer, author: Author, study: Parent, kind: CorrectionKind, values: Attributes
) -> Correction:
    """Record a correction of a study, and show the study with it. Nothing is checked here."""
    correction = CORRECTIONS.add(
        indexer.connection,
        kind=kind,
        study=study.study_uid,
        life=study.life,
        patient=study.patient.key,
        before=replaced_values(study.attributes, values),
        after=values,
        peers=deliveries.recipients_of(indexer.connection, study.study_uid),
        **author.columns,
    )
    refresh_study(indexer, author.caller, study, f"{kind} {correction.id}")
    return correction


def replaced_values(original: Attributes, values: Attributes) -> Attributes:
    """Return what `original` has for each of the new `values`, or an empty value if it has none."""
    return {key: original.get(key, attribute(value["vr"])) for key, value in values.items()}


def empty_attribute(key: str) -> dict[str, Any]:
    """Return an attribute with no value, and with the VR that the data dictionary gives it."""
    return attribute(tags.dictionary_vr(int(key, 16)))


def refresh_study(indexer: Indexer, caller: Caller, study: Parent, detail: str) -> None:
    """Show a study as its corrections have it, and write to the change feed and the audit trail."""
    connection = indexer.connection
    uid = study.study_uid
    former_id = study.patient.id
    indexer.apply_corrections(study)
    indexer.record_change("corrected", Target(uid))
    name = Header(study.shown).text("PatientName").replace("\0", "")
    labels = {"patient_id": study.patient.id, "patient_name": name}
    TRASH.update(connection, labels, study=uid, life=study.life)
    if former_id and former_id != study.patient.id:
        former_detail = f"{detail}, which took it from this patient"
        audit.write(connection, caller, audit.CORRECTED, uid, former_detail, patient_id=former_id)
    audit.write(connection, caller, audit.CORRECTED, uid, detail)


def apply_missed_changes(indexer: Indexer, study: Parent) -> None:
    """Give a study that has just become a patient's the merges and corrections that it has missed.

    Each new correction joins the batch of the patient's change, and so is undone along with that.
    """
    connection = indexer.connection
    if not any(patients.changes_due(connection, study.shown, study.study_uid)):
        return
    effects = amendment_steps.correction_effects(connection, study)
    applied_batches = {effect.correction.batch for effect in effects if effect.values}
    missed = list(patients.changes_due(connection, study.shown, study.study_uid, applied_batches))
    for change, values in missed:
        postgresql.lock_for_transaction(connection, [change.successor.key])
        author = Author(Caller(change.user, protocol="job"), change.batch, change.reason)
        add_correction(indexer, author, study, change.kind, values)


def with_patient_changes(connection: Connection, attributes: Attributes) -> Attributes:
    """Return an order's or a step's attributes after its patient's merges and corrections."""
    steps = tuple(
        AmendmentStep("", values) for _, values in patients.changes_due(connection, attributes)
    )
    return dict(sorted(amendments.apply_to_attributes(attributes, steps).items()))


def order_columns(connection: Connection, entered: Attributes) -> PatientColumns:
    """Return what to store for an order, after its patient's merges and corrections."""
    shown = with_patient_changes(connection, entered)
    return {
        "patient_id": Patient.of(shown).id,
        "attributes": shown,
        "entered": None if shown == entered else entered,
    }


def refresh_orders(connection: Connection, patient_ids: Collection[str]) -> None:
    """Bring some patients' orders into line with the merges and corrections that stand."""
    ORDERS.lock_id_order(connection)
    for order in ORDERS.find(connection, patient_id=tuple(patient_ids)):
        columns = order_columns(connection, order.entered or order.attributes)
        if columns["attributes"] != order.attributes:
            ORDERS.update(connection, dict(columns), id=order.id)
