"""Deleting moves instances to the trash. Purging the trash is all that ever removes a file."""

from collections.abc import Callable, Sequence
from datetime import datetime
from functools import partial
from typing import Any, TypeVar

from app.catalog import index_values, locator, maintenance, patients
from app.catalog.database import Connection
from app.catalog.indexing.indexer import Ledger
from app.catalog.journal import drafts, entries, recorder
from app.catalog.records import Hidden, StoredInstance, Target
from app.catalog.repositories import study_tracking
from app.catalog.repositories.base import now
from app.catalog.repositories.corrections import CORRECTION_ROWS, CORRECTIONS, PLACEMENTS
from app.catalog.repositories.orders import STEPS
from app.catalog.repositories.reviews import REVIEWS
from app.catalog.repositories.trash import EVICTED, TRASH, Trashed
from app.dicom import identity
from app.dicom.attributes import Level
from app.dicom.header import Header
from app.dicom.uids import UID
from app.errors import Conflict, Damaged, InUse, NotFound, Refused
from app.services import audit
from app.services.archive import Archive
from app.services.callers import Caller, Right
from app.services.ingestion import recataloguing
from app.services.patients import patient_checks, relabelling
from app.services.stored_files import parsing, repair
from app.wording import counted

T = TypeVar("T")

BACKUP_LOCK = "backup"


def delete(archive: Archive, caller: Caller, target: Target) -> Trashed:
    caller.require(Right.ADMINISTER)

    def work(connection: Connection) -> Trashed:
        ledger, instances = Ledger(connection, str(caller)), []
        if all(map(UID.fullmatch, target.uids)):
            ledger.parent(Level.STUDY, target.study)
            instances = locator.within(connection, target, Hidden.ANY)
        if not instances:
            raise NotFound(f"The archive has no {target}")
        trashed = discard(ledger, caller, target, instances)
        patient_checks.conclude(archive, ledger, caller)
        return trashed

    return archive.journal.decide(work)


def discard(
    ledger: Ledger,
    caller: Caller,
    target: Target,
    instances: Sequence[StoredInstance],
    fall_back: Sequence[StoredInstance] = (),
) -> Trashed:
    """Move instances at the target, which need not be all of them, to the trash.

    Of an instance that is among `fall_back`, only the served version goes, and that one is served.
    """
    connection, study = ledger.connection, ledger.parent(Level.STUDY, target.study)
    earlier, files = {each.uid: each for each in fall_back}, []
    for each in (each for each in instances if each.uid in earlier):
        ledger.serve(maintenance.entry_of(connection, earlier[each.uid]), earlier[each.uid], each)
        files.append(maintenance.take_out_version(connection, each))
    files += maintenance.take_out(
        connection, [each for each in instances if each.uid not in earlier]
    )
    shown = study.shown if study else {}
    patient_id = index_values.patient_of(shown)[0]
    trashed = TRASH.add(
        connection,
        user=caller.name,
        study=target.study,
        series=target.series,
        instance=target.instance,
        life=study.life if study else "",
        patient_id=patient_id,
        patient_name=Header(shown).text("PatientName").replace("\0", ""),
        instance_count=len(instances),
        files=files,
    )
    if study:
        ledger.rebuild(study.study_uid)
    is_gone = study is not None and ledger.parent(Level.STUDY, target.study) is None
    if study and is_gone:
        study_tracking.note_pulled(connection, target.study or "", None)
        EVICTED.remove(connection, study=target.study)
        closed = {"state": "rejected", "resolved_by": caller.name, "resolved_at": now()}
        REVIEWS.update(connection, closed, study=target.study, life=study.life, state="open")
    for each in instances:
        ledger.announce("replaced" if each.uid in earlier else "deleted", each.target)
    kind = audit.DELETED if is_gone else audit.DELETED_IN_PART
    audit.write(
        connection, caller, kind, target.study, _detail(trashed), patient_id=patient_id or None
    )
    return trashed


def restore(archive: Archive, caller: Caller, entry_id: int) -> Trashed:
    """A file that is damaged stays in the trash, and the others come back."""
    caller.require(Right.ADMINISTER)
    with archive.catalog.read() as connection:
        rows = _files(connection, entry_id)
    sound: list[parsing.Found] = []
    damaged: list[dict[str, Any]] = []
    for row in rows:
        history = {
            "received_at": datetime.fromisoformat(row["received_at"]),
            "sender": row["sender"],
        }
        found = _read(archive, row, history)
        # An earlier version must not come back as the one that is served.
        if found and all(row["uid"] != each["uid"] for each in damaged):
            sound.append(found)
        else:
            damaged.append(row)

    def work(connection: Connection) -> Trashed:
        trashed, ledger = TRASH.first(connection, id=entry_id), Ledger(connection, str(caller))
        life = TRASH.column(connection, "life", id=entry_id)
        if trashed is None or _files(connection, entry_id) != rows:
            raise InUse(f"Entry {entry_id} of the trash has just been restored or purged")
        _bring_corrections_back(archive, ledger, caller, trashed, life)
        for found in sound:
            try:
                recataloguing.refile(archive, ledger, found, life, serve=False)
            except Conflict as error:
                raise Conflict(f"{error}. Delete that first, and then restore this") from error
        targets = dict.fromkeys(ledger.placed(found.entry).target for found in sound)
        for target in targets:
            ledger.announce("restored", target)
            drafts.of(connection).instances.add(target.instance or "")
        if damaged:
            left = {"files": damaged, "instance_count": len({row["uid"] for row in damaged})}
            TRASH.update(connection, left, id=entry_id)
        else:
            TRASH.remove(connection, id=entry_id)
        ledger.flush()
        for uid in dict.fromkeys(filter(None, (each.study for each in targets))):
            ledger.rebuild(uid)
        patient_checks.conclude(archive, ledger, caller)
        audit.write(connection, caller, audit.RESTORED, trashed.study, _detail(trashed))
        return trashed

    trashed = archive.journal.decide(work)
    if damaged:
        raise InUse(
            f"Restored {counted(len(sound), 'file')}, and left {len(damaged)} in the trash "
            f"as damaged, such as that of instance {damaged[0]['uid']}"
        )
    return trashed


def _bring_corrections_back(
    archive: Archive, ledger: Ledger, caller: Caller, trashed: Trashed, life: str
) -> None:
    """Into a study that has come again since all of it was deleted, and so has none of them."""
    connection, study = ledger.connection, ledger.parent(Level.STUDY, trashed.study)
    own: dict[str, Any] = {"study": trashed.study, "life": life}
    made = CORRECTIONS.find(connection, undone_at=None, series=None, **own)
    if study is None or study.life == life or not made:
        return
    if any(each.kind == "move" for each in made) and trashed.patient_id != study.patient.id:
        raise InUse(
            f"Study {trashed.study} had been moved, and has come again under another patient. "
            "Move or delete what has come, and then restore this"
        )
    is_personal = any(each.after.keys() & identity.PERSONAL for each in made)
    if is_personal:
        patients.refuse_doubts(patients.doubts_about(connection, [study.study_uid]))
    for register in (CORRECTIONS, PLACEMENTS, TRASH):
        register.update(connection, {"life": study.life}, **own)
    relabelling.refresh(ledger, caller, study, "its corrections are back from the trash")
    if is_personal:
        patient_checks.screen_returned(archive, ledger, study)


def purge(archive: Archive, caller: Caller, entry_id: int) -> None:
    caller.require(Right.ADMINISTER)

    def work(connection: Connection) -> None:
        erase(ledger := Ledger(connection, str(caller)), caller, entry_id)
        ledger.finish()

    purging(archive, work)


def purging(archive: Archive, work: Callable[[Connection], T]) -> T:
    """Run a transaction that purges, unless a backup is copying the files."""
    try:
        with archive.locks.named(BACKUP_LOCK, alone=False):
            return archive.journal.decide(work)
    except BlockingIOError as error:
        raise InUse("A backup is under way; purge when it has ended") from error


def erase(ledger: Ledger, caller: Caller, entry_id: int) -> None:
    """Purge an entry. Its files are removed once the journal says that they are to be."""
    connection = ledger.connection
    rows, trashed = _files(connection, entry_id), TRASH.first(connection, id=entry_id)
    if trashed:
        ledger.parent(Level.STUDY, trashed.study)  # for its lock
    if trashed is None or not TRASH.remove(connection, id=entry_id):
        raise NotFound(f"The trash has no entry {entry_id}")
    if trashed.study:
        _erase_past_lives(connection, trashed.study)
    lives = patients.forget(connection, trashed.patient_id) if trashed.patient_id else []
    drafts.of(connection).erased.update(map(entries.folder_of, lives))
    ledger.announce("purged", Target(trashed.study, trashed.series, trashed.instance))
    whose = {"patient_id": trashed.patient_id or None}
    audit.write(connection, caller, audit.PURGED, trashed.study, _detail(trashed), **whose)
    keys = [row["key"] for row in rows]
    drafts.of(connection).purged_files.update(set(keys) - maintenance.known_keys(connection, keys))


def _erase_past_lives(connection: Connection, uid: str) -> None:
    """What was decided about a study goes once none of its images is left, even in the trash."""
    present = maintenance.life_of(connection, uid)
    kept = {present, *maintenance.lives(connection, uid, TRASH, EVICTED)}
    # A series that has been moved out of it is among its images, as the move can be undone.
    moves_out = CORRECTION_ROWS.find(connection, source=uid, undone_at=None)
    kept |= {
        each.source_life
        for each in moves_out
        if maintenance.life_of(connection, each.study) or TRASH.count(connection, study=each.study)
    }
    past = tuple(maintenance.lives(connection, uid, CORRECTIONS, REVIEWS, PLACEMENTS) - kept)
    sources = {each.source for each in CORRECTIONS.find(connection, study=uid, life=past)}
    for register in (CORRECTIONS, REVIEWS, PLACEMENTS) if past else ():
        register.remove(connection, study=uid, life=past)
    folders = recorder.folders_of(connection, uid) - {entries.folder_of(e) for e in kept if e}
    drafts.of(connection).erased.update(folders)
    if present is None and not TRASH.count(connection, study=uid):
        STEPS.update(connection, {"study": None}, study=uid)
    for source in sorted(filter(None, sources)):
        _erase_past_lives(connection, source)


def _read(archive: Archive, row: dict[str, Any], history: dict[str, Any]) -> parsing.Found | None:
    key, sha256 = row["key"], row["sha256"]
    read = partial(parsing.read_stored, archive, key, row["origin"], checksum=sha256, **history)
    try:
        return read()
    except Damaged:
        return read() if repair.mend(archive, key, sha256, archive.copies) else None
    except Refused:
        return None


def _files(connection: Connection, entry_id: int) -> list[dict[str, Any]]:
    rows: list[dict[str, Any]] | None = TRASH.column(connection, "files", id=entry_id, review=None)
    if rows is None:
        raise NotFound(f"The trash has no entry {entry_id}")
    return rows


def _detail(trashed: Trashed) -> str:
    target = Target(trashed.study, trashed.series, trashed.instance)
    return f"{counted(trashed.instance_count, 'instance')} of {target}"
