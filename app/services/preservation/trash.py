"""Delete instances into the trash, restore them from it, and purge it.

Purging the trash is all that ever removes a file.
"""

from collections.abc import Callable, Sequence
from datetime import datetime
from functools import partial
from typing import TypeVar

from app.catalog import file_rows, generations, index_values, locator, patients, stored_headers
from app.catalog.database import Connection
from app.catalog.indexing.indexer import Indexer
from app.catalog.journal import drafts, entries, recorder
from app.catalog.journal.entries import Row
from app.catalog.records import Hidden, StoredInstance, Target
from app.catalog.repositories import pulled_studies
from app.catalog.repositories.base import now
from app.catalog.repositories.corrections import (
    CORRECTION_ROWS,
    CORRECTIONS,
    PLACEMENTS,
    CorrectionKind,
)
from app.catalog.repositories.orders import STEPS
from app.catalog.repositories.reviews import REVIEWS, ReviewState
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
from app.services.stored_files.parsing import UncataloguedFile
from app.wording import counted

T = TypeVar("T")

BACKUP_LOCK = "backup"
"""The lock that a backup holds alone and that purges share, so that the two never overlap."""


def delete(archive: Archive, caller: Caller, target: Target) -> Trashed:
    """Move a study, a series or an instance to the trash, with its hidden instances."""
    caller.require(Right.ADMINISTER)

    def in_transaction(connection: Connection) -> Trashed:
        indexer = Indexer(connection, str(caller))
        instances = []
        if all(UID.fullmatch(uid) for uid in target.uids):
            indexer.parent(Level.STUDY, target.study)  # for its lock
            instances = locator.instances_in(connection, target, Hidden.ANY)
        if not instances:
            raise NotFound(f"The archive has no {target}")
        trashed = move_to_trash(indexer, caller, target, instances)
        patient_checks.finish_indexing(archive, indexer, caller)
        return trashed

    return archive.journal.write_decision(in_transaction)


def move_to_trash(
    indexer: Indexer,
    caller: Caller,
    target: Target,
    instances: Sequence[StoredInstance],
    fall_back: Sequence[StoredInstance] = (),
) -> Trashed:
    """Move some or all of a target's instances to the trash, in the caller's transaction.

    `fall_back` has earlier versions. An instance that has one there loses only its served version,
    and the earlier one is served instead.
    """
    connection = indexer.connection
    study = indexer.parent(Level.STUDY, target.study)
    earlier_versions = {version.uid: version for version in fall_back}
    files = _take_out_files(indexer, instances, earlier_versions)
    shown = study.shown if study else {}
    patient_id, _ = index_values.patient_of(shown)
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
    audit_kind = audit.DELETED_IN_PART
    if study:
        indexer.rebuild_study(study.study_uid)
        if indexer.parent(Level.STUDY, target.study) is None:
            _close_deleted_study(connection, caller, study.study_uid, study.life)
            audit_kind = audit.DELETED
    for instance in instances:
        has_fallen_back = instance.uid in earlier_versions
        indexer.record_change("replaced" if has_fallen_back else "deleted", instance.target)
    detail = _audit_detail(trashed)
    audit.write(connection, caller, audit_kind, target.study, detail, patient_id=patient_id or None)
    return trashed


def _take_out_files(
    indexer: Indexer,
    instances: Sequence[StoredInstance],
    earlier_versions: dict[str, StoredInstance],
) -> list[Row]:
    """Remove the instances' rows from the catalog, and return what the trash keeps of each file."""
    connection = indexer.connection
    files = []
    whole_instances = []
    for instance in instances:
        if earlier := earlier_versions.get(instance.uid):
            indexer.serve_version(
                stored_headers.index_entry_of(connection, earlier), earlier, instance
            )
            files.append(file_rows.delete_version(connection, instance))
        else:
            whole_instances.append(instance)
    return files + file_rows.delete_instances(connection, whole_instances)


def _close_deleted_study(
    connection: Connection, caller: Caller, uid: str, study_generation: str
) -> None:
    """Forget that a deleted study was pulled or evicted, and close its QA items."""
    pulled_studies.note_pulled(connection, uid, None)
    EVICTED.remove(connection, study=uid)
    closed = {"state": ReviewState.REJECTED, "resolved_by": caller.name, "resolved_at": now()}
    REVIEWS.update(connection, closed, study=uid, life=study_generation, state=ReviewState.OPEN)


def restore(archive: Archive, caller: Caller, entry_id: int) -> Trashed:
    """Bring an entry back from the trash.

    A file that is damaged stays in the trash. The others come back, and then `InUse` is raised.
    """
    caller.require(Right.ADMINISTER)
    with archive.catalog.read() as connection:
        rows = _file_rows(connection, entry_id)
    intact_files, damaged_rows = _read_files(archive, rows)

    def in_transaction(connection: Connection) -> Trashed:
        trashed = TRASH.first(connection, id=entry_id)
        indexer = Indexer(connection, str(caller))
        study_generation = TRASH.column(connection, "life", id=entry_id)
        if trashed is None or _file_rows(connection, entry_id) != rows:
            raise InUse(f"Entry {entry_id} of the trash has just been restored or purged")
        _bring_corrections_back(archive, indexer, caller, trashed, study_generation)
        targets = _index_again(archive, indexer, intact_files, study_generation)
        _leave_in_trash(connection, entry_id, damaged_rows)
        indexer.flush()
        for uid in dict.fromkeys(target.study for target in targets):
            if uid:
                indexer.rebuild_study(uid)
        patient_checks.finish_indexing(archive, indexer, caller)
        audit.write(connection, caller, audit.RESTORED, trashed.study, _audit_detail(trashed))
        return trashed

    trashed = archive.journal.write_decision(in_transaction)
    if damaged_rows:
        raise InUse(
            f"Restored {counted(len(intact_files), 'file')}, and left {len(damaged_rows)} in the "
            f"trash as damaged, such as that of instance {damaged_rows[0]['uid']}"
        )
    return trashed


def _read_files(archive: Archive, rows: list[Row]) -> tuple[list[UncataloguedFile], list[Row]]:
    """Parse an entry's files. Return those that can come back, and the rows of the others."""
    intact_files = []
    damaged_rows: list[Row] = []
    for row in rows:
        parsed = _read_file(archive, row)
        # An earlier version must not come back as the one that is served.
        if parsed and all(row["uid"] != damaged["uid"] for damaged in damaged_rows):
            intact_files.append(parsed)
        else:
            damaged_rows.append(row)
    return intact_files, damaged_rows


def _read_file(archive: Archive, row: Row) -> UncataloguedFile | None:
    """Parse a file in the trash, after repairing it from a copy if need be. None if that fails."""
    read = partial(
        parsing.read_stored,
        archive,
        row["key"],
        row["origin"],
        checksum=row["sha256"],
        received_at=datetime.fromisoformat(row["received_at"]),
        sender=row["sender"],
    )
    try:
        return read()
    except Damaged:
        is_repaired = repair.repair_file(archive, row["key"], row["sha256"], archive.copies)
        return read() if is_repaired else None
    except Refused:
        return None


def _bring_corrections_back(
    archive: Archive, indexer: Indexer, caller: Caller, trashed: Trashed, study_generation: str
) -> None:
    """Apply a deleted study's corrections to the same study, if that has been sent again since.

    What came after all of a study was deleted is a new generation, which has no corrections.
    """
    connection = indexer.connection
    study = indexer.parent(Level.STUDY, trashed.study)
    corrections = CORRECTIONS.find(
        connection, undone_at=None, series=None, study=trashed.study, life=study_generation
    )
    if study is None or study.life == study_generation or not corrections:
        return
    was_moved = any(correction.kind == CorrectionKind.MOVE for correction in corrections)
    if was_moved and trashed.patient_id != study.patient.id:
        raise InUse(
            f"Study {trashed.study} had been moved, and has come again under another patient. "
            "Move or delete what has come, and then restore this"
        )
    is_personal = any(
        correction.after.keys() & identity.PERSONAL_KEYS for correction in corrections
    )
    if is_personal:
        patients.refuse_doubts(patients.doubts_about(connection, [study.study_uid]))
    for repository in (CORRECTIONS, PLACEMENTS, TRASH):
        repository.update(
            connection, {"life": study.life}, study=trashed.study, life=study_generation
        )
    relabelling.refresh_study(indexer, caller, study, "its corrections are back from the trash")
    if is_personal:
        patient_checks.check_new_study(archive, indexer, study)


def _index_again(
    archive: Archive, indexer: Indexer, files: list[UncataloguedFile], study_generation: str
) -> list[Target]:
    """Put files from the trash back in the catalog, and return their instances."""
    for parsed in files:
        try:
            recataloguing.recatalogue(archive, indexer, parsed, study_generation, serve=False)
        except Conflict as error:
            raise Conflict(f"{error}. Delete that first, and then restore this") from error
    targets = list(
        dict.fromkeys(indexer.redirect_if_moved(parsed.entry).target for parsed in files)
    )
    for target in targets:
        indexer.record_change("restored", target)
        drafts.current_draft(indexer.connection).instances.add(target.instance or "")
    return targets


def _leave_in_trash(connection: Connection, entry_id: int, rows: list[Row]) -> None:
    """Reduce an entry to these files, or remove it if there are none."""
    if rows:
        instance_count = len({row["uid"] for row in rows})
        TRASH.update(connection, {"files": rows, "instance_count": instance_count}, id=entry_id)
    else:
        TRASH.remove(connection, id=entry_id)


def purge(archive: Archive, caller: Caller, entry_id: int) -> None:
    """Remove an entry of the trash and its files for good."""
    caller.require(Right.ADMINISTER)

    def in_transaction(connection: Connection) -> None:
        indexer = Indexer(connection, str(caller))
        purge_in_transaction(indexer, caller, entry_id)
        indexer.finish()

    run_purge_transaction(archive, in_transaction)


def run_purge_transaction(archive: Archive, work: Callable[[Connection], T]) -> T:
    """Run a transaction that purges, unless a backup is copying the files."""
    try:
        with archive.locks.named(BACKUP_LOCK, alone=False):
            return archive.journal.write_decision(work)
    except BlockingIOError as error:
        raise InUse("A backup is under way; purge when it has ended") from error


def purge_in_transaction(indexer: Indexer, caller: Caller, entry_id: int) -> None:
    """Purge an entry in the caller's transaction, which `run_purge_transaction` runs.

    The entry's files are removed later, once the journal says that they are to be.
    """
    connection = indexer.connection
    rows = _file_rows(connection, entry_id)
    trashed = TRASH.first(connection, id=entry_id)
    if trashed:
        indexer.parent(Level.STUDY, trashed.study)  # for its lock
    if trashed is None or not TRASH.remove(connection, id=entry_id):
        raise NotFound(f"The trash has no entry {entry_id}")
    if trashed.study:
        _erase_past_generations(connection, trashed.study)
    draft = drafts.current_draft(connection)
    if trashed.patient_id:
        for generation in patients.erase_patient_changes(connection, trashed.patient_id):
            draft.erased.add(entries.folder_of(generation))
    indexer.record_change("purged", _target_of(trashed))
    detail = _audit_detail(trashed)
    patient_id = trashed.patient_id or None
    audit.write(connection, caller, audit.PURGED, trashed.study, detail, patient_id=patient_id)
    keys = [row["key"] for row in rows]
    draft.purged_files.update(set(keys) - file_rows.catalogued_keys(connection, keys))


def _erase_past_generations(connection: Connection, uid: str) -> None:
    """Erase the decisions about each generation of a study that has no image left anywhere."""
    current = generations.generation_of(connection, uid)
    in_use = {current, *generations.generations_in(connection, uid, TRASH, EVICTED)}
    # A series that has been moved out of the study is among its images, as the move can be undone.
    for move in CORRECTION_ROWS.find(connection, source=uid, undone_at=None):
        is_target_stored = generations.generation_of(connection, move.study)
        if is_target_stored or TRASH.count(connection, study=move.study):
            in_use.add(move.source_life)
    past = tuple(
        generations.generations_in(connection, uid, CORRECTIONS, REVIEWS, PLACEMENTS) - in_use
    )
    past_corrections = CORRECTIONS.find(connection, study=uid, life=past)
    if past:
        for repository in (CORRECTIONS, REVIEWS, PLACEMENTS):
            repository.remove(connection, study=uid, life=past)
    folders_in_use = {entries.folder_of(generation) for generation in in_use if generation}
    drafts.current_draft(connection).erased.update(
        recorder.folders_of(connection, uid) - folders_in_use
    )
    if current is None and not TRASH.count(connection, study=uid):
        STEPS.update(connection, {"study": None}, study=uid)
    # A study that series were moved from may have been kept only for the sake of those moves.
    source_uids = {correction.source for correction in past_corrections if correction.source}
    for source_uid in sorted(source_uids):
        _erase_past_generations(connection, source_uid)


def _file_rows(connection: Connection, entry_id: int) -> list[Row]:
    """Return what an entry keeps of its files. An entry of quarantined files is not found."""
    rows: list[Row] | None = TRASH.column(connection, "files", id=entry_id, review=None)
    if rows is None:
        raise NotFound(f"The trash has no entry {entry_id}")
    return rows


def _target_of(trashed: Trashed) -> Target:
    return Target(trashed.study, trashed.series, trashed.instance)


def _audit_detail(trashed: Trashed) -> str:
    return f"{counted(trashed.instance_count, 'instance')} of {_target_of(trashed)}"
