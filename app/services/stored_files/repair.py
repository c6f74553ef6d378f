"""Deal with a stored file that is missing or damaged: mend it from elsewhere, or mark it."""

import logging
from collections.abc import Iterable
from contextlib import suppress
from functools import partial
from typing import BinaryIO

from app.catalog import locator, maintenance
from app.catalog.database import Connection
from app.catalog.indexing.indexer import Ledger
from app.catalog.records import Entry, StoredInstance
from app.errors import Archived, Damaged, FilmroomError, Unavailable, Unreachable
from app.services.archive import Archive
from app.services.faults import Fault
from app.services.stored_files import parsing
from app.services.stored_files.inventory import Holding, unlisted
from app.storage.locations import Place

log = logging.getLogger(__name__)


def verdict(archive: Archive, key: str, sha256: str, was_damaged: bool) -> bool:
    """Whether a file is intact. One that is not is marked, and is not served until it is.

    A bucket that fails, or withholds the file, says nothing about it. That error is raised.
    """
    try:
        is_intact = archive.place.has(key, sha256)
    except (Unreachable, Archived):
        raise
    except Unavailable:
        return False
    if is_intact == was_damaged:
        mark(archive, key, is_damaged=not is_intact)
    return is_intact


def fault_of(archive: Archive, held: Holding) -> Fault | None:
    """What is wrong with one of the archive's own files, unless it has been purged meanwhile."""
    try:
        if verdict(archive, held.key, held.sha256, held.is_damaged) or unlisted(
            archive, [held.key]
        ):
            return None
    except Archived as error:
        return Fault("unreadable", held.key, f"{held.what} ({error})")
    return Fault("damaged" if archive.files.stat(held.key) else "missing", held.key, held.what)


def mark(archive: Archive, key: str, is_damaged: bool) -> None:
    """A file that is sound again is parsed again, as a recovery may have listed it unread."""
    entry = None
    with suppress(FilmroomError):  # such as a limit that has been lowered since
        entry = None if is_damaged else parsing.read_stored(archive, key).entry
    with suppress(Unavailable):
        archive.catalog.write(partial(_mark, key, is_damaged, entry))


def copy_from_any(target: Place, sources: Iterable[Place], key: str, checksum: str) -> Place | None:
    """Copy a file from the first of the sources that has it intact, and say which that was."""
    for source in sources:
        try:
            target.copy_from(source, key, checksum)
            return source
        except Damaged:
            continue
        except Unavailable as error:
            log.error("Cannot copy %s from %s to %s: %s", key, source.name, target.name, error)
    return None


def mend(archive: Archive, key: str, sha256: str, sources: Iterable[Place]) -> bool:
    """Put a sound file in the place of one of the archive's own, unless that has been purged."""
    if not (sources := list(sources)) or unlisted(archive, [key]):
        return False
    if source := copy_from_any(archive.place, sources, key, sha256):
        log.warning("The stored file %s was missing or damaged; mended from %s", key, source.name)
        mark(archive, key, is_damaged=False)
    return source is not None


def is_sound_or_mended(archive: Archive, key: str, sha256: str, was_damaged: bool) -> bool:
    return verdict(archive, key, sha256, was_damaged) or mend(archive, key, sha256, archive.copies)


def open_despite_fault(archive: Archive, stored: StoredInstance) -> BinaryIO:
    """Open a file that is marked, or that a read has failed on: its own again, or a copy's."""
    key, sha256 = stored.file.key, stored.file.sha256
    fault: FilmroomError = Damaged(
        f"The stored file of instance {stored.uid} is missing or damaged; send it again"
    )
    try:
        if is_sound_or_mended(archive, key, sha256, stored.file.is_damaged):
            return archive.files.open(key)
    except Archived as error:
        fault = error
    for copy in archive.copies:  # the archive's own storage may be full, or failing
        with suppress(Unavailable):
            if copy.has(key, sha256):
                return copy.files.open(key)
    raise fault


def _mark(key: str, is_damaged: bool, entry: Entry | None, connection: Connection) -> None:
    if entry and (uid := entry.target.instance):
        for version in locator.versions(connection, [uid]).get(uid, ()):
            if version.file.key == key and version.file.is_damaged:
                Ledger(connection, "").reread(entry, version)
    maintenance.mark_damaged(connection, key, is_damaged)
