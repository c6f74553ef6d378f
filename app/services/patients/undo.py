"""Undo a batch of corrections, and whatever has followed from it."""

from itertools import groupby
from operator import attrgetter

from app.catalog import index_values, patients, postgresql, stored_headers, study_lookups
from app.catalog.database import Connection
from app.catalog.indexing import amendment_steps
from app.catalog.indexing.parents import Parent
from app.catalog.repositories import deliveries
from app.catalog.repositories.base import now
from app.catalog.repositories.corrections import (
    CORRECTION_ROWS,
    CORRECTIONS,
    PATIENT_CHANGES,
    CorrectionKind,
    CorrectionRow,
    PatientChange,
)
from app.catalog.repositories.reviews import REVIEWS, Review, ReviewKind, ReviewState
from app.catalog.stored_headers import ServedVersion
from app.dicom import identity, tags
from app.dicom.attributes import Level
from app.dicom.header import Header
from app.dicom.identity import Patient, demographic_conflicts, demographics
from app.dicom.json_model import Attributes, attribute
from app.errors import InUse, NotFound
from app.services import audit
from app.services.patients import patient_checks, relabelling, series_corrections
from app.services.patients.correction_transaction import CorrectionTransaction

_TO_ANOTHER_PATIENT = (CorrectionKind.MOVE, CorrectionKind.MERGE)
"""The kinds of correction that give a study to another patient."""

_DERIVATION_SEQUENCES = (
    "OriginalAttributesSequence",
    "SourceImageSequence",
    "ReferencedSeriesSequence",
    "CurrentRequestedProcedureEvidenceSequence",
)
"""An instance with an item in any of these was copied or made from other instances."""


def undo_batch(transaction: CorrectionTransaction, correction_id: int) -> None:
    """Undo a correction and all the others of its batch."""
    connection = transaction.connection
    correction = CORRECTIONS.first(connection, id=correction_id)
    if correction is None:
        raise NotFound(f"There is no correction {correction_id}")
    batch = correction.batch
    patient_changes = PATIENT_CHANGES.find(connection, batch=batch)
    _lock_batch(connection, batch, patient_changes)
    corrections = CORRECTION_ROWS.find(connection, batch=batch, undone_at=None)
    if not corrections:
        raise InUse(f"Correction {correction_id} has been undone already")

    relabelled = _existing_studies(transaction, list(filter(_is_personal, corrections)))
    _refuse_studies_in_doubt(connection, relabelled)
    _refuse_if_series_joined(transaction, corrections)
    for study in relabelled:
        _refuse_if_corrected_since(connection, study, batch)
        amendment_steps.fill_in_patients(connection, study)

    detail = f"undo {correction_id}"
    patients_before_undo = {study.study_uid: study.patient for study in relabelled}
    _mark_undone(connection, batch, corrections)
    _restore_studies(transaction, corrections, detail)
    for change in patient_changes:
        _undo_patient_change(transaction, change, corrections, detail)
    _check_patients_again(transaction, corrections, patients_before_undo)
    _reopen_reviews(transaction, batch)
    transaction.corrections = CORRECTIONS.find(connection, batch=batch)


def _lock_batch(connection: Connection, batch: str, patient_changes: list[PatientChange]) -> None:
    """Lock a batch, and the patients whom it has merged or corrected."""
    patient_keys = []
    for change in patient_changes:
        patient_keys += [change.patient.key, change.successor.key]
    postgresql.lock_for_transaction(connection, [*patient_keys, f"batch {batch}"])


def _is_personal(correction: CorrectionRow) -> bool:
    """Tell whether a correction changes what a study says about the person."""
    return not correction.series and bool(correction.after.keys() & identity.PERSONAL_KEYS)


def _existing_studies(
    transaction: CorrectionTransaction, corrections: list[CorrectionRow]
) -> list[Parent]:
    """Lock and return the corrections' studies that the archive still has, in that generation."""
    generations = dict.fromkeys((correction.study, correction.life) for correction in corrections)
    studies = []
    for uid, generation in generations:
        study = transaction.indexer.parent(Level.STUDY, uid)
        if study and study.life == generation:
            studies.append(study)
    return studies


def _refuse_studies_in_doubt(connection: Connection, studies: list[Parent]) -> None:
    uids = [study.study_uid for study in studies]
    patients.refuse_doubts(patients.doubts_about(connection, uids))


def _refuse_if_series_joined(
    transaction: CorrectionTransaction, corrections: list[CorrectionRow]
) -> None:
    """Refuse an undo that would take along a series that has been put into a study since."""
    batch_series = {correction.series for correction in corrections}
    for correction in corrections:
        if correction.kind == CorrectionKind.SPLIT:
            shown_series = set(
                study_lookups.count_shown_by_series(transaction.connection, correction.study)
            )
            if shown_series - batch_series:
                raise InUse(
                    f"Study {correction.study} has other series by now; move this one back instead"
                )
        elif correction.kind in _TO_ANOTHER_PATIENT:
            _refuse_if_series_moved_in(transaction, correction)


def _refuse_if_series_moved_in(
    transaction: CorrectionTransaction, correction: CorrectionRow
) -> None:
    """Refuse to give a study back to its former patient with a series from another study in it."""
    connection = transaction.connection
    study_uid = correction.study
    moves = CORRECTION_ROWS.find(
        connection, kind=CorrectionKind.MOVE_SERIES, undone_at=None, study=study_uid
    )
    later_moves = [move for move in moves if move.id > correction.id]
    for move in later_moves:
        series = transaction.indexer.parent(Level.SERIES, move.series)
        came_from_study = CORRECTIONS.count(connection, series=move.series, source=study_uid) > 0
        if series and series.study_uid == study_uid and not came_from_study:
            raise InUse(
                f"Series {move.series} has joined the study since; undo correction "
                f"{move.id} or move the series on first"
            )


def _refuse_if_corrected_since(connection: Connection, study: Parent, batch: str) -> None:
    """Refuse an undo that would leave a study with two people's name, birth date and sex, mixed.

    A move or the answer to a QA item may have given the study to another person under the same ID.
    A later correction of that person's name would stay, beside the first person's birth date.
    """
    answered_reviews = REVIEWS.find(
        connection, batch=batch, kind=ReviewKind.PATIENT, study=study.study_uid
    )
    other_person_keys: set[str] = set()  # where the batch has put the other person's values
    for effect in amendment_steps.correction_effects(connection, study):
        demographic_keys = effect.values.keys() & identity.DEMOGRAPHIC_KEYS
        if effect.correction.batch == batch:
            before = effect.shown_before
            keeps_id = Patient.of(before | effect.values) == Patient.of(before)
            if keeps_id and (answered_reviews or effect.correction.kind == CorrectionKind.MOVE):
                other_person_keys.update(
                    map(tags.key, demographic_conflicts(before, [effect.values]))
                )
        elif demographic_keys:
            if other_person_keys - demographic_keys:
                raise InUse(
                    f"Study {study.study_uid} has been corrected as that person's since; "
                    f"undo correction {effect.correction.id} first"
                )
            other_person_keys = set()  # this correction has replaced them all


def _mark_undone(connection: Connection, batch: str, corrections: list[CorrectionRow]) -> None:
    """Mark a batch as undone, and note which peers have the values that no longer count."""
    for correction in corrections:
        columns = {
            "undone_at": now(),
            "peers": deliveries.recipients_of(connection, correction.study),
        }
        CORRECTIONS.update(connection, columns, id=correction.id)
    PATIENT_CHANGES.update(connection, {"undone_at": now()}, batch=batch)


def _restore_studies(
    transaction: CorrectionTransaction, corrections: list[CorrectionRow], detail: str
) -> None:
    """Show the studies without the undone corrections, and move their series back, last first."""
    value_corrections = [
        correction
        for correction in corrections
        if correction.kind not in series_corrections.MOVE_KINDS
    ]
    for study in _existing_studies(transaction, value_corrections):
        relabelling.refresh_study(transaction.indexer, transaction.caller, study, detail)
    for _, group in groupby(reversed(corrections), key=attrgetter("kind", "source", "study")):
        alike = list(group)
        if alike[0].kind in series_corrections.MOVE_KINDS:
            series_corrections.move_back(transaction, alike)
        elif _existing_studies(transaction, [each for each in alike if each.series]):
            transaction.indexer.rebuild_study(alike[0].study)  # for its list of modalities


def _undo_patient_change(
    transaction: CorrectionTransaction,
    change: PatientChange,
    corrections: list[CorrectionRow],
    detail: str,
) -> None:
    """Take a merge or a correction of a patient back from all else that it has reached."""
    connection = transaction.connection
    if change.kind == CorrectionKind.CORRECT:
        studies = _existing_studies(transaction, corrections)
        patient_studies = [study for study in studies if study.patient == change.patient]
        restored = patient_studies[0].shown if patient_studies else change.before
        _update_later_moves(transaction, change, restored, detail)

    patient_ids = {change.patient_id, change.successor_id}
    present_id = patients.successor_of(connection, change.successor).id
    transaction.refresh_patients({*patient_ids, present_id})

    if corrections[0].study == "":  # with no study, nothing has been audited yet
        for patient_id in sorted(patient_ids):
            audit.write(
                connection, transaction.caller, audit.CORRECTED, None, detail, patient_id=patient_id
            )


def _update_later_moves(
    transaction: CorrectionTransaction, change: PatientChange, restored: Attributes, detail: str
) -> None:
    """Put a patient's `restored` values into the moves and merges made to them since a correction.

    A study that was moved or merged to the patient took the corrected values as its own.
    """
    connection = transaction.connection
    later_merges = PATIENT_CHANGES.find(
        connection,
        kind=CorrectionKind.MERGE,
        since=change.at,
        undone_at=None,
        successor_id=change.successor_id,
        successor_issuer=change.successor_issuer,
    )
    for merge in later_merges:
        columns = {
            "successor_id": change.patient_id,
            "successor_issuer": change.issuer,
            "after": _without_change(merge.after, change, restored),
        }
        PATIENT_CHANGES.update(connection, columns, id=merge.id)

    later_moves = CORRECTION_ROWS.find(
        connection, kind=_TO_ANOTHER_PATIENT, since=change.at, undone_at=None
    )
    for move in later_moves:
        if Patient.of(move.after) != change.successor:
            continue
        values = _without_change(move.after, change, restored)
        if values == move.after:
            continue
        studies = _existing_studies(transaction, [move])
        _refuse_studies_in_doubt(connection, studies)
        CORRECTIONS.update(connection, {"after": values}, id=move.id)
        for study in studies:
            relabelling.refresh_study(transaction.indexer, transaction.caller, study, detail)


def _without_change(values: Attributes, change: PatientChange, restored: Attributes) -> Attributes:
    """Return `values` with the `restored` ones in place of those that a patient's correction set.

    If the correction gave the patient a new ID, all of the values are replaced.
    """
    has_new_id = change.successor != change.patient
    result = dict(values)
    for key, value in values.items():
        if has_new_id or value == change.after.get(key):
            result[key] = restored.get(key, attribute(value["vr"]))
    return result


def _check_patients_again(
    transaction: CorrectionTransaction,
    corrections: list[CorrectionRow],
    patients_before_undo: dict[str, Patient],
) -> None:
    """Compare each relabelled study with its patient's others, and open the QA items that are due.

    `patients_before_undo` has the patient of each such study, by the study's UID.
    """
    indexer = transaction.indexer
    studies = _existing_studies(
        transaction,
        [correction for correction in corrections if correction.study in patients_before_undo],
    )
    returned = {
        study.study_uid: study
        for study in studies
        if study.patient != patients_before_undo[study.study_uid]
    }
    for study in returned.values():
        relabelling.apply_missed_changes(indexer, study)

    moved_uids = {
        correction.study for correction in corrections if correction.kind in _TO_ANOTHER_PATIENT
    }
    patient_checks.check_each_against_others(transaction.archive, indexer, studies, returned)
    for study in studies:
        former_patient = patients_before_undo[study.study_uid]
        if study.study_uid in moved_uids and study.patient != former_patient:
            _question_new_series(transaction, study, former_patient)


def _question_new_series(
    transaction: CorrectionTransaction, study: Parent, former_patient: Patient
) -> None:
    """Open a QA item if a study has images that came under the patient whom it has just left.

    Those images may really be that patient's.
    """
    policy = transaction.archive.settings.patient_conflicts
    if policy == "off" or former_patient.id == study.patient.id:
        return
    if Patient.of(study.attributes).id == former_patient.id:
        return  # the study itself came under that ID, as when a move back is undone
    arrived = _find_series_sent_under(transaction, study, former_patient.id)
    if arrived is None:
        return
    REVIEWS.add(
        transaction.connection,
        kind=ReviewKind.PATIENT,
        state=ReviewState.OPEN,
        study=study.study_uid,
        life=study.life,
        patient_id=study.patient.id,
        arrived=demographics(arrived) | {"PatientID": former_patient.id},
        known=demographics(study.shown) | {"PatientID": study.patient.id},
        known_study=study.study_uid,
        differences=[*demographic_conflicts(arrived, [study.shown]), "PatientID"],
        holds=policy == "hold",
        cause="Some of its series came under the patient whom an undo has now taken it from",
    )
    transaction.indexer.update_hold(study)


def _find_series_sent_under(
    transaction: CorrectionTransaction, study: Parent, patient_id: str
) -> Attributes | None:
    """Return the first header of a study's first series of new images that came under an ID.

    A series that was moved in does not count, nor what a workstation has made from other images.
    """

    def header_of(served: ServedVersion) -> Header:
        attributes = stored_headers.header_of(transaction.connection, served.id, served.version)
        return Header(attributes or {})

    versions_by_series = stored_headers.versions_by_series(transaction.connection, study.id)
    for series_uid, versions in versions_by_series.items():
        # Instances that have the same digest came under the same ID.
        distinct = {served.parents_digest or served.id: served for served in versions}.values()
        if any(Patient.of(header_of(served).attributes).id != patient_id for served in distinct):
            continue
        if transaction.indexer.placement_of(series_uid):
            continue
        if not all(_is_derived(header_of(served)) for served in versions):
            return header_of(versions[0]).attributes
    return None


def _is_derived(header: Header) -> bool:
    """Tell whether an instance is made from others, as a report or a reformat is."""
    return (
        any(header.items(keyword) for keyword in _DERIVATION_SEQUENCES)
        or "Rows" not in header
        or header.text("ImageType").upper().startswith("DERIVED")
    )


def _reopen_reviews(transaction: CorrectionTransaction, batch: str) -> None:
    """Open a copy of each QA item that the batch had answered, if its question stands again."""
    connection = transaction.connection
    for review in REVIEWS.find(connection, batch=batch, kind=ReviewKind.PATIENT):
        study = transaction.indexer.parent(Level.STUDY, review.study)
        generation = REVIEWS.column(connection, "life", id=review.id)
        if study and study.life == generation and _is_unanswered(connection, review, study):
            columns = dict(vars(review))
            for name in ("id", "at", "resolved_by", "resolved_at"):
                del columns[name]
            columns.update(state=ReviewState.OPEN, patient_id=study.patient.id, life=generation)
            REVIEWS.add(connection, **columns)
            transaction.indexer.update_hold(study)


def _is_unanswered(connection: Connection, review: Review, study: Parent) -> bool:
    """Tell whether a resolved QA item's question stands again, and no other item asks it."""
    if patients.doubts_about(connection, [review.study]):
        return False
    if review.is_within_study:
        return True
    if demographic_conflicts(study.shown, [index_values.as_attributes(review.arrived)]):
        return False  # the study is not as it came
    # If the patient has other studies, this one has just been compared with them.
    return not patients.established_studies(
        connection, study.patient.key, except_study=review.study
    )
