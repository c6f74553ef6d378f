"""Do the part of an upgrade that needs the stored headers, and so is no Alembic revision.

Each step finds its own work, so any number of processes may run them any number of times.
"""

import logging
import secrets
import time
from functools import partial

from app.catalog import generations, locator, stored_headers
from app.catalog.database import Connection
from app.catalog.indexing import amendment_steps, search_keys
from app.catalog.indexing.amendment_steps import CorrectionEffect
from app.catalog.indexing.indexer import Indexer
from app.catalog.journal import drafts
from app.catalog.records import StoredInstance
from app.catalog.repositories import marks
from app.catalog.repositories.corrections import CORRECTION_ROWS, PATIENT_CHANGES, CorrectionKind
from app.catalog.repositories.rejections import REJECTIONS
from app.dicom import identity
from app.dicom.attributes import Level
from app.dicom.identity import Patient
from app.dicom.rejection_notes import KEY_OBJECT
from app.errors import Unavailable
from app.services.archive import Archive
from app.services.callers import Caller
from app.services.patients import rejection_notes, relabelling

log = logging.getLogger(__name__)

_DUE_MARK = "upgrade to patients"
"""The mark that a migration sets to ask for these steps. It is 0 once they are done."""

# In seconds.
_FILLING_TIME_AT_START = 2
_PAUSE_BETWEEN_BATCHES = 0.02
_OUTAGE_PAUSE = 5


def finish_if_due(archive: Archive) -> None:
    """Run the steps of the upgrade, if a migration has asked for them."""
    if _is_due(archive):
        finish(archive)
    else:
        _begin_filling_in(archive)


def finish(archive: Archive) -> None:
    """Act on the first release's rejection notes, and tie its corrections to their patients.

    Then begin to fill in the search keys that it did not index. A recovery runs this too, as its
    catalog or its journal may be older than the archive.
    """
    is_upgrade = _is_due(archive)
    with archive.catalog.read() as connection:
        notes = _unapplied_rejection_notes(connection)
        study_uids = _studies_with_legacy_corrections(connection)
        has_patient_changes = bool(PATIENT_CHANGES.find(connection))
    for note in notes:
        archive.catalog.write(partial(_apply_rejection_note, archive, note, is_upgrade))
    if study_uids:
        archive.catalog.write(partial(_upgrade_corrections, study_uids))
    if has_patient_changes:
        # The orders may be from a backup that is older than a merge, or than its undoing.
        archive.catalog.write(_refresh_orders)
    if is_upgrade:
        archive.catalog.write(partial(marks.set_mark, name=_DUE_MARK, value=0))
    _begin_filling_in(archive)


def keep_filling_in(archive: Archive) -> None:
    """Fill in the search keys that the start has left, as the server runs. Return at the end."""
    while True:
        try:
            for _ in search_keys.fill_in(archive.catalog):
                time.sleep(_PAUSE_BETWEEN_BATCHES)  # so that a store gets the write lock
            return
        except Unavailable as error:
            log.error("The upgrade of the search keys is held up: %s", error)
            time.sleep(_OUTAGE_PAUSE)


def _begin_filling_in(archive: Archive) -> None:
    """Fill in the search keys for a short while, which is enough for a small archive."""
    deadline = time.monotonic() + _FILLING_TIME_AT_START
    for _ in search_keys.fill_in(archive.catalog):
        if time.monotonic() >= deadline:
            log.info("The server will index the remaining series' stations and physicians")
            return


def _is_due(archive: Archive) -> bool:
    with archive.catalog.read() as connection:
        return bool(marks.get_mark(connection, _DUE_MARK))


def _unapplied_rejection_notes(connection: Connection) -> list[StoredInstance]:
    """Return the stored rejection notes for which the catalog has no rejection."""
    return [
        instance
        for instance in locator.instances_of_sop_class(connection, KEY_OBJECT)
        if not REJECTIONS.count(connection, note=instance.uid)
        and rejection_notes.read_note(stored_headers.index_entry_of(connection, instance))
    ]


def _studies_with_legacy_corrections(connection: Connection) -> list[str]:
    """Return the UIDs of the studies that are held, and have a correction that names no patient."""
    corrections = CORRECTION_ROWS.find(connection, patient=None, series=None)
    uids = dict.fromkeys(correction.study for correction in corrections)
    return [uid for uid in uids if generations.generation_of(connection, uid)]


def _apply_rejection_note(
    archive: Archive, note: StoredInstance, is_upgrade: bool, connection: Connection
) -> None:
    drafts.mark_as_recovery(connection, is_replay=False)
    indexer = Indexer(connection, "upgrade")
    caller = Caller("upgrade", protocol="job")
    if indexer.parent(Level.STUDY, note.target.study):
        is_legacy = is_upgrade or rejection_notes.is_from_first_release(note.file.key)
        entry = stored_headers.index_entry_of(connection, note)
        rejection_notes.record_if_note(archive, indexer, caller, entry, is_legacy)
    indexer.finish()


def _upgrade_corrections(study_uids: list[str], connection: Connection) -> None:
    """Tie the first release's corrections to their patients, and retire the IDs that it merged."""
    drafts.mark_as_recovery(connection, is_replay=False)
    indexer = Indexer(connection, "upgrade")
    merges: list[CorrectionEffect] = []
    for uid in study_uids:
        study = indexer.parent(Level.STUDY, uid)
        if not study:
            continue
        for effect in amendment_steps.correction_effects(connection, study):
            if effect.correction.kind == CorrectionKind.MERGE and not effect.correction.patient:
                merges.append(effect)
        amendment_steps.fill_in_patients(connection, study)
        indexer.apply_corrections(study)
    # A batch's last row is of its oldest study. A later study may have been a stranger's.
    merges.sort(key=lambda merge: merge.correction.id)
    last_of_batch = {merge.correction.batch: merge for merge in merges}
    for batch, merge in last_of_batch.items():
        if merge.values and not PATIENT_CHANGES.count(connection, batch=batch):
            _retire_patient_id(connection, merge)
    indexer.finish(in_full=True)
    _refresh_orders(connection)


def _retire_patient_id(connection: Connection, merge: CorrectionEffect) -> None:
    """Record a merge of the first release as a change to the patient whose ID it retired."""
    correction = merge.correction
    before = merge.shown_before
    patient = Patient.of(before)
    successor = Patient.of(correction.after)
    if not patient.id or patient == successor:
        return
    PATIENT_CHANGES.add(
        connection,
        at=correction.at,
        batch=correction.batch,
        user=correction.user,
        reason=correction.reason,
        after=correction.after,
        kind=CorrectionKind.MERGE,
        life=secrets.token_hex(8),
        patient_id=patient.id,
        issuer=patient.issuer,
        successor_id=successor.id,
        successor_issuer=successor.issuer,
        before={key: before[key] for key in before.keys() & identity.PATIENT_LEVEL_KEYS},
        spellings=[{key: before[key] for key in before.keys() & identity.DEMOGRAPHIC_KEYS}],
    )


def _refresh_orders(connection: Connection) -> None:
    for change in PATIENT_CHANGES.find(connection):
        relabelling.refresh_orders(connection, {change.patient_id, change.successor_id})
