"""One transaction of corrections, with the rules that keep a study under the right patient."""

import secrets
from collections.abc import Collection

from app.catalog import maintenance, patients, postgresql
from app.catalog.indexing.indexer import Ledger
from app.catalog.indexing.parents import Parent
from app.catalog.patients import Record
from app.catalog.records import Target
from app.catalog.repositories import doses
from app.catalog.repositories.base import now
from app.catalog.repositories.corrections import (
    CORRECTIONS,
    PATIENT_CHANGES,
    Correction,
    CorrectionKind,
)
from app.catalog.repositories.reviews import REVIEWS
from app.dicom import identity, tags
from app.dicom.attributes import Level
from app.dicom.identity import Patient, differences
from app.dicom.json_model import Attributes, attribute
from app.dicom.uids import UID
from app.errors import InUse, NotFound
from app.services import audit
from app.services.archive import Archive
from app.services.callers import Caller
from app.services.patients import relabelling, wrong_worklist_entries
from app.services.patients.relabelling import Author


class Desk:
    """One transaction's corrections, which are undone together."""

    def __init__(self, archive: Archive, caller: Caller, ledger: Ledger, reason: str) -> None:
        self.archive = archive
        self.caller = caller
        self.ledger = ledger
        self.connection = ledger.connection
        self.author = Author(caller, secrets.token_hex(8), reason)
        self.made: list[Correction] = []
        self.touched: set[str] = set()

    def study(self, uid: str) -> Parent:
        study = self.ledger.parent(Level.STUDY, uid) if UID.fullmatch(uid) else None
        if study is None:
            raise NotFound(f"The archive has no study {uid}")
        self.touched.add(uid)
        return study

    def find_patient(self, named: tuple[str, str]) -> Record | None:
        """No study can come under the ID until the transaction ends. A retired ID is refused."""
        patient = Patient.named(*named)
        postgresql.take_turns(self.connection, [patient.key])
        found = patients.record(self.connection, patient)
        if not (found and found.studies) and patients.retirement(self.connection, patient):
            patients.refuse_doubts(found.doubts if found else [])
            if found is None:
                present = patients.successor(self.connection, patient).id
                raise InUse(f"That Patient ID is retired, and the patient's is now {present}")
        return found

    def patient(self, named: tuple[str, str]) -> Record:
        if found := self.find_patient(named):
            return found
        others = patients.with_id(self.connection, Patient.named(*named).id)
        hint = f"; the ID is known with the issuer {others[0].issuer!r}" if others else ""
        raise NotFound(f"No patient has this ID and issuer{hint}")

    def studies_of(self, patient: tuple[str, str]) -> list[str]:
        """For what is done to all of them, which none that is in doubt may be caught up in."""
        found = self.patient(patient)
        patients.refuse_doubts(found.doubts)
        patients.refuse_doubts(wrong_worklist_entries.open_items(self.connection, found.studies))
        return found.studies

    def identity_of(self, patient: tuple[str, str]) -> Attributes:
        """Everything about the person, with an empty value for what is not known of them."""
        found = self.patient(patient)
        if not found.spellings:
            patients.refuse_doubts(found.doubts)
        return found.attributes

    def correct(self, uids: list[str], values: Attributes) -> None:
        for uid in uids:
            study = self.study(uid)
            self.apply("correct", [uid], self._if_it_may_join(study, values, uids) | values)

    def apply(self, kind: CorrectionKind, uids: list[str], values: Attributes) -> None:
        for study in map(self.study, uids):
            former = study.patient
            if Patient.of(study.shown | values) != former:  # or a stranger in it would go along
                doubts = patients.doubts_about(self.connection, [study.study_uid])
                patients.refuse_doubts([each for each in doubts if each.is_within_study])
                # The right patient's images are still to come, under this study's UID.
                patients.refuse_doubts(
                    wrong_worklist_entries.open_items(self.connection, [study.study_uid])
                )
            self.made.append(relabelling.correct(self.ledger, self.author, study, kind, values))
            self._close_answered(study, values)
            if kind == "correct" and study.patient != former:
                relabelling.catch_up(self.ledger, study)

    def change_patient(
        self, kind: CorrectionKind, named: tuple[str, str], values: Attributes
    ) -> None:
        """Correct or merge a patient: their studies, their orders, and whatever comes later."""
        uids, before = self.studies_of(named), self.patient(named)
        after = Patient.of(before.attributes | values)
        joined = patients.record(self.connection, after) if after != before.patient else None
        if kind == "merge":
            self.apply(kind, uids, values)
        else:
            if joined and differences(before.attributes | values, joined.spellings):
                raise InUse("That Patient ID is someone else's; merge the patients instead")
            self._refuse_retired(after, before.patient)
            for study in map(self.study, uids):
                self.apply(kind, [study.study_uid], self._pinned(study, joined) | values)
        if after.id:
            self._record_change(kind, before, after, values, is_merge=joined is not None)

    def refresh_patients(self, patient_ids: Collection[str]) -> None:
        """Bring what is not a study into line with the patients' merges and corrections."""
        relabelling.refresh_orders(self.connection, patient_ids)
        for uid in doses.without_study(self.connection, patient_ids):
            self.ledger.announce("corrected", Target(uid))

    def _record_change(
        self,
        kind: CorrectionKind,
        before: Record,
        after: Patient,
        values: Attributes,
        is_merge: bool,
    ) -> None:
        connection, life = self.connection, secrets.token_hex(8)
        PATIENT_CHANGES.add(
            connection,
            kind="merge" if is_merge else "correct",
            life=life,
            patient_id=before.patient.id,
            issuer=before.patient.issuer,
            successor_id=after.id,
            successor_issuer=after.issuer,
            before=before.attributes,
            spellings=before.spellings,
            after=values,
            **self.author.columns,
        )
        self.refresh_patients([before.patient.id])
        if not self.made:  # there has to be something to list, and to undo
            own = {key: before.attributes.get(key, attribute(v["vr"])) for key, v in values.items()}
            row = {"kind": kind, "study": "", "life": life, "before": own, "after": values}
            self.made.append(CORRECTIONS.add(connection, peers=[], **row, **self.author.columns))
            for patient_id in dict.fromkeys([before.patient.id, after.id]):
                detail = f"{kind} {self.made[0].id}"
                audit.write(
                    connection, self.caller, audit.CORRECTED, None, detail, patient_id=patient_id
                )

    def _if_it_may_join(self, study: Parent, values: Attributes, along: list[str]) -> Attributes:
        """Refuse a new ID that is someone else's. Gives the values that have to go with it."""
        to = Patient.of(study.shown | values)
        if to == study.patient or not to.id:
            return {}
        joined = self.find_patient(to)
        is_first = study.study_uid == along[0]
        if joined and is_first and differences(study.shown | values, joined.spellings):
            raise InUse("That Patient ID is someone else's; move the study to them instead")
        return self._pinned(study, joined)

    def _pinned(self, study: Parent, joined: Record | None) -> Attributes:
        """Corrected demographics that let a study join a patient stay, if that is undone."""
        corrected = {key for step in study.steps for key in step.values} if joined else set()
        return {
            key: study.shown.get(key, attribute(tags.dictionary_vr(int(key, 16))))
            for key in sorted(identity.DEMOGRAPHIC_KEYS & corrected)
        }

    def _refuse_retired(self, to: Patient, own: Patient) -> None:
        """A patient may be given their own former ID back, and nobody else's."""
        if to != own and to.id and patients.successor(self.connection, to) != own:
            self.find_patient(to)

    def _close_answered(self, study: Parent, values: Attributes) -> None:
        """Close the QA items that a correction has answered. Any other leaves them as they are."""
        connection, uid = self.connection, study.study_uid
        if not values.keys() & (identity.ID_KEYS | identity.DEMOGRAPHIC_KEYS):
            return
        known = maintenance.established(connection, study.patient.key, but=uid)
        for each in REVIEWS.find(connection, kind="patient", study=uid, state="open"):
            if each.is_within_study:
                is_answered = all(tags.key(keyword) in values for keyword in each.differences)
            else:
                has_left = each.patient_id != study.patient.id or values.keys() >= identity.ID_KEYS
                is_answered = bool(has_left or known) and not differences(study.shown, known)
            if is_answered:
                closed = {"resolved_by": self.caller.name, "resolved_at": now()}
                closed |= {"state": "corrected", "batch": self.author.batch}
                REVIEWS.update(connection, closed, id=each.id)
        self.ledger.settle_hold(study)
