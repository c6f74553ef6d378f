"""Copy files and catalogs from one place to another, for backups, copies, restores and moves."""

import hashlib
from collections import Counter
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import islice
from pathlib import Path
from typing import TypeVar

from app.catalog import maintenance
from app.config import Catalog, Settings, Storage
from app.errors import Archived, Damaged
from app.services.archive import Archive
from app.services.faults import Fault, Report
from app.services.stored_files.inventory import Holding
from app.storage.locations import Place

T = TypeVar("T")

_AT_ONCE = 8


def unlimited(settings: Settings) -> Archive:
    """What was once taken has to be copied, whatever the limit is today."""
    limits = settings.limits.model_copy(update={"instance_size": 2**62})
    return Archive(settings.model_copy(update={"limits": limits}))


def in_folder(archive: Archive, folder: Path) -> Archive:
    """The archive that a folder holds by itself, as a backup does."""
    local = {"data": folder, "catalog": Catalog(), "storage": Storage()}
    return unlimited(archive.settings.model_copy(update=local))


def lock_name(place: Place) -> str:
    """Of the lock that whoever writes to a copy's or a backup's journal holds."""
    return f"copy-{hashlib.sha256(place.name.encode(errors='replace')).hexdigest()[:12]}"


def copy_catalog(source: Archive, target: Archive) -> None:
    with source.catalog.snapshot() as connection:
        target.catalog.write(lambda into: maintenance.copy(connection, into))


def copy_files(
    source: Archive, target: Archive, wanted: Iterable[Holding], report: Report
) -> Counter[str]:
    return in_parallel(partial(copy_file, source.place, target.place), wanted, report)


def copy_file(source: Place, target: Place, held: Holding) -> str | Fault:
    """A file that is there already is rehashed, and is replaced if it is damaged."""
    try:
        if target.has(held.key, held.sha256):
            return "already there"
    except Archived:  # it cannot be rehashed without being thawed, and writing it again is no cure
        return "in cold storage"
    was_there = target.files.stat(held.key) is not None
    try:
        target.copy_from(source, held.key, held.sha256)
    except Archived as error:
        return Fault("unreadable", held.key, f"{held.what} ({error})")
    except Damaged:
        return Fault("damaged" if source.files.stat(held.key) else "missing", held.key, held.what)
    return "mended" if was_there else "copied"


def in_parallel(
    work: Callable[[T], str | Fault], items: Iterable[T], report: Report
) -> Counter[str]:
    """Report the faults that `work` gives, and count its other outcomes."""
    counts: Counter[str] = Counter()
    rest = iter(items)
    with ThreadPoolExecutor(_AT_ONCE) as pool:
        while batch := list(islice(rest, 50 * _AT_ONCE)):
            for outcome in pool.map(work, batch):
                if isinstance(outcome, Fault):
                    report(outcome)
                elif outcome:
                    counts[outcome] += 1
    return counts
