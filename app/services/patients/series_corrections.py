"""Correct a series, move it to another study, or split it off. Its files stay as they are."""

import secrets
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from pydicom.uid import generate_uid

from app import file_keys
from app.catalog import index_values, patients, study_lookups
from app.catalog.database import Connection
from app.catalog.indexing import amendment_steps
from app.catalog.indexing.parents import Parent
from app.catalog.records import Target
from app.catalog.repositories import deliveries
from app.catalog.repositories.base import now
from app.catalog.repositories.corrections import (
    CORRECTION_ROWS,
    CORRECTIONS,
    CorrectionKind,
    CorrectionRow,
)
from app.catalog.repositories.orders import STEPS
from app.catalog.repositories.reviews import REVIEWS, ReviewState
from app.dicom.attributes import Level
from app.dicom.header import Header
from app.dicom.json_model import Attributes, by_keyword
from app.dicom.uids import UID
from app.errors import BadRequest, InUse, NotFound
from app.services import audit
from app.services.patients import faulty_images, patient_checks, relabelling
from app.services.patients.correction_transaction import CorrectionTransaction

MOVE_KINDS = (CorrectionKind.MOVE_SERIES, CorrectionKind.SPLIT)
"""The kinds of correction that put a series into another study."""


class _LockedSeries(NamedTuple):
    series: Parent
    study: Parent


def correct(transaction: CorrectionTransaction, uid: str, values: Attributes) -> None:
    """Give a series new values."""
    series, study = _lock_series(transaction, uid)
    correction = CORRECTIONS.add(
        transaction.connection,
        kind=CorrectionKind.CORRECT,
        study=study.study_uid,
        life=study.life,
        series=uid,
        before=relabelling.replaced_values(series.attributes, values),
        after=values,
        peers=deliveries.recipients_of(transaction.connection, study.study_uid),
        **transaction.author.columns,
    )
    transaction.corrections.append(correction)
    detail = f"correct {correction.id}, of series {uid}"
    relabelling.refresh_study(transaction.indexer, transaction.caller, study, detail)
    transaction.indexer.rebuild_study(study.study_uid)  # for its list of modalities


def move(transaction: CorrectionTransaction, uids: Sequence[str], to: str) -> None:
    """Move some series into the study whose UID is `to`. Neither study may be in doubt."""
    destination = transaction.lock_study(to)
    series_by_source: dict[str, list[str]] = defaultdict(list)
    for uid in uids:
        source = _lock_series(transaction, uid).study
        if source is destination:
            raise BadRequest(f"Series {uid} is in study {to} already")
        series_by_source[source.study_uid].append(uid)
    for source_uid, series_uids in series_by_source.items():
        patients.refuse_doubts(patients.doubts_about(transaction.connection, [source_uid, to]))
        source = transaction.lock_study(source_uid)
        _record_moves(transaction, CorrectionKind.MOVE_SERIES, series_uids, source, destination)


def refuse_whole_study(
    transaction: CorrectionTransaction, study_uid: str, series_uids: Sequence[str]
) -> None:
    """Refuse a split that would leave the study with no series to show."""
    transaction.lock_study(study_uid)
    shown_series = set(study_lookups.count_shown_by_series(transaction.connection, study_uid))
    if shown_series and shown_series <= set(series_uids):
        raise BadRequest("A split has to leave a series behind; move or correct the study instead")


def split(transaction: CorrectionTransaction, study_uid: str, series_uids: Sequence[str]) -> Parent:
    """Move some of a study's series into a new study, and return that.

    The new study has the old one's values, and copies of its corrections. A copy is in the batch of
    its original, so the two are undone together.
    """
    connection = transaction.connection
    source = transaction.lock_study(study_uid)
    patients.refuse_doubts(patients.doubts_about(connection, [study_uid]))
    for series_uid in series_uids:
        if _lock_series(transaction, series_uid).study is not source:
            raise NotFound(f"Study {study_uid} has no series {series_uid}")

    new_uid = str(generate_uid(prefix=None))
    values = index_values.without_computed(source.attributes) | by_keyword(StudyInstanceUID=new_uid)
    new_study = _create_study(transaction, new_uid, secrets.token_hex(8), values)
    _copy_corrections(connection, source, new_study)
    transaction.indexer.apply_corrections(new_study)
    _record_moves(transaction, CorrectionKind.SPLIT, series_uids, source, new_study)
    return new_study


def move_back(transaction: CorrectionTransaction, corrections: Sequence[CorrectionRow]) -> None:
    """Undo the moves of some series from one study to another. A study left empty comes back."""
    connection = transaction.connection
    indexer = transaction.indexer
    details = {}
    for correction in corrections:
        present_study = _lock_moved_series(transaction, correction).study
        details[correction.series or ""] = f"undo {correction.id}"
    source_uid = correction.source or ""
    patients.refuse_doubts(patients.doubts_about(connection, [present_study.study_uid, source_uid]))

    source = indexer.parent(Level.STUDY, correction.source)
    was_gone = source is None
    if source is None:
        generation = correction.source_life or ""
        source = _create_study(transaction, source_uid, generation, correction.before)
    elif source.life != correction.source_life:
        raise InUse(f"Study {source_uid} has been sent anew since; move the series there instead")
    indexer.apply_corrections(source)
    _relocate(transaction, details, present_study, source)
    if was_gone:
        patient_checks.check_new_study(transaction.archive, indexer, source)


def _lock_moved_series(
    transaction: CorrectionTransaction, correction: CorrectionRow
) -> _LockedSeries:
    """Lock the series that a correction has moved, which has to be where that put it."""
    uid = correction.series or ""
    later_moves = CORRECTION_ROWS.find(
        transaction.connection, after=correction.id, series=uid, kind=MOVE_KINDS, undone_at=None
    )
    if later_moves:
        raise InUse(f"Series {uid} has moved on since; undo correction {later_moves[-1].id} first")
    if not transaction.indexer.parent(Level.SERIES, uid):
        raise InUse(f"Series {uid} has been deleted; restore it first")
    return _lock_series(transaction, uid)


def _lock_series(transaction: CorrectionTransaction, uid: str) -> _LockedSeries:
    """Lock the study that a series is in, and return both. The series has to exist."""
    series = transaction.indexer.parent(Level.SERIES, uid) if UID.fullmatch(uid) else None
    if series is None:
        raise NotFound(f"The archive has no series {uid}")
    study = transaction.lock_study(series.study_uid)
    return _LockedSeries(transaction.indexer.reload_series(uid, study), study)


def _create_study(
    transaction: CorrectionTransaction, uid: str, generation: str, values: Attributes
) -> Parent:
    """Add a study that has no series yet."""
    return transaction.indexer.create(
        Level.STUDY, Target(uid), values, id=file_keys.new_arrival(), life=generation, held=False
    )


def _copy_corrections(connection: Connection, source: Parent, new_study: Parent) -> None:
    """Give a new study a copy of each correction that is in force in the source."""
    for effect in amendment_steps.correction_effects(connection, source):
        if effect.values:
            columns = dict(vars(effect.correction))
            del columns["id"]
            columns.update(study=new_study.study_uid, life=new_study.life, peers=[])
            CORRECTIONS.add(connection, **columns)


def _record_moves(
    transaction: CorrectionTransaction,
    kind: CorrectionKind,
    uids: Sequence[str],
    source: Parent,
    destination: Parent,
) -> None:
    """Record the move of each series as a correction, and carry them out."""
    details = {}
    for uid in dict.fromkeys(uids):
        correction = CORRECTIONS.add(
            transaction.connection,
            kind=kind,
            study=destination.study_uid,
            life=destination.life,
            series=uid,
            source=source.study_uid,
            source_life=source.life,
            before=index_values.without_computed(source.attributes),
            after=index_values.without_computed(destination.shown),
            peers=deliveries.recipients_of(transaction.connection, source.study_uid),
            **transaction.author.columns,
        )
        transaction.corrections.append(correction)
        details[uid] = f"{kind} {correction.id}"
    _relocate(transaction, details, source, destination)


def _relocate(
    transaction: CorrectionTransaction,
    details: Mapping[str, str],
    source: Parent,
    destination: Parent,
) -> None:
    """Put some series into another study, with their deliveries, performed steps and verdicts.

    `details` has what the audit trail is to say of each series, by its UID.
    """
    connection = transaction.connection
    indexer = transaction.indexer
    for uid, detail in details.items():
        for study_uid, verb in ((source.study_uid, "left"), (destination.study_uid, "joined")):
            study_detail = f"{detail}: series {uid} has {verb} it"
            audit.write(connection, transaction.caller, audit.CORRECTED, study_uid, study_detail)
            indexer.record_change("corrected", Target(study_uid, uid))
    indexer.move_series(details, destination)
    for peer in deliveries.recipients_of(connection, source.study_uid):
        deliveries.add(connection, destination.study_uid, peer)
    _move_performed_steps(connection, source.study_uid, destination.study_uid)
    faulty_images.follow_series(indexer, details, source.study_uid, destination)

    # A study that is left empty has gone, and so have the questions about it.
    if indexer.parent(Level.STUDY, source.study_uid) is None:
        resolution = {
            "state": ReviewState.CORRECTED,
            "resolved_by": transaction.caller.name,
            "resolved_at": now(),
        }
        REVIEWS.update(
            connection, resolution, study=source.study_uid, life=source.life, state=ReviewState.OPEN
        )


def _move_performed_steps(connection: Connection, source_uid: str, destination_uid: str) -> None:
    """Move each step whose series have all gone to the destination, so that its dose follows."""
    steps = STEPS.find(connection, study=source_uid)
    if not steps:
        return
    destination_series = study_lookups.series_of(connection, destination_uid)
    for step in steps:
        items = Header(step.attributes).items("PerformedSeriesSequence")
        performed_series = {item.text("SeriesInstanceUID") for item in items}
        if performed_series and performed_series <= destination_series:
            STEPS.update(connection, {"study": destination_uid}, id=step.id)
