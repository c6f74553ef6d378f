"""Bring an entry back from the trash, a part of it in each transaction.

Each transaction is a whole decision. So a restore that is cut off leaves each instance either
back or in the entry, which can be restored again or purged.
"""

from dataclasses import dataclass
from datetime import datetime
from functools import partial

from app.catalog import locator, patients
from app.catalog.database import Connection
from app.catalog.indexing.indexer import Indexer
from app.catalog.journal import drafts
from app.catalog.journal.entries import Row
from app.catalog.records import Target
from app.catalog.repositories.corrections import CORRECTIONS, PLACEMENTS, CorrectionKind
from app.catalog.repositories.trash import TRASH, Trashed
from app.dicom import identity
from app.dicom.attributes import Level
from app.errors import Conflict, Damaged, InUse, Refused
from app.services import audit
from app.services.archive import Archive
from app.services.callers import Caller, Right
from app.services.ingestion import recataloguing
from app.services.patients import patient_checks, relabelling
from app.services.preservation import trash_entries
from app.services.stored_files import parsing, repair
from app.services.stored_files.parsing import UncataloguedFile
from app.wording import counted

_CONFLICT_REMEDY = "Delete that first, and then restore this"


@dataclass(frozen=True)
class _Part:
    """The files that one transaction restores."""

    id: int
    rows: list[Row]
    intact_files: list[UncataloguedFile]
    damaged_rows: list[Row]


def restore(archive: Archive, caller: Caller, entry_id: int) -> Trashed:
    """Bring an entry back from the trash.

    A file that is damaged stays in the trash. The others come back, and then `InUse` is raised.
    """
    caller.require(Right.ADMINISTER)
    with archive.catalog.read() as connection:
        trashed = trash_entries.get_entry(connection, entry_id)
        has_parts = trash_entries.has_parts(connection, entry_id)
    if trashed.instance_count > trash_entries.INSTANCES_PER_PART and not has_parts:
        archive.journal.write_decision(partial(_cut_into_parts, trashed))
    with archive.catalog.snapshot() as connection:
        rows_by_part = trash_entries.files_by_part(connection, entry_id)
    parts = [
        _Part(part_id, rows, *_read_files(archive, rows)) for part_id, rows in rows_by_part.items()
    ]
    for part in parts[1:]:  # before any comes back. The first is checked as it does.
        _refuse_uids_in_use(archive, caller, part)
    for part in parts:
        archive.journal.write_decision(partial(_restore_part, archive, caller, trashed, part))

    if damaged_rows := [row for part in parts for row in part.damaged_rows]:
        restored_count = sum(len(part.intact_files) for part in parts)
        raise InUse(
            f"Restored {counted(restored_count, 'file')}, and left {len(damaged_rows)} in the "
            f"trash as damaged, such as that of instance {damaged_rows[0]['uid']}"
        )
    return trashed


def _cut_into_parts(trashed: Trashed, connection: Connection) -> None:
    """Cut up a large entry that is in one piece, as one from an earlier release is."""
    Indexer(connection, sender="").parent(Level.STUDY, trashed.study)  # for its lock
    trash_entries.lock(connection, trashed.id)
    if not trash_entries.has_parts(connection, trashed.id):
        trash_entries.cut_into_parts(connection, trash_entries.get_entry(connection, trashed.id))


def _refuse_uids_in_use(archive: Archive, caller: Caller, part: _Part) -> None:
    """Refuse a part if one of its series or instances has been stored elsewhere since."""
    with archive.catalog.read() as connection:
        indexer = Indexer(connection, str(caller))
        versions_by_uid = locator.versions_of(connection, {row["uid"] for row in part.rows})
        for parsed in part.intact_files:
            versions = versions_by_uid.get(parsed.entry.target.instance or "", [])
            try:
                patient_checks.check_uids(indexer, parsed.entry, versions)
            except Conflict as error:
                raise Conflict(f"{error}. {_CONFLICT_REMEDY}") from error


def _restore_part(
    archive: Archive, caller: Caller, trashed: Trashed, part: _Part, connection: Connection
) -> None:
    indexer = Indexer(connection, str(caller))
    indexer.parent(Level.STUDY, trashed.study)  # for its lock
    trash_entries.lock(connection, trashed.id)
    restored = TRASH.first(connection, id=part.id)
    if restored is None or TRASH.column(connection, "files", id=part.id) != part.rows:
        raise InUse(f"Entry {trashed.id} of the trash has just been restored or purged")
    study_generation = TRASH.column(connection, "life", id=part.id)
    _bring_corrections_back(archive, indexer, caller, restored, study_generation)
    targets = _index_again(archive, indexer, part.intact_files, study_generation)
    trash_entries.reduce_part(connection, trashed.id, part.id, part.damaged_rows)
    indexer.flush()
    for uid in dict.fromkeys(target.study for target in targets):
        if uid:
            indexer.rebuild_study(uid)
    patient_checks.finish_indexing(archive, indexer, caller)
    detail = trash_entries.audit_detail(restored)
    audit.write(connection, caller, audit.RESTORED, trashed.study, detail)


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
            raise Conflict(f"{error}. {_CONFLICT_REMEDY}") from error
    targets = list(
        dict.fromkeys(indexer.redirect_if_moved(parsed.entry).target for parsed in files)
    )
    for target in targets:
        indexer.record_change("restored", target)
        drafts.current_draft(indexer.connection).instances.add(target.instance or "")
    return targets
