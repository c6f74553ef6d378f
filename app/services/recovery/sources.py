"""Find the copies and the backups from which an archive can be repaired or brought back."""

import re
from collections.abc import Iterable
from pathlib import Path

from app.catalog.journal import entries
from app.catalog.repositories import marks
from app.config import Copy
from app.errors import CannotStart, JournalDiverged, Unavailable
from app.services import journal as journals
from app.services.archive import BACKUP_MARKER, Archive
from app.services.faults import Fault, Report
from app.services.recovery import legacy_notes
from app.storage.locations import Location

BACKUP_MARK_PREFIX = "backed up to "
"""Followed by a folder's path, this names the mark that holds when its last backup began."""

# A URL that has been through `Path` has lost one of its two slashes.
_BUCKET_URL = re.compile(r"s3:/+(?P<bucket_and_prefix>.*?)/*")


def open_location(archive: Archive, name: Path | str) -> Location:
    """Open a backup or a copy by its folder or its URL, and refuse one that holds nothing."""
    if match := _BUCKET_URL.fullmatch(str(name)):
        location = _open_bucket(archive, f"s3://{match['bucket_and_prefix']}")
    else:
        location = archive.open_copy(Copy(path=Path(name)))
    if location.name == archive.location.name:
        raise CannotStart(f"{name} is the archive's own storage")
    is_backup = Path(location.name, BACKUP_MARKER).exists()
    if not (is_backup or holds_anything(location)):
        raise CannotStart(f"There is no backup or copy in {name}. Check the path and the mount.")
    return location


def _open_bucket(archive: Archive, url: str) -> Location:
    """Prefer a copy from the settings, which has its own endpoint and profile."""
    for copy in archive.copies:
        if copy.name == url:
            return copy
    try:
        return archive.open_copy(Copy(url=url))
    except ValueError as error:
        raise CannotStart(f"{url} is not valid: expected s3://bucket/prefix") from error


def find_backups(archive: Archive) -> list[Location]:
    """Return the folders that this archive was backed up to, and that still hold its backup."""
    with archive.catalog.read() as connection:
        folders = [Path(name) for name in marks.marks_with_prefix(connection, BACKUP_MARK_PREFIX)]
    locations = []
    for folder in folders:
        if not (folder / BACKUP_MARKER).exists():
            continue
        location = archive.open_copy(Copy(path=folder))
        if location.name != archive.location.name and has_related_journal(archive, location):
            locations.append(location)
    return locations


def reachable_copies(archive: Archive, report: Report) -> list[Location]:
    """Return the copies that a recovery can read.

    It may go on without a copy only if the archive still has its own files and journal.
    """
    reachable = []
    for copy in archive.copies:
        cause = _why_unreadable(copy)
        if not cause:
            reachable.append(copy)
        elif not has_own_history(archive):
            raise CannotStart(
                f"The copy {copy.name} cannot be read, and may have the latest images and "
                f"decisions. {cause} Mount or reconnect it. If it is gone for good, take it out of "
                "storage.copies. Then run this again."
            )
        elif is_absent(copy):  # it may be new in the settings
            archive.notify_operator(f"The copy {copy.name} is left out. {cause}")
        else:
            report(Fault("unreadable", "", f"the copy {copy.name}, which is left out. {cause}"))
    return reachable


def _why_unreadable(copy: Location) -> str | None:
    try:
        holds_anything(copy)  # only to see whether it can be listed
        return "Its folder is not there." if is_absent(copy) else None
    except Unavailable as error:
        return f"{error}."


def has_own_history(archive: Archive) -> bool:
    """Tell whether the archive's own storage has files, and a journal or the older notes."""
    storage = archive.location
    return storage.has_files() and (
        has_journal_entries(storage) or legacy_notes.are_present(archive)
    )


def has_related_journal(archive: Archive, location: Location) -> bool:
    """Tell whether a location has a journal, and the archive's journal continues it."""
    try:
        return bool(journals.check_history(archive.catalog, location))
    except JournalDiverged:
        return False


def distinct(locations: Iterable[Location]) -> list[Location]:
    """Return each location once, in the order in which they are first named."""
    return list({location.name: location for location in locations}.values())


def has_journal_entries(location: Location) -> bool:
    """Tell whether a location has any file of a journal entry."""
    return any(entries.parse_key(key) for key in location.journal.keys())


def holds_anything(location: Location) -> bool:
    """Tell whether a location has any stored file or journal entry."""
    return location.has_files() or has_journal_entries(location)


def is_absent(copy: Location) -> bool:
    """Tell whether a copy is in a folder that does not exist."""
    return is_folder(copy) and not Path(copy.name).exists()


def is_folder(copy: Location) -> bool:
    """Tell whether a copy is in a folder, and not in a bucket."""
    return not copy.name.startswith("s3://")
