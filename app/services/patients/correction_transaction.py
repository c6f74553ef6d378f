"""One transaction of corrections, with the rules that keep a study under the right patient."""

import secrets
from collections.abc import Collection

from app.catalog import patients, postgresql
from app.catalog.indexing.indexer import Indexer
from app.catalog.indexing.parents import Parent
from app.catalog.patients import PatientRecord
from app.catalog.records import Target
from app.catalog.repositories import doses
from app.catalog.repositories.base import now
from app.catalog.repositories.corrections import (
    CORRECTIONS,
    PATIENT_CHANGES,
    Correction,
    CorrectionKind,
)
from app.catalog.repositories.reviews import REVIEWS, Review, ReviewKind, ReviewState
from app.dicom import identity, tags
from app.dicom.attributes import Level
from app.dicom.identity import Patient, demographic_conflicts
from app.dicom.json_model import Attributes
from app.dicom.uids import UID
from app.errors import InUse, NotFound
from app.services import audit
from app.services.archive import Archive
from app.services.callers import Caller
from app.services.patients import relabelling, wrong_worklist_entries
from app.services.patients.relabelling import Author


class CorrectionTransaction:
    """Makes corrections in one catalog transaction. They form a batch, which is undone as a whole.

    Wherever a method takes a patient as a pair of strings, they are a Patient ID and its issuer.
    """

    def __init__(self, archive: Archive, caller: Caller, indexer: Indexer, reason: str) -> None:
        self.archive = archive
        self.caller = caller
        self.indexer = indexer
        self.connection = indexer.connection
        self.author = Author(caller, batch=secrets.token_hex(8), reason=reason)
        self.corrections: list[Correction] = []
        """The corrections that the caller is told of when the transaction has committed."""

    def lock_study(self, uid: str) -> Parent:
        """Lock a study until the transaction ends, and return it. The study has to exist."""
        study = self.indexer.parent(Level.STUDY, uid) if UID.fullmatch(uid) else None
        if study is None:
            raise NotFound(f"The archive has no study {uid}")
        return study

    def find_patient(self, id_and_issuer: tuple[str, str]) -> PatientRecord | None:
        """Lock a Patient ID and return its patient's record, or None if the ID is unknown.

        No study can come under the ID until the transaction ends. A retired ID is refused.
        """
        patient = Patient.from_text(*id_and_issuer)
        postgresql.lock_for_transaction(self.connection, [patient.key])
        record = patients.load_record(self.connection, patient)
        if record and record.studies:
            return record
        if patients.retirement_of(self.connection, patient):
            if record is None:
                present_id = patients.successor_of(self.connection, patient).id
                raise InUse(f"That Patient ID is retired, and the patient's is now {present_id}")
            patients.refuse_doubts(record.doubts)
        return record

    def lock_patient(self, id_and_issuer: tuple[str, str]) -> PatientRecord:
        """Lock a Patient ID and return its patient's record. The patient has to exist."""
        if record := self.find_patient(id_and_issuer):
            return record
        with_same_id = patients.patients_with_id(
            self.connection, Patient.from_text(*id_and_issuer).id
        )
        hint = ""
        if with_same_id:
            hint = f"; the ID is known with the issuer {with_same_id[0].issuer!r}"
        raise NotFound(f"No patient has this ID and issuer{hint}")

    def studies_of(self, patient: tuple[str, str]) -> list[str]:
        """Return the UIDs of a patient's studies, for a change that is to reach all of them.

        The change is refused if any study is in doubt, as it could relabel someone else's images.
        """
        record = self.lock_patient(patient)
        patients.refuse_doubts(record.doubts)
        patients.refuse_doubts(
            wrong_worklist_entries.list_open_reviews(self.connection, record.studies)
        )
        return record.studies

    def identity_of(self, patient: tuple[str, str]) -> Attributes:
        """Return all that identifies a patient, with an empty value for what is not known."""
        record = self.lock_patient(patient)
        if not record.spellings:
            patients.refuse_doubts(record.doubts)
        return record.attributes

    def correct_studies(self, uids: list[str], values: Attributes) -> None:
        """Correct some studies. A new Patient ID is refused if it is someone else's."""
        for uid in uids:
            study = self.lock_study(uid)
            demographics = self._check_new_id(study, values, is_first=study.study_uid == uids[0])
            self.relabel_studies(CorrectionKind.CORRECT, [uid], demographics | values)

    def relabel_studies(self, kind: CorrectionKind, uids: list[str], values: Attributes) -> None:
        """Give some studies new values, and close the QA items that the values answer."""
        for uid in uids:
            study = self.lock_study(uid)
            former_patient = study.patient
            if Patient.of(study.shown | values) != former_patient:
                self._refuse_if_partly_in_doubt(study)
            self.corrections.append(
                relabelling.add_correction(self.indexer, self.author, study, kind, values)
            )
            self._close_answered_reviews(study, values)
            if kind == CorrectionKind.CORRECT and study.patient != former_patient:
                relabelling.apply_missed_changes(self.indexer, study)

    def change_patient(
        self, kind: CorrectionKind, patient: tuple[str, str], values: Attributes
    ) -> None:
        """Correct or merge a patient: their studies, their orders, and whatever comes later."""
        uids = self.studies_of(patient)
        record = self.lock_patient(patient)
        successor = Patient.of(record.attributes | values)
        joined = None  # the patient who has the new ID already
        if successor != record.patient:
            joined = patients.load_record(self.connection, successor)

        if kind == CorrectionKind.MERGE:
            self.relabel_studies(kind, uids, values)
        else:
            if joined and demographic_conflicts(record.attributes | values, joined.spellings):
                raise InUse("That Patient ID is someone else's; merge the patients instead")
            self._refuse_retired_id(successor, record.patient)
            for uid in uids:
                study = self.lock_study(uid)
                demographics = _corrected_demographics(study) if joined else {}
                self.relabel_studies(kind, [study.study_uid], demographics | values)

        if successor.id:
            self._record_patient_change(
                kind, record, successor, values, is_merge=joined is not None
            )

    def refresh_patients(self, patient_ids: Collection[str]) -> None:
        """Carry patients' merges and corrections to their orders, and to dose with no study."""
        relabelling.refresh_orders(self.connection, patient_ids)
        for uid in doses.absent_studies_with_dose(self.connection, patient_ids):
            self.indexer.record_change("corrected", Target(uid))

    def _record_patient_change(
        self,
        kind: CorrectionKind,
        record: PatientRecord,
        successor: Patient,
        values: Attributes,
        is_merge: bool,
    ) -> None:
        """Keep a merge or a correction of a patient, for the studies and orders that come later."""
        generation = secrets.token_hex(8)
        PATIENT_CHANGES.add(
            self.connection,
            kind=CorrectionKind.MERGE if is_merge else CorrectionKind.CORRECT,
            life=generation,
            patient_id=record.patient.id,
            issuer=record.patient.issuer,
            successor_id=successor.id,
            successor_issuer=successor.issuer,
            before=record.attributes,
            spellings=record.spellings,
            after=values,
            **self.author.columns,
        )
        self.refresh_patients([record.patient.id])
        if self.corrections:
            return

        # The patient has no study, and there has to be a correction to list and to undo.
        correction = CORRECTIONS.add(
            self.connection,
            kind=kind,
            study="",
            life=generation,
            before=relabelling.replaced_values(record.attributes, values),
            after=values,
            peers=[],
            **self.author.columns,
        )
        self.corrections.append(correction)
        detail = f"{kind} {correction.id}"
        for patient_id in dict.fromkeys([record.patient.id, successor.id]):
            audit.write(
                self.connection, self.caller, audit.CORRECTED, None, detail, patient_id=patient_id
            )

    def _check_new_id(self, study: Parent, values: Attributes, is_first: bool) -> Attributes:
        """Refuse a new Patient ID that is someone else's. Return the values that must go with it.

        Of several studies that are corrected together, only the first is compared with the patient.
        """
        new_patient = Patient.of(study.shown | values)
        if new_patient == study.patient or not new_patient.id:
            return {}
        joined = self.find_patient(new_patient)
        if joined is None:
            return {}
        if is_first and demographic_conflicts(study.shown | values, joined.spellings):
            raise InUse("That Patient ID is someone else's; move the study to them instead")
        return _corrected_demographics(study)

    def _refuse_if_partly_in_doubt(self, study: Parent) -> None:
        """Refuse to give a study to another patient while some of its images are in doubt."""
        # Someone else's images in the study would go along with it.
        doubts = patients.doubts_about(self.connection, [study.study_uid])
        patients.refuse_doubts([review for review in doubts if review.is_within_study])
        # After a wrong worklist entry, the right patient's images are still to come under this UID.
        holds = wrong_worklist_entries.list_open_reviews(self.connection, [study.study_uid])
        patients.refuse_doubts(holds)

    def _refuse_retired_id(self, new: Patient, present: Patient) -> None:
        """Refuse to give a patient a retired ID, unless it is one of their own former IDs."""
        if new != present and new.id and patients.successor_of(self.connection, new) != present:
            self.find_patient(new)  # which raises for a retired ID

    def _close_answered_reviews(self, study: Parent, values: Attributes) -> None:
        """Close a study's QA items that a correction has answered, and leave the others open."""
        if not values.keys() & (identity.ID_KEYS | identity.DEMOGRAPHIC_KEYS):
            return
        uid = study.study_uid
        open_reviews = REVIEWS.find(
            self.connection, kind=ReviewKind.PATIENT, study=uid, state=ReviewState.OPEN
        )
        for review in open_reviews:
            other_studies = patients.established_studies(
                self.connection, study.patient.key, except_study=uid
            )
            if _is_answered(review, study, values, other_studies):
                resolution = {
                    "resolved_by": self.caller.name,
                    "resolved_at": now(),
                    "state": ReviewState.CORRECTED,
                    "batch": self.author.batch,
                }
                REVIEWS.update(self.connection, resolution, id=review.id)
        if open_reviews:
            self.indexer.update_hold(study)


def _is_answered(
    review: Review, study: Parent, values: Attributes, other_studies: list[Attributes]
) -> bool:
    """Tell whether the `values` that a study has just taken settle the doubt of a QA item."""
    if review.is_within_study:
        return all(tags.key(keyword) in values for keyword in review.differences)
    has_new_id = review.patient_id != study.patient.id or values.keys() >= identity.ID_KEYS
    if not has_new_id and not other_studies:
        return False
    return not demographic_conflicts(study.shown, other_studies)


def _corrected_demographics(study: Parent) -> Attributes:
    """Return a study's name, birth date and sex, as far as earlier corrections have set them.

    A correction that makes the study join a patient repeats these values. The study then still
    agrees with that patient if the earlier corrections are undone.
    """
    corrected_keys = {key for step in study.steps for key in step.values}
    return {
        key: study.shown.get(key, relabelling.empty_attribute(key))
        for key in sorted(identity.DEMOGRAPHIC_KEYS & corrected_keys)
    }
