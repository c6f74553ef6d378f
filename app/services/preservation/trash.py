"""Delete instances into the trash, and purge it. `restore` is from `trash_restore`.

Purging the trash is all that ever removes a file.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeVar

from app.catalog import file_rows, generations, index_values, locator, patients, stored_headers
from app.catalog.batches import in_batches
from app.catalog.database import Connection
from app.catalog.indexing.indexer import Indexer
from app.catalog.journal import drafts, entries, recorder
from app.catalog.journal.entries import Row
from app.catalog.records import Hidden, StoredInstance, Target
from app.catalog.repositories import pulled_studies
from app.catalog.repositories.base import now
from app.catalog.repositories.corrections import CORRECTION_ROWS, CORRECTIONS, PLACEMENTS
from app.catalog.repositories.orders import STEPS
from app.catalog.repositories.reviews import REVIEWS, ReviewState
from app.catalog.repositories.trash import EVICTED, TRASH, Trashed
from app.dicom.attributes import Level
from app.dicom.header import Header
from app.dicom.uids import UID
from app.errors import InUse, NotFound
from app.services import audit
from app.services.archive import Archive
from app.services.callers import Caller, Right
from app.services.patients import patient_checks
from app.services.preservation import trash_entries
from app.services.preservation.trash_restore import restore as restore

T = TypeVar("T")

BACKUP_LOCK = "backup"
"""The lock that a backup holds alone and that purges share, so that the two never overlap."""

INSTANCES_PER_DELETION = 500
"""How many instances one transaction of `delete` moves."""


def delete(archive: Archive, caller: Caller, target: Target) -> Trashed:
    """Move a study, a series or an instance to the trash, with its hidden instances.

    A large one takes several transactions, each a whole decision. If that is cut off, the entry has
    the instances that came first, and the others are still in the archive.
    """
    caller.require(Right.ADMINISTER)
    instance_ids = []
    if all(UID.fullmatch(uid) for uid in target.uids):
        listed = locator.instances_in(archive.catalog, target, Hidden.ANY)
        instance_ids = sorted(instance.id for instance in listed)

    def delete_batch(
        batch: list[int], entry: Trashed | None, connection: Connection
    ) -> Trashed | None:
        indexer = Indexer(connection, str(caller))
        indexer.parent(Level.STUDY, target.study)  # for its lock
        instances = [
            instance
            for instance in locator.instances_with_ids(connection, batch)
            # Its series may have been moved just now.
            if instance.target.study == target.study
        ]
        if instances:
            entry = move_to_trash(indexer, caller, target, instances, add_to=entry)
            patient_checks.finish_indexing(archive, indexer, caller)
        return entry

    trashed = None
    for batch in in_batches(instance_ids, INSTANCES_PER_DELETION):
        trashed = archive.journal.write_decision(partial(delete_batch, batch, trashed))
    if trashed is None:
        raise NotFound(f"The archive has no {target}")
    return trashed


def move_to_trash(
    indexer: Indexer,
    caller: Caller,
    target: Target,
    instances: Sequence[StoredInstance],
    fall_back: Sequence[StoredInstance] = (),
    add_to: Trashed | None = None,
) -> Trashed:
    """Move some or all of a target's instances to the trash, in the caller's transaction.

    `fall_back` has earlier versions. An instance that has one there loses only its served version,
    and the earlier one is served instead. `add_to` is an entry that an earlier batch has begun.
    """
    earlier_versions = {version.uid: version for version in fall_back}
    trashed = _fill_entry(indexer, caller, target, instances, earlier_versions, add_to)
    this_batch = replace(trashed, instance_count=len(instances))
    _record_deletion(indexer, caller, [this_batch], instances, earlier_versions)
    return trashed


def move_only_these_to_trash(
    indexer: Indexer,
    caller: Caller,
    instances: Sequence[StoredInstance],
    fall_back: Sequence[StoredInstance],
) -> None:
    """Do `move_to_trash` for some instances of one study, in entries that name no others.

    A pull leaves out all that an entry names. So only a series that goes whole is one entry.
    """
    earlier_versions = {version.uid: version for version in fall_back}
    leaving_uids = {instance.uid for instance in instances} - earlier_versions.keys()
    study_uid = instances[0].target.study
    remaining_series = {
        instance.target.series
        for instance in locator.all_instances_of_study(indexer.connection, study_uid)
        if instance.uid not in leaving_uids
    }
    instances_by_target: dict[Target, list[StoredInstance]] = defaultdict(list)
    for instance in instances:
        target = instance.target
        if target.series not in remaining_series:
            target = Target(target.study, target.series)
        instances_by_target[target].append(instance)
    new_entries = [
        _fill_entry(indexer, caller, target, members, earlier_versions)
        for target, members in instances_by_target.items()
    ]
    _record_deletion(indexer, caller, new_entries, instances, earlier_versions)


def _fill_entry(
    indexer: Indexer,
    caller: Caller,
    target: Target,
    instances: Sequence[StoredInstance],
    earlier_versions: dict[str, StoredInstance],
    add_to: Trashed | None = None,
) -> Trashed:
    """Take instances out of the catalog, and put their files in a new entry or in `add_to`."""
    connection = indexer.connection
    study = indexer.parent(Level.STUDY, target.study)
    files = _take_out_files(indexer, instances, earlier_versions)
    shown = study.shown if study else {}
    patient_id, _ = index_values.patient_of(shown)
    if add_to:
        trash_entries.lock(connection, add_to.id)
    if add_to and trash_entries.has_parts(connection, add_to.id):
        trash_entries.add_parts(connection, trash_entries.get_entry(connection, add_to.id), files)
        trashed = trash_entries.get_entry(connection, add_to.id)
    else:
        is_large = len(instances) > trash_entries.INSTANCES_PER_PART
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
            files=[] if is_large else files,
        )
        if is_large:
            trash_entries.add_parts(connection, trashed, files)
    return trashed


def _record_deletion(
    indexer: Indexer,
    caller: Caller,
    new_entries: Sequence[Trashed],
    instances: Sequence[StoredInstance],
    earlier_versions: dict[str, StoredInstance],
) -> None:
    """Rebuild the study that instances have left, and write the change feed and the audit trail."""
    connection = indexer.connection
    study_uid = new_entries[0].study
    audit_kind = audit.DELETED_IN_PART
    patient_id = None
    if study := indexer.parent(Level.STUDY, study_uid):
        patient_id, _ = index_values.patient_of(study.shown)
        indexer.rebuild_study(study.study_uid)
        if indexer.parent(Level.STUDY, study_uid) is None:
            _close_deleted_study(connection, caller, study.study_uid, study.life)
            audit_kind = audit.DELETED
    for instance in instances:
        has_fallen_back = instance.uid in earlier_versions
        indexer.record_change("replaced" if has_fallen_back else "deleted", instance.target)
    for trashed in new_entries:
        detail = trash_entries.audit_detail(trashed)
        audit.write(
            connection, caller, audit_kind, study_uid, detail, patient_id=patient_id or None
        )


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


def purge(archive: Archive, caller: Caller, entry_id: int) -> None:
    """Remove an entry of the trash and its files for good."""
    caller.require(Right.ADMINISTER)

    def in_transaction(connection: Connection) -> None:
        indexer = Indexer(connection, str(caller))
        purge_in_transaction(indexer, caller, entry_id)
        indexer.finish()

    run_purge_transaction(archive, in_transaction)


def run_purge_transaction(archive: Archive, work: Callable[[Connection], T]) -> T:
    """Run a transaction that purges and then remove its files, unless a backup is copying them."""
    try:
        with archive.locks.named(BACKUP_LOCK, alone=False):
            return archive.journal.write_purge(work)
    except BlockingIOError as error:
        raise InUse("A backup is under way; purge when it has ended") from error


def purge_in_transaction(indexer: Indexer, caller: Caller, entry_id: int) -> None:
    """Purge an entry in the caller's transaction, which `run_purge_transaction` runs.

    The entry's files are removed later, once the journal says that they are to be.
    """
    connection = indexer.connection
    trashed = trash_entries.get_entry(connection, entry_id)
    indexer.parent(Level.STUDY, trashed.study)  # for its lock
    trash_entries.lock(connection, entry_id)
    rows_by_part = trash_entries.files_by_part(connection, entry_id)
    if not TRASH.remove(connection, id=entry_id):
        raise NotFound(f"The trash has no entry {entry_id}")
    TRASH.remove(connection, part_of=entry_id)
    if trashed.study:
        _erase_past_generations(connection, trashed.study)
    draft = drafts.current_draft(connection)
    if trashed.patient_id:
        for generation in patients.erase_patient_changes(connection, trashed.patient_id):
            draft.erased.add(entries.folder_of(generation))
    indexer.record_change("purged", trash_entries.target_of(trashed))
    detail = trash_entries.audit_detail(trashed)
    patient_id = trashed.patient_id or None
    audit.write(connection, caller, audit.PURGED, trashed.study, detail, patient_id=patient_id)
    keys = [row["key"] for rows in rows_by_part.values() for row in rows]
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
