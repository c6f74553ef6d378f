"""Restore an archive from a backup or a copy, for `filmroom restore`. The source is only read."""

import shutil
from collections import Counter
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from app.catalog import maintenance
from app.catalog.database import FILE_NAME
from app.catalog.journal import entries, recorder
from app.errors import CannotStart
from app.services import faults
from app.services import journal as journals
from app.services.archive import BACKUP_MARKER, Archive
from app.services.faults import Fault, Report
from app.services.recovery import broken_catalog, rebuild, reindex, sources, transfer, unfinished
from app.services.recovery.found_journal import FoundJournal, is_header, read_journal, read_journals
from app.services.recovery.unfinished import Recovery, RecoveryKind
from app.storage.disk_errors import translate_disk_errors
from app.storage.locations import Location


@dataclass(frozen=True)
class _Remains:
    """What an archive still has when a restore begins."""

    has_files: bool
    has_catalog: bool
    """It has an intact catalog, which may be empty."""
    has_instances: bool
    """That catalog has an instance, if only in the trash."""
    keeps_catalog: bool
    """That catalog is the archive's own, and not what an interrupted recovery has left."""

    @property
    def has_data(self) -> bool:
        return self.has_files or self.has_instances


def restore(archive: Archive, folder: Path | str, report: Report) -> Counter[str]:
    """Restore an archive that has lost its catalog, its files or both, and count the files.

    No other process may have the archive open. What it still has is kept, and counts where it is
    newer than the backup.
    """
    report = faults.without_repeats(report)
    source = open_source(archive, folder)
    remains = _check_remains(archive, folder)
    others = sources.distinct([source, *sources.reachable_copies(archive, report)])
    has_later_journal = _has_later_journal(archive, others)

    with translate_disk_errors(), ExitStack() as stack:
        source_journal = read_journals(source, others[1:])
        own_journal = read_journal(archive.location)
        if remains.has_data:
            # Called only for its checks, which refuse another archive's journal.
            rebuild.read_and_check_journals(archive, others, remains.keeps_catalog)
        snapshot = None
        if not remains.keeps_catalog:
            snapshot = _open_backup_catalog(archive, source, stack, report)
        is_other_archive = _ids_differ(archive, remains, own_journal, source_journal, snapshot)
        if is_other_archive and remains.has_data:
            raise CannotStart(f"{folder} is of another archive than {archive.location.name} holds")

        # The checks are over. From here on, the archive is unfinished until `rebuild.finish`.
        unfinished.mark(archive, Recovery(RecoveryKind.RESTORE, source.name, remains.keeps_catalog))
        _install_catalog(archive, remains, snapshot)
        if is_other_archive or (
            not remains.has_files and source_journal.first_difference(own_journal.files)
        ):
            _set_journal_aside(archive.location)

    journal = rebuild.read_and_check_journals(archive, others)
    recovered = rebuild.recover(archive, journal, others, report)
    rebuild.finish(archive, recovered, report)
    _notify_of_outcome(archive, remains, snapshot is not None, has_later_journal)
    return recovered.counts


def open_source(archive: Archive, folder: Path | str) -> Location:
    """Open the backup or the copy to restore from, and refuse a backup that was never completed."""
    source = sources.open_location(archive, folder)
    is_backup = Path(source.name, BACKUP_MARKER).exists()
    if (
        is_backup
        and not Path(source.name, FILE_NAME).exists()
        and not sources.has_journal_entries(source)
    ):
        raise CannotStart(
            f"There is no complete backup in {folder}. To take the files that it has, run "
            f"filmroom reindex --from {folder}"
        )
    return source


def _check_remains(archive: Archive, folder: Path | str) -> _Remains:
    """Find out what the archive still has, and refuse one that has its catalog and its files."""
    interrupted = unfinished.find(archive)
    has_catalog = broken_catalog.has_intact_catalog(archive)
    has_files = archive.location.has_files()
    has_instances = has_catalog and _has_instances(archive)
    if has_instances and has_files and not interrupted:
        raise CannotStart(
            f"The archive in {archive.settings.data} is not empty. To add the images and decisions "
            f"that it lacks, run filmroom reindex --from {folder}. To go back to a backup's orders "
            "and audit trail, first move the catalog away, or name an empty one in catalog.url."
        )
    keeps_catalog = has_instances and (interrupted is None or interrupted.had_catalog)
    return _Remains(has_files, has_catalog, has_instances, keeps_catalog)


def _has_instances(archive: Archive) -> bool:
    archive.catalog.migrate()
    with archive.catalog.read() as connection:
        return not maintenance.is_empty(connection)


def _has_later_journal(archive: Archive, others: Sequence[Location]) -> bool:
    """Tell whether the archive or a copy has a journal, which went on after the backup."""
    if sources.has_own_history(archive):
        return True
    copies = [location for location in others if location.name in archive.copy_names]
    return any(sources.has_journal_entries(copy) for copy in copies)


def _open_backup_catalog(
    archive: Archive, source: Location, stack: ExitStack, report: Report
) -> Archive | None:
    """Copy the backup's catalog to a folder of its own, upgrade it there, and open it.

    Returns None if that catalog is corrupt, or if the source is a copy, which has no catalog.
    """
    original = Path(source.name, FILE_NAME)
    if not (Path(source.name, BACKUP_MARKER).exists() and original.exists()):
        return None
    staging = archive.settings.data / "restoring"
    shutil.rmtree(staging, ignore_errors=True)
    staging.mkdir()
    stack.callback(shutil.rmtree, staging)
    shutil.copyfile(original, staging / FILE_NAME)
    snapshot = stack.enter_context(transfer.archive_in_folder(archive, staging))
    if not broken_catalog.has_intact_catalog(snapshot):
        report(Fault("damaged", "", f"{original}, so the catalog is rebuilt from the journal"))
        return None
    snapshot.catalog.migrate()
    return snapshot


def _ids_differ(
    archive: Archive,
    remains: _Remains,
    own_journal: FoundJournal,
    source_journal: FoundJournal,
    snapshot: Archive | None,
) -> bool:
    """Tell whether the archive and the source each have an archive ID, and the two differ."""
    source_id = source_journal.archive_id
    if not source_id and snapshot:
        source_id = _id_in_catalog(snapshot)
    own_id = _id_in_catalog(archive) if remains.keeps_catalog else own_journal.archive_id
    return bool(own_id and source_id and own_id != source_id)


def _id_in_catalog(archive: Archive) -> str:
    with archive.catalog.read() as connection:
        return recorder.archive_id(connection)


def _install_catalog(archive: Archive, remains: _Remains, snapshot: Archive | None) -> None:
    """Put in place the catalog to recover from: the archive's own, the backup's or an empty one."""
    if not remains.has_catalog:
        broken_catalog.start_empty_catalog(archive)
    archive.catalog.migrate()
    if snapshot:
        transfer.copy_catalog(snapshot, archive)
    elif not remains.keeps_catalog:
        archive.catalog.write(maintenance.clear)


def _set_journal_aside(storage: Location) -> None:
    """Set aside the journal of the empty archive that a server has begun on the new disk.

    The headers go last, so that a restore which is cut off still sees whose journal it is.
    """
    keys = [key for key in storage.journal.keys() if entries.parse_key(key)]
    storage.journal.remove([journals.HEAD])
    storage.journal.set_aside(sorted(keys, key=is_header))


def _notify_of_outcome(
    archive: Archive, remains: _Remains, has_backup_catalog: bool, has_later_journal: bool
) -> None:
    """Tell the operator what has not come back, and what to check before starting the archive."""
    archive.notify_operator(f"Restored into {archive.location.name}.")
    catalog_only = reindex.ONLY_IN_THE_CATALOG.capitalize()
    if has_backup_catalog:
        archive.notify_operator(f"{catalog_only} are as they were at the backup.")
    elif not remains.keeps_catalog:
        archive.notify_operator(
            f"{catalog_only} are lost with the catalog. {reindex.UNNOTICED_LOSS_WARNING}"
        )
    if has_backup_catalog and not has_later_journal:
        lost = "Corrections" if remains.has_files else "Images, corrections"
        archive.notify_operator(
            f"No journal was newer than the backup. {lost} and deletions that came after it are "
            "lost, and tokens that were revoked after it work again."
        )
    if archive.copies and not remains.has_files:
        archive.notify_operator(
            "This archive will write to the copies in its settings. If the one that it came from "
            "is still in use, take them out before you start it."
        )
