"""The part of an upgrade that needs the stored headers, and so is no Alembic revision.

Each step finds its own work, so any number of processes may run them any number of times.
"""

import secrets
from functools import partial

from app.catalog import locator, maintenance
from app.catalog.database import Connection
from app.catalog.indexing import amendment_steps
from app.catalog.indexing.amendment_steps import Effect
from app.catalog.indexing.indexer import Ledger
from app.catalog.journal import drafts
from app.catalog.records import StoredInstance
from app.catalog.repositories import marks
from app.catalog.repositories.corrections import CORRECTION_ROWS, PATIENT_CHANGES
from app.catalog.repositories.rejections import REJECTIONS
from app.dicom import identity
from app.dicom.attributes import Level
from app.dicom.identity import Patient
from app.dicom.rejection_notes import KEY_OBJECT
from app.services.archive import Archive
from app.services.callers import Caller
from app.services.patients import rejection_notes, relabelling

_MARK = "upgrade to patients"


def finish_if_due(archive: Archive) -> None:
    if _is_due(archive):
        finish(archive)


def finish(archive: Archive) -> None:
    """A recovery runs this too, as its catalog or its journal may be older than the archive."""
    is_upgrade = _is_due(archive)
    with archive.catalog.read() as connection:
        notes = [
            each
            for each in locator.of_class(connection, KEY_OBJECT)
            if not REJECTIONS.count(connection, note=each.uid)
            and rejection_notes.note_in(maintenance.entry_of(connection, each))
        ]
        old = CORRECTION_ROWS.find(connection, patient=None, series=None)
        uids = [
            uid
            for uid in dict.fromkeys(e.study for e in old)
            if maintenance.life_of(connection, uid)
        ]
        patient_ids = {each.patient_id for each in PATIENT_CHANGES.find(connection)}
    for note in notes:
        archive.catalog.write(partial(_take_note, archive, note, is_upgrade))
    if uids:
        archive.catalog.write(partial(_take_corrections, uids))
    if patient_ids:  # the orders may be from a backup that is older than a merge, or its undoing
        archive.catalog.write(_refresh_orders)
    if is_upgrade:
        archive.catalog.write(partial(marks.set_mark, name=_MARK, value=0))


def _is_due(archive: Archive) -> bool:
    with archive.catalog.read() as connection:
        return bool(marks.mark(connection, _MARK))


def _take_note(
    archive: Archive, note: StoredInstance, is_upgrade: bool, connection: Connection
) -> None:
    drafts.for_recovery(connection, is_replay=False)
    ledger, caller = Ledger(connection, "upgrade"), Caller("upgrade", protocol="job")
    if ledger.parent(Level.STUDY, note.target.study):
        is_old = is_upgrade or rejection_notes.is_from_first_release(note.file.key)
        rejection_notes.take(
            archive, ledger, caller, maintenance.entry_of(connection, note), is_old
        )
    ledger.finish()


def _take_corrections(uids: list[str], connection: Connection) -> None:
    """Tie the first release's corrections to their patients, and retire the IDs that it merged."""
    drafts.for_recovery(connection, is_replay=False)
    ledger, merges = Ledger(connection, "upgrade"), list[Effect]()
    for study in filter(None, map(partial(ledger.parent, Level.STUDY), uids)):
        found = amendment_steps.effects(connection, study)
        merges += [e for e in found if e.correction.kind == "merge" and not e.correction.patient]
        amendment_steps.fill_in_patients(connection, study)
        ledger.amend(study)
    # A batch's last row is of its oldest study. A later one may have been a stranger's.
    by_batch = {e.correction.batch: e for e in sorted(merges, key=lambda e: e.correction.id)}
    for batch, effect in by_batch.items():
        if effect.values and not PATIENT_CHANGES.count(connection, batch=batch):
            _retire(connection, effect)
    ledger.finish()
    _refresh_orders(connection)


def _retire(connection: Connection, effect: Effect) -> None:
    made, before = effect.correction, effect.shown_before
    patient, successor = Patient.of(before), Patient.of(made.after)
    if patient.id and patient != successor:
        PATIENT_CHANGES.add(
            connection,
            **{name: getattr(made, name) for name in ("at", "batch", "user", "reason", "after")},
            kind="merge",
            life=secrets.token_hex(8),
            patient_id=patient.id,
            issuer=patient.issuer,
            successor_id=successor.id,
            successor_issuer=successor.issuer,
            before={key: before[key] for key in before.keys() & identity.IDENTIFYING},
            spellings=[{key: before[key] for key in before.keys() & identity.DEMOGRAPHIC_KEYS}],
        )


def _refresh_orders(connection: Connection) -> None:
    for change in PATIENT_CHANGES.find(connection):
        relabelling.refresh_orders(connection, {change.patient_id, change.successor_id})
