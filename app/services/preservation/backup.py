"""Back an archive up to a folder, which is laid out as a data folder on SQLite."""

import shutil
import time
from collections import Counter
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

from app.catalog.database import FILE_NAME
from app.catalog.journal import recorder
from app.catalog.repositories import marks
from app.errors import CannotStart, CatalogCorrupt, JournalDiverged, Unavailable
from app.services import journal as journals
from app.services.archive import BACKUP_MARKER, Archive
from app.services.faults import Fault, Report
from app.services.preservation import mounts, orphans
from app.services.preservation.trash import BACKUP_LOCK
from app.services.recovery import transfer
from app.services.recovery.sources import BACKUP_MARK_PREFIX
from app.services.recovery.transfer import Outcome, copy_catalog, copy_files
from app.services.stored_files.inventory import filter_uncatalogued, list_catalogued_files
from app.storage.disk_errors import translate_disk_errors
from app.storage.filesystem import fsync_path
from app.storage.locations import Location

_MARKER_TEXT = (
    "A Filmroom backup. Bring it back with: filmroom restore THIS_FOLDER --data NEW_FOLDER\n"
)


def back_up(archive: Archive, folder: Path, report: Report) -> Counter[str]:
    """Copy the catalog as of one moment, with its files and its journal, and count the files.

    Each file is read back. The catalog goes into place last, so a backup that is cut off leaves the
    one before it whole.
    """
    with (
        translate_disk_errors(),
        archive.locks.named(BACKUP_LOCK, alone=True, wait=True),
        transfer.archive_in_folder(archive, folder) as backup,
    ):
        archive.catalog.check_integrity()
        _claim_folder(archive, backup)
        staging = folder / "next"
        shutil.rmtree(staging, ignore_errors=True)
        staging.mkdir()
        mark = BACKUP_MARK_PREFIX + backup.location.name
        record_backup_time = partial(marks.set_mark, name=mark, value=time.time())

        with transfer.archive_in_folder(archive, staging) as snapshot:
            snapshot.catalog.migrate()
            copy_catalog(archive, snapshot)
            snapshot.catalog.write(record_backup_time)
            archive.journal.flush()  # no backup may be ahead of the archive's own journal
            counts = copy_files(archive, backup, list_catalogued_files(snapshot), report)
            repaired_count = _copy_journal(archive, snapshot, backup.location, report)
            counts[Outcome.REPAIRED.value] += repaired_count
            extra_keys = filter_uncatalogued(snapshot, backup.files.keys())

        _keep_unrelated_catalog(archive, backup)
        _move_catalog_into_place(staging, folder)
        shutil.rmtree(folder / "notes", ignore_errors=True)
        shutil.rmtree(staging)
        _sort_out_extra_files(archive, backup.location, extra_keys, report)
        with suppress(Unavailable):
            archive.catalog.write(record_backup_time)
            mounts.record_mount_point(archive, Path(backup.location.name))
    return +counts  # without the outcomes whose count is 0


def _claim_folder(archive: Archive, backup: Archive) -> None:
    """Mark a folder as this archive's backup. Refuse one that holds anything else."""
    folder = backup.settings.data
    if not (folder / BACKUP_MARKER).exists():
        _check_new_folder(archive, Path(backup.location.name))
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    contents = {path.name for path in folder.iterdir()} - {"lost+found"}
    if contents and BACKUP_MARKER not in contents:
        raise CannotStart(f"{folder} is not empty, and is not a backup")
    if backup.location.name == archive.location.name:
        raise CannotStart(f"{folder} is the archive's own folder")
    _refuse_other_archives_backup(archive, backup)
    (folder / BACKUP_MARKER).write_text(_MARKER_TEXT)
    (folder / "lock").touch()


def _check_new_folder(archive: Archive, folder: Path) -> None:
    """Refuse a folder that lies among stored files, or whose disk is not mounted."""
    for name in (str(archive.settings.data.resolve()), *archive.copy_names):
        if any(folder.is_relative_to(Path(name, store)) for store in ("objects", "journal")):
            raise CannotStart(f"{folder} is among the stored files of {name}; name another folder")
    mounts.check_mounted(archive, folder)
    with archive.catalog.read() as connection:
        if str(folder) in marks.marks_with_prefix(connection, BACKUP_MARK_PREFIX):
            archive.notify_operator(
                f"The backup that was in {folder} has gone, so a new one is begun."
            )


def _refuse_other_archives_backup(archive: Archive, backup: Archive) -> None:
    folder = backup.settings.data
    try:
        last_entry = journals.check_history(archive.catalog, backup.location)
    except JournalDiverged as error:
        raise CannotStart(
            f"{folder} is the backup of another archive, or has decisions that this one has lost. "
            f"To take those over, run filmroom reindex --from {folder}; or use another folder."
        ) from error
    if last_entry or not (folder / FILE_NAME).exists():
        return
    # This backup was made before there was a journal, so only its catalog says whose it is.
    with suppress(CatalogCorrupt), backup.catalog.read() as in_backup:
        with archive.catalog.read() as in_archive:
            is_same_archive = recorder.archive_id(in_backup) == recorder.archive_id(in_archive)
        if not is_same_archive:
            raise CannotStart(f"{folder} is the backup of another archive, or of a lost catalog")
    backup.catalog.close()


def _copy_journal(archive: Archive, snapshot: Archive, backup: Location, report: Report) -> int:
    """Bring the backup's journal up to the snapshot, and return how many files were repaired."""
    with archive.locks.named(transfer.lock_name(backup), alone=True, wait=True):
        # A folder that is a copy too may have entries that came after the snapshot.
        catalog = archive.catalog if backup.name in archive.copy_names else snapshot.catalog
        last = journals.write_out(catalog, backup, keeps_purged=True)
        faults = list(journals.compare(catalog, backup, last, repair=True))
    repaired_count = 0
    for fault in faults:
        if fault.remedy:
            repaired_count += 1
        else:
            report(replace(fault, place=backup.name))
    return repaired_count


def _keep_unrelated_catalog(archive: Archive, backup: Archive) -> None:
    """Set the last backup's catalog aside, unless the archive's has grown out of it.

    After a `reindex` without a catalog, it has the only record of orders and of the audit trail.
    """
    last_catalog = backup.settings.data / FILE_NAME
    if not last_catalog.exists():
        return
    try:
        with backup.catalog.read() as in_backup, archive.catalog.read() as in_archive:
            made_at = max(
                marks.marks_with_prefix(in_backup, BACKUP_MARK_PREFIX).values(), default=None
            )
            is_related = made_at in marks.marks_with_prefix(in_archive, BACKUP_MARK_PREFIX).values()
    except Unavailable:
        is_related = False
    backup.catalog.close()
    if is_related:
        return
    aside = last_catalog.parent / "set-aside" / f"{time.strftime('%Y%m%d-%H%M%S')}-{FILE_NAME}"
    aside.parent.mkdir(exist_ok=True)
    shutil.copy(last_catalog, aside)
    fsync_path(aside)
    fsync_path(aside.parent)
    archive.notify_operator(
        f"The last backup's catalog may have more than this one, and is now {aside}"
    )


def _move_catalog_into_place(staging: Path, folder: Path) -> None:
    """Replace the backup's catalog. SQLite must not apply the old one's log to the new one."""
    for name in (f"{FILE_NAME}-wal", f"{FILE_NAME}-shm"):
        (folder / name).unlink(missing_ok=True)
    (staging / FILE_NAME).rename(folder / FILE_NAME)
    fsync_path(folder)


def _sort_out_extra_files(
    archive: Archive, backup: Location, extra_keys: list[str], report: Report
) -> None:
    """Set aside the files that only the backup has. Keep and report any that the archive lost."""
    lost = orphans.lost_by_archive(archive, extra_keys)
    advice = "only the backup has it; filmroom verify --repair brings it back"
    for key in lost:
        report(Fault("missing", key, advice))
    backup.files.set_aside(
        key for key in filter_uncatalogued(archive, extra_keys) if key not in lost
    )
