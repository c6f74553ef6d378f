"""Copy files and catalogs between locations, for backups, copies, restores and migrations."""

import hashlib
from collections import Counter
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from enum import StrEnum
from functools import partial
from itertools import islice
from pathlib import Path
from typing import TypeVar

from app.catalog import maintenance
from app.config import Catalog, Settings, Storage
from app.errors import Damaged, FileWithheld
from app.services.archive import Archive
from app.services.faults import Fault, Report
from app.services.stored_files.inventory import CataloguedFile
from app.storage.locations import Location

T = TypeVar("T")

_THREADS = 8
_FILES_PER_BATCH = 50 * _THREADS
_NO_SIZE_LIMIT = 2**62


class Outcome(StrEnum):
    """What became of a file that was to be copied, in the words of a command's summary."""

    COPIED = "copied"
    ALREADY_THERE = "already there"
    REPAIRED = "mended"
    IN_COLD_STORAGE = "in cold storage"
    PURGED = "purged"


def archive_without_size_limit(settings: Settings) -> Archive:
    """Return the archive with these settings, but with no limit on the size of an instance.

    What was once accepted has to be copied, whatever the limit is today.
    """
    limits = settings.limits.model_copy(update={"instance_size": _NO_SIZE_LIMIT})
    return Archive(settings.model_copy(update={"limits": limits}))


def archive_in_folder(archive: Archive, folder: Path) -> Archive:
    """Return the archive that a folder holds by itself, on SQLite, as a backup does."""
    local_settings = {"data": folder, "catalog": Catalog(), "storage": Storage()}
    return archive_without_size_limit(archive.settings.model_copy(update=local_settings))


def lock_name(location: Location) -> str:
    """Return the name of the lock to hold while writing to a copy's or a backup's journal."""
    digest = hashlib.sha256(location.name.encode(errors="replace")).hexdigest()
    return f"copy-{digest[:12]}"


def copy_catalog(source: Archive, target: Archive) -> None:
    """Replace the target's catalog with the source's, as that is at one moment."""
    with source.catalog.snapshot() as source_connection:
        target.catalog.write(partial(maintenance.copy_all_rows, source_connection))


def copy_files(
    source: Archive, target: Archive, wanted: Iterable[CataloguedFile], report: Report
) -> Counter[str]:
    """Copy the wanted files in parallel, report each fault, and count the other outcomes."""
    return copy_in_parallel(partial(copy_file, source.location, target.location), wanted, report)


def copy_file(source: Location, target: Location, file: CataloguedFile) -> Outcome | Fault:
    """Copy one file. If the target has it already, it is rehashed, and replaced if damaged."""
    try:
        if target.has_intact(file.key, file.sha256):
            return Outcome.ALREADY_THERE
    except FileWithheld:
        # It cannot be rehashed without being thawed, and writing it again is no cure.
        return Outcome.IN_COLD_STORAGE
    was_there = target.files.stat(file.key) is not None
    try:
        target.copy_from(source, file.key, file.sha256)
    except FileWithheld as error:
        return Fault("unreadable", file.key, f"{file.what} ({error})")
    except Damaged:
        return Fault("damaged" if source.files.stat(file.key) else "missing", file.key, file.what)
    return Outcome.REPAIRED if was_there else Outcome.COPIED


def copy_in_parallel(
    work: Callable[[T], Outcome | Fault], items: Iterable[T], report: Report
) -> Counter[str]:
    """Run `work` on each item in a pool of threads. Report its faults, and count its outcomes."""
    counts: Counter[str] = Counter()
    remaining = iter(items)
    with ThreadPoolExecutor(_THREADS) as pool:
        while batch := list(islice(remaining, _FILES_PER_BATCH)):
            for outcome in pool.map(work, batch):
                if isinstance(outcome, Fault):
                    report(outcome)
                else:
                    counts[outcome.value] += 1
    return counts
