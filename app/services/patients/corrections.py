"""Correct a patient, a study or a series; move or split a study; merge patients; undo any of it."""

from collections.abc import Callable, Mapping, Sequence

from app.catalog import index_values
from app.catalog.database import Connection
from app.catalog.indexing.indexer import Ledger
from app.catalog.repositories.corrections import Correction
from app.dicom import attributes, identity, tags, typed_values
from app.dicom.attributes import Level
from app.dicom.json_model import Attributes
from app.errors import BadRequest
from app.services.archive import Archive
from app.services.callers import Caller, Right
from app.services.patients import correction_transaction, patient_checks, series_corrections
from app.services.patients import undo as patients_undo

Patient = tuple[str, str]
"""A Patient ID and its issuer."""

Given = Mapping[str, str | None]
"""Values by keyword, as DICOM writes them. None or nothing empties one."""


class Desk(correction_transaction.Desk):
    """One transaction's corrections, which can also undo earlier ones."""

    def undo(self, correction_id: int) -> None:
        patients_undo.undo(self, correction_id)


def transact(
    archive: Archive, caller: Caller, reason: str, work: Callable[[Desk], object]
) -> list[Correction]:
    caller.require(Right.ADMINISTER)
    if not reason.isprintable():
        raise BadRequest("The reason has to be one line of text")

    def in_transaction(connection: Connection) -> Desk:
        desk = Desk(archive, caller, Ledger(connection, str(caller)), reason)
        work(desk)
        patient_checks.conclude(archive, desk.ledger, caller)
        return desk

    return archive.journal.decide(in_transaction).made


def correct_study(
    archive: Archive, caller: Caller, uid: str, given: Given, reason: str
) -> list[Correction]:
    return transact(
        archive, caller, reason, lambda desk: desk.correct([uid], checked(given, Level.STUDY))
    )


def correct_patient(
    archive: Archive, caller: Caller, patient: Patient, given: Given, reason: str
) -> list[Correction]:
    def work(desk: Desk) -> None:
        desk.change_patient("correct", patient, checked(given, Level.PATIENT))

    return transact(archive, caller, reason, work)


def correct_series(
    archive: Archive, caller: Caller, uid: str, given: Given, reason: str
) -> list[Correction]:
    def work(desk: Desk) -> None:
        series_corrections.correct(desk, uid, checked(given, Level.SERIES))

    return transact(archive, caller, reason, work)


def move(archive: Archive, caller: Caller, uid: str, to: Patient, reason: str) -> list[Correction]:
    return transact(
        archive, caller, reason, lambda desk: desk.apply("move", [uid], desk.identity_of(to))
    )


def move_series(
    archive: Archive, caller: Caller, uid: str, to: str, reason: str
) -> list[Correction]:
    return transact(archive, caller, reason, lambda desk: series_corrections.move(desk, [uid], to))


def split(
    archive: Archive,
    caller: Caller,
    uid: str,
    series: Sequence[str],
    to: Patient | None,
    given: Given,
    reason: str,
) -> list[Correction]:
    """Make a new study of some series. It may go to another patient, and take other values."""

    def work(desk: Desk) -> None:
        values = checked(given, Level.STUDY) if given else {}
        series_corrections.refuse_whole_study(desk, uid, series)
        made = series_corrections.split(desk, uid, series).study_uid
        if to:
            desk.apply("move", [made], desk.identity_of(to))
        if values:
            desk.correct([made], values)

    return transact(archive, caller, reason, work)


def merge(
    archive: Archive, caller: Caller, source: Patient, into: Patient, reason: str
) -> list[Correction]:
    if identity.Patient.named(*source) == identity.Patient.named(*into):
        raise BadRequest("A patient cannot be merged into themselves")

    def work(desk: Desk) -> None:
        desk.patient(source)
        desk.change_patient("merge", source, desk.identity_of(into))

    return transact(archive, caller, reason, work)


def undo(archive: Archive, caller: Caller, correction_id: int) -> list[Correction]:
    return transact(archive, caller, "", lambda desk: desk.undo(correction_id))


def checked(given: Given, lowest: Level) -> Attributes:
    """The values, held to the standard. A study's may include its patient's."""
    if not given:
        raise BadRequest("There are no attributes to correct")
    is_series = lowest == Level.SERIES
    allowed = index_values.correctable_in_series() if is_series else index_values.correctable()
    for keyword, text in given.items():
        tag = tags.parse(keyword)
        if tag not in allowed or attributes.level_of(tag or 0) > lowest:
            raise BadRequest(
                f"{keyword} is not an attribute of a {lowest.name.lower()} that can be corrected"
            )
        try:
            typed_values.validate(tag or 0, text or "")
        except ValueError as error:
            raise BadRequest(
                f"{keyword} is not a valid {tags.dictionary_vr(tag or 0)}: {error}"
            ) from error
        if tag == tags.tag("Modality") and not text:
            raise BadRequest("Modality cannot be emptied, as every series has to have one")
    return index_values.as_attributes(given)
