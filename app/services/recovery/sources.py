"""The places from which an archive can be mended or brought back, and the journals in them."""

import re
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from app.catalog.journal import entries
from app.catalog.repositories import marks
from app.config import Copy
from app.errors import CannotStart, OtherHistory
from app.services import journal as journals
from app.services.archive import BACKUP_MARKER, Archive
from app.storage.locations import Place
from app.storage.store import content_of

BACKED_UP = "backed up to "
"""With a folder's path, the mark that holds when the last backup to it began."""

_AT_ONCE = 8


def named(archive: Archive, name: Path | str) -> Place:
    """A backup or a copy, by its folder or its URL. It has to exist."""
    if found := re.fullmatch(r"s3:/+(.*?)/*", str(name)):  # a Path has lost one of the slashes
        url = f"s3://{found[1]}"
        listed = next((each for each in archive.copies if each.name == url), None)
        try:
            place = listed or archive.open_copy(Copy(url=url))
        except ValueError as error:
            raise CannotStart(f"{url} is not valid: expected s3://bucket/prefix") from error
    else:
        place = archive.open_copy(Copy(path=Path(name)))
    if place.name == archive.place.name:
        raise CannotStart(f"{name} is the archive's own storage")
    is_backup = Path(place.name, BACKUP_MARKER).exists()
    if not (is_backup or holds_anything(place)):
        raise CannotStart(f"There is no backup or copy in {name}. Check the path and the mount.")
    return place


def backups(archive: Archive) -> list[Place]:
    """The folders that this archive has been backed up to, and that hold its backup just now."""
    with archive.catalog.read() as connection:
        folders = [Path(each) for each in marks.marks_named(connection, BACKED_UP)]
    present = (each for each in folders if (each / BACKUP_MARKER).exists())
    places = (archive.open_copy(Copy(path=each)) for each in present)
    return [each for each in places if each.name != archive.place.name and is_own(archive, each)]


def is_own(archive: Archive, place: Place) -> bool:
    try:
        return bool(journals.check_history(archive.catalog, place))
    except OtherHistory:
        return False


def distinct(places: Iterable[Place]) -> list[Place]:
    return list({each.name: each for each in places}.values())


def has_entries(place: Place) -> bool:
    return any(map(entries.parse_key, place.journal.keys()))


def holds_anything(place: Place) -> bool:
    return place.has_files() or has_entries(place)


@dataclass
class FoundJournal:
    """What one or more places have of a journal."""

    files: dict[str, bytes] = field(default_factory=dict)
    """Those that are sound."""
    damaged: set[str] = field(default_factory=set)
    last: int = 0
    """The highest entry that is known to have been written."""

    @property
    def headers(self) -> dict[int, entries.Header]:
        return {
            int(key.partition(".")[0]): entries.decode(key, content)
            for key, content in sorted(self.files.items())
            if "/" not in key
        }

    @property
    def archive_id(self) -> str | None:
        last = max((key for key in self.files if "/" not in key), default=None)
        return entries.decode(last, self.files[last])["archive"] if last else None

    def parts_from(self, other: Mapping[str, bytes]) -> int | None:
        """The number of the first entry that is another in `other`; None if they agree."""
        differing = (k for k, v in other.items() if "/" not in k and self.files.get(k, v) != v)
        return min((int(key.partition(".")[0]) for key in differing), default=None)

    def add(self, files: Mapping[str, bytes], last: int) -> None:
        self.files = {**files, **self.files}
        self.last = max(self.last, last)


def read_journal(place: Place) -> FoundJournal:
    """Parts that are past the last header are left out, as their entry was never finished."""
    parsed = {key: each for key in place.journal.keys() if (each := entries.parse_key(key))}
    numbers = (number for number, folder in parsed.values() if not folder)
    found = FoundJournal(last=max([journals.head_of(place).number, *numbers]))
    keys = [key for key, (number, _) in parsed.items() if number <= found.last]
    with ThreadPoolExecutor(_AT_ONCE) as pool:
        contents = pool.map(partial(content_of, place.journal), keys)
        for key, content in zip(keys, contents, strict=True):
            if content and entries.decode(key, content):
                found.files[key] = content
            else:
                found.damaged.add(key)
    return found


def read_journals(own: Place, others: Sequence[Place]) -> FoundJournal:
    """One journal, put together from what each of these places has of it."""
    found = read_journal(own)
    agreeing = [own.name] if found.files else []
    for place in others:
        theirs = read_journal(place)
        if number := found.parts_from(theirs.files):
            raise CannotStart(
                f"The journals in {' and '.join(agreeing)} and in {place.name} disagree from entry "
                f"{number} on, so nothing was done. Either one is of another archive: leave that "
                "out of the command and of storage.copies. Or the archive has gone on from an "
                'incomplete recovery: see "Two journals disagree" in docs/recovery.md.'
            )
        found.add(theirs.files, theirs.last)
        if theirs.files:
            agreeing.append(place.name)
    return found


def is_absent(copy: Place) -> bool:
    return is_folder(copy) and not Path(copy.name).exists()


def is_folder(copy: Place) -> bool:
    return not copy.name.startswith("s3://")
