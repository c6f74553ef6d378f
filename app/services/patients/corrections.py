"""Correct a patient, a study or a series; move or split a study; merge patients; undo any of it.

Each request is one transaction, and returns the corrections that it has made.
"""

from collections.abc import Callable, Mapping, Sequence

from app.catalog import index_values
from app.catalog.database import Connection
from app.catalog.indexing.indexer import Indexer
from app.catalog.repositories.corrections import Correction, CorrectionKind
from app.dicom import attributes, identity, tags, user_input
from app.dicom.attributes import Level
from app.dicom.json_model import Attributes
from app.errors import BadRequest
from app.services.archive import Archive
from app.services.callers import Caller, Right
from app.services.patients import patient_checks, series_corrections
from app.services.patients.correction_transaction import CorrectionTransaction
from app.services.patients.undo import undo_batch

Patient = tuple[str, str]
"""A Patient ID and its issuer."""

NewValues = Mapping[str, str | None]
"""New values by keyword, as DICOM writes them. None or an empty string empties the attribute."""


def correct_study(
    archive: Archive, caller: Caller, uid: str, new_values: NewValues, reason: str
) -> list[Correction]:
    """Correct one study. The patient's other studies stay as they are."""

    def work(transaction: CorrectionTransaction) -> None:
        transaction.correct_studies([uid], parse_values(new_values, Level.STUDY))

    return run_transaction(archive, caller, reason, work)


def correct_patient(
    archive: Archive, caller: Caller, patient: Patient, new_values: NewValues, reason: str
) -> list[Correction]:
    """Correct a patient: their studies, their orders, and what comes later with the old values."""

    def work(transaction: CorrectionTransaction) -> None:
        transaction.change_patient(
            CorrectionKind.CORRECT, patient, parse_values(new_values, Level.PATIENT)
        )

    return run_transaction(archive, caller, reason, work)


def correct_series(
    archive: Archive, caller: Caller, uid: str, new_values: NewValues, reason: str
) -> list[Correction]:
    """Correct the attributes of one series."""

    def work(transaction: CorrectionTransaction) -> None:
        series_corrections.correct(transaction, uid, parse_values(new_values, Level.SERIES))

    return run_transaction(archive, caller, reason, work)


def move_study(
    archive: Archive, caller: Caller, uid: str, to: Patient, reason: str
) -> list[Correction]:
    """Move a study to another patient. The study keeps its UID."""

    def work(transaction: CorrectionTransaction) -> None:
        transaction.relabel_studies(CorrectionKind.MOVE, [uid], transaction.identity_of(to))

    return run_transaction(archive, caller, reason, work)


def move_series(
    archive: Archive, caller: Caller, uid: str, to: str, reason: str
) -> list[Correction]:
    """Move a series into the study whose UID is `to`."""

    def work(transaction: CorrectionTransaction) -> None:
        series_corrections.move(transaction, [uid], to)

    return run_transaction(archive, caller, reason, work)


def split_study(
    archive: Archive,
    caller: Caller,
    uid: str,
    series: Sequence[str],
    to: Patient | None,
    new_values: NewValues,
    reason: str,
) -> list[Correction]:
    """Make a new study of some series. It may go to another patient, and take other values."""

    def work(transaction: CorrectionTransaction) -> None:
        values = parse_values(new_values, Level.STUDY) if new_values else {}
        series_corrections.refuse_whole_study(transaction, uid, series)
        new_uid = series_corrections.split(transaction, uid, series).study_uid
        if to:
            transaction.relabel_studies(CorrectionKind.MOVE, [new_uid], transaction.identity_of(to))
        if values:
            transaction.correct_studies([new_uid], values)

    return run_transaction(archive, caller, reason, work)


def merge_patients(
    archive: Archive, caller: Caller, source: Patient, into: Patient, reason: str
) -> list[Correction]:
    """Give one patient's studies, orders and dose to another, and retire the first one's ID."""
    if identity.Patient.from_text(*source) == identity.Patient.from_text(*into):
        raise BadRequest("A patient cannot be merged into themselves")

    def work(transaction: CorrectionTransaction) -> None:
        transaction.lock_patient(source)  # the source is locked, and reported missing, first
        transaction.change_patient(CorrectionKind.MERGE, source, transaction.identity_of(into))

    return run_transaction(archive, caller, reason, work)


def undo(archive: Archive, caller: Caller, correction_id: int) -> list[Correction]:
    """Undo a correction, along with all that were made in the same request."""

    def work(transaction: CorrectionTransaction) -> None:
        undo_batch(transaction, correction_id)

    return run_transaction(archive, caller, "", work)


def run_transaction(
    archive: Archive, caller: Caller, reason: str, work: Callable[[CorrectionTransaction], object]
) -> list[Correction]:
    """Do an administrator's `work` in one journaled transaction, and return its corrections."""
    caller.require(Right.ADMINISTER)
    if not reason.isprintable():
        raise BadRequest("The reason has to be one line of text")

    def write(connection: Connection) -> list[Correction]:
        indexer = Indexer(connection, str(caller))
        transaction = CorrectionTransaction(archive, caller, indexer, reason)
        work(transaction)
        patient_checks.finish_indexing(archive, indexer, caller)
        return transaction.corrections

    return archive.journal.write_decision(write)


def parse_values(new_values: NewValues, lowest: Level) -> Attributes:
    """Check new values against the standard, and return them as DICOM JSON.

    `lowest` is the level that is corrected. A study's values may include its patient's.
    """
    if not new_values:
        raise BadRequest("There are no attributes to correct")
    if lowest == Level.SERIES:
        correctable = index_values.correctable_series_tags()
    else:
        correctable = index_values.correctable_study_tags()
    for keyword, text in new_values.items():
        tag = tags.parse(keyword)
        if tag is None or tag not in correctable or attributes.level_of(tag) > lowest:
            raise BadRequest(
                f"{keyword} is not an attribute of a {lowest.name.lower()} that can be corrected"
            )
        try:
            user_input.validate(tag, text or "")
        except ValueError as error:
            vr = tags.dictionary_vr(tag)
            raise BadRequest(f"{keyword} is not a valid {vr}: {error}") from error
        if tag == tags.tag("Modality") and not text:
            raise BadRequest("Modality cannot be emptied, as every series has to have one")
    return index_values.as_attributes(new_values)
