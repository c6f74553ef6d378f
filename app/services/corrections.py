"""Correct a study's or a patient's attributes, move a study, merge patients, and undo any of it."""

import secrets
from collections.abc import Callable, Mapping
from typing import Literal

from app.catalog import summaries, upkeep
from app.catalog.database import Connection
from app.catalog.ledger import Ledger
from app.catalog.parents import Parent
from app.catalog.records import Target
from app.catalog.registers import CORRECTIONS, REVIEWS, Correction, now
from app.dicom import attributes, tags, typed
from app.dicom.attributes import Level
from app.dicom.identity import differences
from app.dicom.json_model import Attributes, attribute
from app.errors import BadRequest, InUse, NotFound
from app.services import audit, filing
from app.services.archive import Archive
from app.services.arrival import UID
from app.services.callers import Caller, Right

Patient = tuple[str, str]
"""A Patient ID and its issuer."""

_ABOUT_THE_DATA = ("Deidentification", "PatientIdentityRemoved")
_OF_THE_PERSON = [
    tag
    for tag in summaries.correctable()
    if attributes.level_of(tag) == Level.PATIENT
    and not tags.keyword(tag).startswith(_ABOUT_THE_DATA)
]


class Desk:
    """One transaction's corrections, which are undone together."""

    def __init__(self, archive: Archive, caller: Caller, ledger: Ledger, reason: str) -> None:
        self.ledger = ledger
        self.made: list[Correction] = []
        self.touched: set[str] = set()
        self._archive = archive
        self._caller = caller
        self._about = {"batch": secrets.token_hex(8), "user": caller.name, "reason": reason}

    def study(self, uid: str) -> Parent:
        study = self.ledger.parent(Level.STUDY, uid) if UID.fullmatch(uid) else None
        if study is None:
            raise NotFound(f"The archive has no study {uid}")
        self.touched.add(uid)
        return study

    def studies_of(self, patient: Patient) -> list[str]:
        found = upkeep.studies_of(self.ledger.connection, _key(patient))
        if not found:
            raise NotFound("No patient has this ID and issuer")
        return found

    def correct(self, uids: list[str], values: Attributes) -> None:
        for uid in uids:
            before = self.study(uid).shown
            key = summaries.patient_key(before | values)
            others = upkeep.established(self.ledger.connection, key, but=uid)
            if (
                key != summaries.patient_key(before)
                and uid == uids[0]
                and differences(before | values, others)
            ):
                raise InUse("That Patient ID is someone else's; move the study to them instead")
        self.apply("correct", uids, values)

    def identity_of(self, patient: Patient) -> Attributes:
        """Everything about the person, with an empty value for what is not known of them."""
        known = upkeep.established(self.ledger.connection, _key(patient), but="")
        shown = {key: each for study in reversed(known) for key, each in study.items()}
        shown = shown or self.study(self.studies_of(patient)[0]).shown
        blank = {f"{tag:08X}": attribute(tags.dictionary_vr(tag)) for tag in _OF_THE_PERSON}
        return {key: shown.get(key, empty) for key, empty in blank.items()}

    def apply(
        self, kind: Literal["correct", "move", "merge"], uids: list[str], values: Attributes
    ) -> None:
        connection = self.ledger.connection
        for study in map(self.study, uids):
            before = {
                key: study.attributes.get(key, attribute(each["vr"]))
                for key, each in values.items()
            }
            made = {"kind": kind, "study": study.study_uid, "life": study.life, **self._about}
            self.made.append(CORRECTIONS.add(connection, before=before, after=values, **made))
            self._amend(study, f"{kind} {self.made[-1].id}")
        for study in map(self.study, uids):
            self._review(study, values)

    def undo(self, correction_id: int) -> None:
        connection = self.ledger.connection
        named = CORRECTIONS.first(connection, id=correction_id)
        if named is None:
            raise NotFound(f"There is no correction {correction_id}")
        if not CORRECTIONS.update(
            connection, {"undone_at": now()}, batch=named.batch, undone_at=None
        ):
            raise InUse(f"Correction {correction_id} has been undone already")
        self.made = CORRECTIONS.find(connection, batch=named.batch)
        self.touched |= {each.study for each in self.made}
        studies = [s for each in self.made if (s := self.ledger.parent(Level.STUDY, each.study))]
        for study in studies:
            self._amend(study, f"undo {correction_id}")
        for study in studies:
            self._review(study, {})

    def _amend(self, study: Parent, detail: str) -> None:
        self.ledger.amend(study)
        self.ledger.announce("corrected", Target(study.study_uid))
        audit.write(self.ledger.connection, self._caller, audit.CORRECTED, study.study_uid, detail)

    def _review(self, study: Parent, values: Attributes) -> None:
        """Close the reviews that the correction has answered, and open any that it calls for."""
        connection, shown = self.ledger.connection, study.shown
        known = upkeep.established(connection, summaries.patient_key(shown), but=study.study_uid)
        for each in REVIEWS.find(connection, kind="patient", study=study.study_uid, state="open"):
            is_uniform = all(tags.key(keyword) in values for keyword in each.differences)
            if is_uniform if each.known_study == each.study else not differences(shown, known):
                closed = {
                    "state": "corrected",
                    "resolved_by": self._caller.name,
                    "resolved_at": now(),
                }
                REVIEWS.update(connection, closed, id=each.id)
        if not values:
            filing.screen_against_others(self._archive, self.ledger, study, shown)
        self.ledger.settle_hold(study)


def transact(
    archive: Archive, caller: Caller, reason: str, work: Callable[[Desk], object]
) -> list[Correction]:
    caller.require(Right.ADMINISTER)
    if not reason.isprintable():
        raise BadRequest("The reason has to be one line of text")

    def in_transaction(connection: Connection) -> Desk:
        desk = Desk(archive, caller, Ledger(connection, str(caller)), reason)
        work(desk)
        desk.ledger.finish()
        return desk

    return archive.journal.decide(in_transaction).made


def correct_study(
    archive: Archive, caller: Caller, uid: str, given: Mapping[str, str | None], reason: str
) -> list[Correction]:
    return transact(
        archive, caller, reason, lambda desk: desk.correct([uid], checked(given, Level.STUDY))
    )


def correct_patient(
    archive: Archive, caller: Caller, patient: Patient, given: Mapping[str, str | None], reason: str
) -> list[Correction]:
    return transact(
        archive,
        caller,
        reason,
        lambda desk: desk.correct(desk.studies_of(patient), checked(given, Level.PATIENT)),
    )


def move(archive: Archive, caller: Caller, uid: str, to: Patient, reason: str) -> list[Correction]:
    return transact(
        archive, caller, reason, lambda desk: desk.apply("move", [uid], desk.identity_of(to))
    )


def merge(
    archive: Archive, caller: Caller, source: Patient, into: Patient, reason: str
) -> list[Correction]:
    if _key(source) == _key(into):
        raise BadRequest("A patient cannot be merged into themselves")
    return transact(
        archive,
        caller,
        reason,
        lambda desk: desk.apply("merge", desk.studies_of(source), desk.identity_of(into)),
    )


def undo(archive: Archive, caller: Caller, correction_id: int) -> list[Correction]:
    return transact(archive, caller, "", lambda desk: desk.undo(correction_id))


def checked(given: Mapping[str, str | None], lowest: Level) -> Attributes:
    """Values by keyword, as DICOM writes them, held to the standard.

    None or nothing empties one.
    """
    if not given:
        raise BadRequest("There are no attributes to correct")
    for keyword, text in given.items():
        tag = tags.parse(keyword)
        if tag not in summaries.correctable() or attributes.level_of(tag or 0) > lowest:
            raise BadRequest(
                f"{keyword} is not an attribute of a {lowest.name.lower()} that can be corrected"
            )
        try:
            typed.validate(tag or 0, text or "")
        except ValueError as error:
            raise BadRequest(
                f"{keyword} is not a valid {tags.dictionary_vr(tag or 0)}: {error}"
            ) from error
    return summaries.as_attributes(given)


def _key(patient: Patient) -> str:
    named = dict(zip(("PatientID", "IssuerOfPatientID"), patient, strict=True))
    return summaries.patient_key(summaries.as_attributes(named))
