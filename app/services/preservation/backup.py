"""Back up to a folder, which is laid out as a data folder on SQLite."""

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
from app.errors import CannotStart, CatalogCorrupt, OtherHistory, Unavailable
from app.services import journal as journals
from app.services.archive import BACKUP_MARKER, Archive
from app.services.faults import Fault, Report
from app.services.preservation import mounts, orphans
from app.services.preservation.trash import BACKUP_LOCK
from app.services.recovery import transfer
from app.services.recovery.sources import BACKED_UP
from app.services.recovery.transfer import copy_catalog, copy_files
from app.services.stored_files.inventory import holdings_of, unlisted
from app.storage.disk import sync
from app.storage.locations import Place
from app.storage.spool import disk_errors

_MARKER_TEXT = (
    "A Filmroom backup. Bring it back with: filmroom restore THIS_FOLDER --data NEW_FOLDER\n"
)


def back_up(archive: Archive, folder: Path, report: Report) -> Counter[str]:
    """The catalog as of one moment, with its files and its journal. All are read back.

    The catalog goes into place last, so a backup that is cut off leaves the one before it whole.
    """
    with (
        disk_errors(),
        archive.locks.named(BACKUP_LOCK, alone=True, wait=True),
        transfer.in_folder(archive, folder) as backup,
    ):
        archive.catalog.check_integrity()
        _claim(archive, backup)
        shutil.rmtree(staging := folder / "next", ignore_errors=True)
        staging.mkdir()
        mark = BACKED_UP + backup.place.name
        note_backup = partial(marks.set_mark, name=mark, value=time.time())
        with transfer.in_folder(archive, staging) as snapshot:
            snapshot.catalog.migrate()
            copy_catalog(archive, snapshot)
            snapshot.catalog.write(note_backup)
            archive.journal.flush()  # no backup may be ahead of the archive's own journal
            counts = copy_files(archive, backup, holdings_of(snapshot), report)
            counts["mended"] += _copy_journal(archive, snapshot, backup.place, report)
            extras = unlisted(snapshot, backup.files.keys())
        _keep_unrelated_catalog(archive, backup)
        for name in (f"{FILE_NAME}-wal", f"{FILE_NAME}-shm"):
            (folder / name).unlink(missing_ok=True)
        (staging / FILE_NAME).rename(folder / FILE_NAME)
        sync(folder)
        shutil.rmtree(folder / "notes", ignore_errors=True)
        shutil.rmtree(staging)
        _account_for(archive, backup.place, extras, report)
        with suppress(Unavailable):
            archive.catalog.write(note_backup)
            mounts.remember(archive, Path(backup.place.name))
    return +counts


def _claim(archive: Archive, backup: Archive) -> None:
    folder = backup.settings.data
    if not (folder / BACKUP_MARKER).exists():
        _check_new_folder(archive, Path(backup.place.name))
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    others = {each.name for each in folder.iterdir()} - {"lost+found"}
    if others and BACKUP_MARKER not in others:
        raise CannotStart(f"{folder} is not empty, and is not a backup")
    if backup.place.name == archive.place.name:
        raise CannotStart(f"{folder} is the archive's own folder")
    try:
        is_ours = bool(journals.check_history(archive.catalog, backup.place))
    except OtherHistory as error:
        raise CannotStart(
            f"{folder} is the backup of another archive, or has decisions that this one has lost. "
            f"To take those over, run filmroom reindex --from {folder}; or use another folder."
        ) from error
    if not is_ours and (folder / FILE_NAME).exists():  # it is older than the journal
        with suppress(CatalogCorrupt), backup.catalog.read() as theirs:
            with archive.catalog.read() as ours:
                is_ours = recorder.archive_id(theirs) == recorder.archive_id(ours)
            if not is_ours:
                raise CannotStart(
                    f"{folder} is the backup of another archive, or of a lost catalog"
                )
        backup.catalog.close()
    (folder / BACKUP_MARKER).write_text(_MARKER_TEXT)
    (folder / "lock").touch()


def _check_new_folder(archive: Archive, folder: Path) -> None:
    for name in (str(archive.settings.data.resolve()), *archive.copy_names):
        if any(folder.is_relative_to(Path(name, each)) for each in ("objects", "journal")):
            raise CannotStart(f"{folder} is among the stored files of {name}; name another folder")
    mounts.check_mounted(archive, folder)
    with archive.catalog.read() as connection:
        if str(folder) in marks.marks_named(connection, BACKED_UP):
            archive.tell(f"The backup that was in {folder} has gone, so a new one is begun.")


def _keep_unrelated_catalog(archive: Archive, backup: Archive) -> None:
    """Set the last backup's catalog aside, unless the archive's has grown out of it.

    After a `reindex` without a catalog, it has the only record of orders and of the audit trail.
    """
    if not (last := backup.settings.data / FILE_NAME).exists():
        return
    try:
        with backup.catalog.read() as theirs, archive.catalog.read() as ours:
            made_at = max(marks.marks_named(theirs, BACKED_UP).values(), default=None)
            is_known = made_at in marks.marks_named(ours, BACKED_UP).values()
    except Unavailable:
        is_known = False
    backup.catalog.close()
    if not is_known:
        aside = last.parent / "set-aside" / f"{time.strftime('%Y%m%d-%H%M%S')}-{FILE_NAME}"
        aside.parent.mkdir(exist_ok=True)
        shutil.copy(last, aside)
        sync(aside)
        sync(aside.parent)
        archive.tell(f"The last backup's catalog may have more than this one, and is now {aside}")


def _copy_journal(archive: Archive, snapshot: Archive, backup: Place, report: Report) -> int:
    """How many of the journal's files had to be mended."""
    with archive.locks.named(transfer.lock_name(backup), alone=True, wait=True):
        # A folder that is a copy too may have entries that came after the snapshot.
        catalog = archive.catalog if backup.name in archive.copy_names else snapshot.catalog
        last = journals.write_out(catalog, backup, keeps_purged=True)
        faults = list(journals.compare(catalog, backup, last, mend=True))
    for fault in (each for each in faults if not each.remedy):
        report(replace(fault, place=backup.name))
    return sum(1 for each in faults if each.remedy)


def _account_for(archive: Archive, backup: Place, extras: list[str], report: Report) -> None:
    """Files that only the backup has. One that the archive has lost stays, and is named."""
    lost = orphans.forgotten(archive, extras)
    remedy = "only the backup has it; filmroom verify --repair brings it back"
    for key in lost:
        report(Fault("missing", key, remedy))
    backup.files.set_aside(key for key in unlisted(archive, extras) if key not in lost)
