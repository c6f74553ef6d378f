"""Write a correction, and carry a patient's merges and corrections over to what has missed them."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from app.catalog import patients, postgresql
from app.catalog.database import Connection
from app.catalog.indexing import amendment_steps
from app.catalog.indexing.indexer import Ledger
from app.catalog.indexing.parents import Parent
from app.catalog.records import Target
from app.catalog.repositories import deliveries
from app.catalog.repositories.corrections import CORRECTIONS, Correction, CorrectionKind
from app.catalog.repositories.orders import ORDERS
from app.catalog.repositories.trash import TRASH
from app.dicom import amendments
from app.dicom.amendments import Step
from app.dicom.header import Header
from app.dicom.identity import Patient
from app.dicom.json_model import Attributes, attribute
from app.services import audit
from app.services.callers import Caller


@dataclass(frozen=True)
class Author:
    """Who makes some corrections, and why. Those of one batch are undone together."""

    caller: Caller
    batch: str
    reason: str

    @property
    def columns(self) -> dict[str, str]:
        return {"batch": self.batch, "user": self.caller.name, "reason": self.reason}


def correct(
    ledger: Ledger, author: Author, study: Parent, kind: CorrectionKind, values: Attributes
) -> Correction:
    made = CORRECTIONS.add(
        ledger.connection,
        kind=kind,
        study=study.study_uid,
        life=study.life,
        patient=study.patient.key,
        before=received_values(study, values),
        after=values,
        peers=deliveries.peers_with(ledger.connection, study.study_uid),
        **author.columns,
    )
    refresh(ledger, author.caller, study, f"{kind} {made.id}")
    return made


def received_values(parent: Parent, values: Attributes) -> Attributes:
    return {key: parent.attributes.get(key, attribute(each["vr"])) for key, each in values.items()}


def refresh(ledger: Ledger, caller: Caller, study: Parent, detail: str) -> None:
    """Show a study as its corrections now have it, and tell of that."""
    connection, uid, former = ledger.connection, study.study_uid, study.patient
    ledger.amend(study)
    ledger.announce("corrected", Target(uid))
    name = Header(study.shown).text("PatientName").replace("\0", "")
    labels = {"patient_id": study.patient.id, "patient_name": name}
    TRASH.update(connection, labels, study=uid, life=study.life)
    if former.id not in ("", study.patient.id):
        left = f"{detail}, which took it from this patient"
        audit.write(connection, caller, audit.CORRECTED, uid, left, patient_id=former.id)
    audit.write(connection, caller, audit.CORRECTED, uid, detail)


def catch_up(ledger: Ledger, study: Parent) -> None:
    """For a study that has just become a patient's. Undoing what it takes here includes it."""
    connection = ledger.connection
    if not any(patients.changes_due(connection, study.shown, study.study_uid)):
        return
    had = {
        each.correction.batch for each in amendment_steps.effects(connection, study) if each.values
    }
    for change, values in [*patients.changes_due(connection, study.shown, study.study_uid, had)]:
        postgresql.take_turns(connection, [change.successor.key])
        author = Author(Caller(change.user, protocol="job"), change.batch, change.reason)
        correct(ledger, author, study, change.kind, values)


def as_due(connection: Connection, attributes: Attributes) -> Attributes:
    """An order's or a step's attributes, with its patient's merges and corrections."""
    due = patients.changes_due(connection, attributes)
    return dict(sorted(amendments.summary(attributes, tuple(Step("", v) for _, v in due)).items()))


def order_columns(connection: Connection, entered: Attributes) -> dict[str, Any]:
    shown = as_due(connection, entered)
    kept = None if shown == entered else entered
    return {"patient_id": Patient.of(shown).id, "attributes": shown, "entered": kept}


def refresh_orders(connection: Connection, patient_ids: Collection[str]) -> None:
    ORDERS.take_turn(connection)
    for order in ORDERS.find(connection, patient_id=tuple(patient_ids)):
        columns = order_columns(connection, order.entered or order.attributes)
        if columns["attributes"] != order.attributes:
            ORDERS.update(connection, columns, id=order.id)
