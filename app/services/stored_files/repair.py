"""Verify a stored file. If it is missing or damaged, repair it from a copy or mark it as such."""

import logging
from collections.abc import Iterable
from contextlib import suppress
from typing import BinaryIO

from app.catalog import file_rows, locator
from app.catalog.database import Connection
from app.catalog.indexing.indexer import Indexer
from app.catalog.records import IndexEntry, StoredInstance
from app.errors import Damaged, FileWithheld, FilmroomError, Unavailable, Unreachable
from app.services.archive import Archive
from app.services.faults import Fault
from app.services.stored_files import parsing
from app.services.stored_files.inventory import CataloguedFile, filter_uncatalogued
from app.storage.locations import Location

log = logging.getLogger(__name__)


def verify_file(archive: Archive, key: str, sha256: str, was_damaged: bool) -> bool:
    """Hash a stored file, and tell whether it is intact. The catalog is updated if that is news.

    A file that is marked as damaged is not served until it is intact again. A bucket that fails,
    or withholds the file, says nothing about the file. That error is raised.
    """
    try:
        is_intact = archive.location.has_intact(key, sha256)
    except (Unreachable, FileWithheld):
        raise
    except Unavailable:
        return False
    is_damaged = not is_intact
    if is_damaged != was_damaged:
        set_damaged(archive, key, is_damaged)
    return is_intact


def find_fault(archive: Archive, file: CataloguedFile) -> Fault | None:
    """Verify one of the archive's own files, and return its fault.

    Returns None if the file is intact, or has been purged meanwhile.
    """
    try:
        if verify_file(archive, file.key, file.sha256, file.is_damaged):
            return None
        if filter_uncatalogued(archive, [file.key]):
            return None
    except FileWithheld as error:
        return Fault("unreadable", file.key, f"{file.what} ({error})")
    return Fault("damaged" if archive.files.stat(file.key) else "missing", file.key, file.what)


def set_damaged(archive: Archive, key: str, is_damaged: bool) -> None:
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
        file_rows.mark_damaged(connection, key, is_damaged)

    with suppress(Unavailable):
        archive.catalog.write(update_catalog)


def copy_from_any(
    target: Location, sources: Iterable[Location], key: str, checksum: str
) -> Location | None:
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


def repair_file(archive: Archive, key: str, sha256: str, sources: Iterable[Location]) -> bool:
    """Replace one of the archive's own files with an intact copy, and tell whether that was done.

    A file that has been purged is not brought back.
    """
    sources = list(sources)
    if not sources or filter_uncatalogued(archive, [key]):
        return False
    source = copy_from_any(archive.location, sources, key, sha256)
    if source is None:
        return False
    log.warning("The stored file %s was missing or damaged; mended from %s", key, source.name)
    set_damaged(archive, key, is_damaged=False)
    return True


def verify_or_repair(archive: Archive, key: str, sha256: str, was_damaged: bool) -> bool:
    """Verify a file, repair it from the copies if need be, and tell whether it is intact then."""
    return verify_file(archive, key, sha256, was_damaged) or repair_file(
        archive, key, sha256, archive.copies
    )


def open_with_repair(archive: Archive, stored: StoredInstance) -> BinaryIO:
    """Open a file that is marked as damaged, or that a read has failed on.

    The archive's own file is opened if it proves intact or can be repaired, and else a copy's.
    """
    key = stored.file.key
    sha256 = stored.file.sha256
    failure: FilmroomError = Damaged(
        f"The stored file of instance {stored.uid} is missing or damaged; send it again"
    )
    try:
        if verify_or_repair(archive, key, sha256, stored.file.is_damaged):
            return archive.files.open(key)
    except FileWithheld as error:
        failure = error
    for copy in archive.copies:  # the archive's own storage may be full, or failing
        with suppress(Unavailable):
            if copy.has_intact(key, sha256):
                return copy.files.open(key)
    raise failure


def _reindex_damaged_version(connection: Connection, key: str, entry: IndexEntry) -> None:
    """Replace the header of the version that has this file, if it is still marked as damaged."""
    uid = entry.target.instance
    if not uid:
        return
    for version in locator.versions_of(connection, [uid]).get(uid, ()):
        if version.file.key == key and version.file.is_damaged:
            Indexer(connection, sender="").replace_header(entry, version)
