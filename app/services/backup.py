"""Back up to a folder, and restore from it. A backup is laid out as a data folder on SQLite."""

import os
import shutil
from collections import Counter
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from itertools import islice
from pathlib import Path

from app.catalog import holdings, upkeep
from app.catalog.database import FILE_NAME
from app.config import MIB, Catalog, Settings, Storage
from app.errors import CannotStart, Damaged, Unavailable
from app.services import custody, notes
from app.services.archive import Archive
from app.services.arrival import check_intact
from app.services.custody import Fault, Holding, Report
from app.services.trash import BACKUP_LOCK
from app.storage.disk import sync
from app.storage.spool import disk_errors

_AT_ONCE = 8
_MARKER = "BACKUP"
_MARKER_TEXT = (
    "A Filmroom backup. Bring it back with: filmroom restore THIS_FOLDER --data NEW_FOLDER\n"
)


def back_up(archive: Archive, folder: Path, report: Report) -> Counter[str]:
    """The catalog as of one moment, and those of its files that the folder lacks.

    The catalog goes into place last, so a backup that is cut off leaves the one before it whole.
    """
    with disk_errors(), ExitStack() as stack:
        stack.enter_context(archive.lock(BACKUP_LOCK, alone=True, wait=True))
        _claim(archive, folder)
        shutil.rmtree(staging := folder / "next", ignore_errors=True)
        with _at(archive, staging).prepare() as snapshot:
            copy_catalog(archive, snapshot)
            with _at(archive, folder) as copy:
                counts = copy_files(archive, copy, custody.holdings_of(snapshot), report)
            notes.write_all(snapshot)
        for name in (f"{FILE_NAME}-wal", f"{FILE_NAME}-shm"):
            (folder / name).unlink(missing_ok=True)
        (staging / FILE_NAME).rename(folder / FILE_NAME)
        shutil.rmtree(folder / "notes", ignore_errors=True)
        if (staging / "notes").exists():
            (staging / "notes").rename(folder / "notes")
        sync(folder)
        shutil.rmtree(staging)
    return counts


def restore(archive: Archive, folder: Path, report: Report) -> Counter[str]:
    """Into an empty archive that is open alone. The backup is only read."""
    if not (folder / _MARKER).exists() or not (folder / FILE_NAME).exists():
        raise CannotStart(f"There is no complete backup in {folder}")
    with archive.catalog.read() as connection:
        if not upkeep.is_empty(connection):
            raise CannotStart(f"The archive in {archive.settings.data} is not empty")
    with disk_errors():
        shutil.rmtree(staging := archive.settings.data / "restoring", ignore_errors=True)
        staging.mkdir()
        shutil.copyfile(folder / FILE_NAME, staging / FILE_NAME)
        with _at(archive, staging).prepare() as snapshot, _at(archive, folder) as source:
            counts = copy_files(source, archive, custody.holdings_of(snapshot), report)
            copy_catalog(snapshot, archive)
        shutil.rmtree(staging)
    notes.write_all(archive)
    return counts


def unlimited(settings: Settings) -> Archive:
    """What was once taken has to be copied, whatever the limit is today."""
    limits = settings.limits.model_copy(update={"instance_size": 2**62})
    return Archive(settings.model_copy(update={"limits": limits}))


def _at(archive: Archive, folder: Path) -> Archive:
    local = {"data": folder, "catalog": Catalog(), "storage": Storage()}
    return unlimited(archive.settings.model_copy(update=local))


def _claim(archive: Archive, folder: Path) -> None:
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    if not (folder / _MARKER).exists() and {each.name for each in folder.iterdir()} - {
        "lost+found"
    }:
        raise CannotStart(f"{folder} is not empty, and is not a backup")
    (folder / _MARKER).write_text(_MARKER_TEXT)
    (folder / "lock").touch()
    if (folder / FILE_NAME).exists():
        with (
            _at(archive, folder) as old,
            old.catalog.read() as theirs,
            archive.catalog.read() as ours,
        ):
            if holdings.uid_secret(theirs) != holdings.uid_secret(ours):
                raise CannotStart(
                    f"{folder} is the backup of another archive, or of a lost catalog"
                )


def copy_catalog(source: Archive, target: Archive) -> None:
    with source.catalog.snapshot() as connection:
        target.catalog.write(lambda into: upkeep.copy(connection, into))


def copy_files(
    source: Archive, target: Archive, wanted: Iterable[Holding], report: Report
) -> Counter[str]:
    counts: Counter[str] = Counter()
    rest = iter(wanted)
    with ThreadPoolExecutor(_AT_ONCE) as pool:
        while batch := list(islice(rest, 50 * _AT_ONCE)):
            for result in pool.map(partial(_copy_file, source, target), batch):
                if isinstance(result, Fault):
                    report(result)
                else:
                    counts[result] += 1
    return counts


def _copy_file(source: Archive, target: Archive, held: Holding) -> str | Fault:
    if (stat := target.files.stat(held.key)) and stat.size == held.size:
        return "already there"
    if (stat := source.files.stat(held.key)) is None:
        return Fault("missing", held.key, held.what)
    spool = target.incoming.spool()
    try:
        with disk_errors(), source.files.open(held.key) as file:
            while chunk := file.read(MIB):
                spool.write(chunk)
            spool.close()
            os.utime(spool.path, (stat.written_at,) * 2)  # by which `reindex` orders versions
        if spool.sha256 != held.sha256:
            raise Damaged(held.key)
        target.files.keep([spool], [held.key])
    except Damaged:
        return Fault("damaged", held.key, held.what)
    finally:
        spool.discard()
    try:
        check_intact(target, held.key, held.sha256)
    except Damaged as error:
        target.files.remove([held.key])
        raise Unavailable(f"The copy of {held.key} did not read back as it was written") from error
    return "copied"
