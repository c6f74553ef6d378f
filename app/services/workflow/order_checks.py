"""Fill in new or changed orders, and check them against one another and against the catalog.

`prepare` does all the work that an order costs by itself, and needs no transaction. `check` is
quick enough to be repeated in the transaction that writes thousands.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple

from app.catalog import patients
from app.catalog.database import Connection
from app.catalog.repositories import order_lookups, study_summaries
from app.catalog.repositories.order_lookups import Booking
from app.dicom import worklist_items
from app.dicom.header import Header
from app.dicom.identity import Patient
from app.dicom.json_model import Attributes
from app.errors import BadRequest, InUse
from app.services.patients import relabelling
from app.services.patients.relabelling import PatientColumns

_SAME_EXAM = ("Modality", worklist_items.STATION, worklist_items.DESCRIPTION)
"""Two orders with one patient, accession number and date are for the same exam if these agree."""

_DUPLICATE = "The same exam is on the worklist, or in this request, already"


class OrderColumns(PatientColumns):
    """The columns of an order that follow from its attributes."""

    study: str
    accession_number: str
    date: str
    is_all_day: bool


class _Exam(NamedTuple):
    """What tells one exam from another. A step ID or a time of None stands for any."""

    booking: Booking
    details: tuple[str, ...]
    step_id: str | None
    time: str | None

    @classmethod
    def of(cls, booking: Booking, flat: Header) -> "_Exam":
        details = tuple(flat.text(keyword) for keyword in _SAME_EXAM)
        step_id = flat.text(worklist_items.STEP_ID)
        return cls(booking, details, step_id, flat.text(worklist_items.TIME))

    def descriptions(self) -> Iterator["_Exam"]:
        """Yield each way in which another order may ask for this exam."""
        for step_id in (self.step_id, None):
            for time in (self.time, None):
                yield _Exam(self.booking, self.details, step_id, time)


@dataclass(frozen=True)
class PreparedOrder:
    """An order that is ready to be checked and written."""

    label: str
    """What an error calls it, such as "Line 2"."""
    columns: OrderColumns
    names_its_study: bool
    """Its study UID was given, and not made for it."""
    asked_for: _Exam | None
    """The exam as it was sent. None if nothing tells a repeated request from a repeated exam."""
    repeats_earlier: bool
    """An earlier order of the same request is for that exam."""


def prepare(connection: Connection, given: Mapping[str, Attributes]) -> list[PreparedOrder]:
    """Fill in flat orders, given by label, and apply their patients' merges and corrections."""
    entered = {label: _build_item(label, flat) for label, flat in given.items()}
    changed_ids = patients.ids_with_changes(
        connection, {Patient.of(item).id for item in entered.values()}
    )
    prepared = []
    earlier_exams: set[_Exam] = set()
    for label, item in entered.items():
        patient_id = Patient.of(item).id
        if patient_id in changed_ids:
            patient_columns = relabelling.order_columns(connection, item)
        else:
            patient_columns = {"patient_id": patient_id, "attributes": item, "entered": None}
        flat = Header(worklist_items.flatten(patient_columns["attributes"]))
        as_sent = Header(given[label])
        columns: OrderColumns = {
            **patient_columns,
            "study": flat.text("StudyInstanceUID"),
            "accession_number": flat.text("AccessionNumber"),
            "date": flat.text(worklist_items.DATE),
            "is_all_day": bool(as_sent.text(worklist_items.DATE))
            and not as_sent.text(worklist_items.TIME),
        }
        booking = Booking(columns["patient_id"], columns["accession_number"], columns["date"])
        exam = _Exam.of(booking, flat)
        asked_for = _as_asked_for(exam, as_sent)
        names_its_study = bool(as_sent.text("StudyInstanceUID"))
        prepared.append(
            PreparedOrder(label, columns, names_its_study, asked_for, asked_for in earlier_exams)
        )
        earlier_exams.update(exam.descriptions())
    return prepared


def check(
    connection: Connection, orders: Sequence[PreparedOrder], own_id: int | None = None
) -> None:
    """Refuse the first order that has another patient's study, or whose exam is ordered already.

    A file that is imported twice must not double the day's list. `own_id` is that of an order that
    is being changed, which is not compared with itself.
    """
    owners = _owners_of_studies(connection, orders, own_id)
    bookings = {order.asked_for.booking for order in orders if order.asked_for}
    ordered_exams: set[_Exam] = set()
    for other in order_lookups.open_orders_with(connection, bookings):
        if other.id != own_id:
            booking = Booking(other.patient_id, other.accession_number, other.date)
            exam = _Exam.of(booking, Header(worklist_items.flatten(other.attributes)))
            ordered_exams.update(exam.descriptions())
    for order in orders:
        if order.names_its_study:
            uid = order.columns["study"]
            owners[uid].add(order.columns["patient_id"])
            if len(owners[uid]) > 1:
                raise InUse(_labelled(order.label, f"The study {uid} is another patient's"))
        if order.repeats_earlier or order.asked_for in ordered_exams:
            raise InUse(_labelled(order.label, _DUPLICATE))


def _build_item(label: str, flat: Attributes) -> Attributes:
    try:
        return dict(sorted(worklist_items.build_item(flat, datetime.now()).items()))
    except BadRequest as error:
        raise BadRequest(_labelled(label, str(error))) from error


def _as_asked_for(exam: _Exam, as_sent: Header) -> _Exam | None:
    """Return an exam without the step ID and the time, where the archive has made those up."""
    if not exam.booking.accession_number and not as_sent.text(worklist_items.DATE):
        return None
    return exam._replace(
        step_id=exam.step_id if as_sent.text(worklist_items.STEP_ID) else None,
        time=exam.time if as_sent.text(worklist_items.TIME) else None,
    )


def _owners_of_studies(
    connection: Connection, orders: Sequence[PreparedOrder], own_id: int | None
) -> dict[str, set[str]]:
    """Return the Patient IDs under which the catalog has the orders' study UIDs, by UID."""
    uids = {order.columns["study"] for order in orders if order.names_its_study}
    owners: dict[str, set[str]] = defaultdict(set)
    for order_id, uid, patient_id in order_lookups.owners_of_study_uids(connection, uids):
        if order_id != own_id:
            owners[uid].add(patient_id)
    for uid, study in study_summaries.find_studies(connection, uids).items():
        owners[uid].add(Patient.of(study.attributes).id)
    return owners


def _labelled(label: str, message: str) -> str:
    return f"{label}: {message}" if label else message
