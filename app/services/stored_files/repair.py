"""Verify a stored file. If it is missing or damaged, repair it from a copy or mark it as such."""

import logging
from collections.abc import Iterable
from contextlib import suppress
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
    """Hash a stored file, and tell whether it is intact. The catalog is updated if that is news.

    A file that is marked as damaged is not served until it is intact again. A bucket that fails,
    or withholds the file, says nothing about the file. That error is raised.
    """
    try:
        is_intact = archive.place.has(key, sha256)
    except (Unreachable, Archived):
        raise
    except Unavailable:
        return False
    is_damaged = not is_intact
    if is_damaged != was_damaged:
        mark(archive, key, is_damaged)
    return is_intact


def fault_of(archive: Archive, file: Holding) -> Fault | None:
    """Verify one of the archive's own files, and return its fault.

    Returns None if the file is intact, or has been purged meanwhile.
    """
    try:
        if verdict(archive, file.key, file.sha256, file.is_damaged):
            return None
        if unlisted(archive, [file.key]):
            return None
    except Archived as error:
        return Fault("unreadable", file.key, f"{file.what} ({error})")
    return Fault("damaged" if archive.files.stat(file.key) else "missing", file.key, file.what)


def mark(archive: Archive, key: str, is_damaged: bool) -> None:
    """Record in the catalog that a file is damaged, or that it is intact again.

    An intact file is parsed again, as a recovery may have listed it unread.
    """
    entry = None
    if not is_damaged:
        with suppress(FilmroomError):  # such as a limit that has been lowered since
            entry = parsing.read_stored(archive, key).entry

    def update_catalog(connection: Connection) -> None:
        if entry:
            _reindex_damaged_version(connection, key, entry)
        maintenance.mark_damaged(connection, key, is_damaged)

    with suppress(Unavailable):
        archive.catalog.write(update_catalog)


def copy_from_any(target: Place, sources: Iterable[Place], key: str, checksum: str) -> Place | None:
    """Copy a file from the first source that has it intact. Return that source, or None."""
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
    """Replace one of the archive's own files with an intact copy, and tell whether that was done.

    A file that has been purged is not brought back.
    """
    sources = list(sources)
    if not sources or unlisted(archive, [key]):
        return False
    source = copy_from_any(archive.place, sources, key, sha256)
    if source is None:
        return False
    log.warning("The stored file %s was missing or damaged; mended from %s", key, source.name)
    mark(archive, key, is_damaged=False)
    return True


def is_sound_or_mended(archive: Archive, key: str, sha256: str, was_damaged: bool) -> bool:
    """Verify a file, repair it from the copies if need be, and tell whether it is intact then."""
    return verdict(archive, key, sha256, was_damaged) or mend(archive, key, sha256, archive.copies)


def open_despite_fault(archive: Archive, stored: StoredInstance) -> BinaryIO:
    """Open a file that is marked as damaged, or that a read has failed on.

    The archive's own file is opened if it proves intact or can be repaired, and else a copy's.
    """
    key = stored.file.key
    sha256 = stored.file.sha256
    failure: FilmroomError = Damaged(
        f"The stored file of instance {stored.uid} is missing or damaged; send it again"
    )
    try:
        if is_sound_or_mended(archive, key, sha256, stored.file.is_damaged):
            return archive.files.open(key)
    except Archived as error:
        failure = error
    for copy in archive.copies:  # the archive's own storage may be full, or failing
        with suppress(Unavailable):
            if copy.has(key, sha256):
                return copy.files.open(key)
    raise failure


def _reindex_damaged_version(connection: Connection, key: str, entry: Entry) -> None:
    """Replace the header of the version that has this file, if it is still marked as damaged."""
    uid = entry.target.instance
    if not uid:
        return
    for version in locator.versions(connection, [uid]).get(uid, ()):
        if version.file.key == key and version.file.is_damaged:
            Ledger(connection, sender="").reread(entry, version)
