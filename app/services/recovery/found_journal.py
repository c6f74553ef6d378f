"""Read what the archive, its copies and its backups have of the journal, and put it together."""

from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial

from app.catalog.journal import entries
from app.errors import CannotStart
from app.services import journal as journals
from app.storage.file_store import read_small_file
from app.storage.locations import Location

_READER_THREADS = 8


@dataclass
class FoundJournal:
    """What one or more locations have of a journal."""

    files: dict[str, bytes] = field(default_factory=dict)
    """The content of each intact file, by its key."""
    damaged: set[str] = field(default_factory=set)
    """The keys of the files that are there, and are not intact."""
    last: int = 0
    """The number of the highest entry that is known to have been written."""

    @property
    def headers(self) -> dict[int, entries.EntryHeader]:
        """The intact headers, by the numbers of their entries."""
        return {
            entry_number(key): entries.decode(key, content)
            for key, content in sorted(self.files.items())
            if is_header(key)
        }

    @property
    def archive_id(self) -> str | None:
        """The archive that the last header names, or None if there is no header."""
        last_key = max(filter(is_header, self.files), default=None)
        if not last_key:
            return None
        header: entries.EntryHeader = entries.decode(last_key, self.files[last_key])
        return header["archive"]

    def first_difference(self, other: Mapping[str, bytes]) -> int | None:
        """Return the number of the first entry that differs in `other`, or None if they agree."""
        differing = [
            entry_number(key)
            for key, content in other.items()
            if is_header(key) and key in self.files and self.files[key] != content
        ]
        return min(differing, default=None)

    def fill_gaps(self, files: Mapping[str, bytes], last: int) -> None:
        """Fill gaps from another journal's files. A file that is here already is kept."""
        self.files = {**files, **self.files}
        self.last = max(self.last, last)


def is_header(key: str) -> bool:
    """Tell whether a journal key is that of an entry's header. Its parts are in folders."""
    return "/" not in key


def entry_number(key: str) -> int:
    """Return the number of the entry that a journal file belongs to, or 0 for any other file."""
    number, _ = entries.parse_key(key) or (0, "")
    return number


def read_journal(location: Location) -> FoundJournal:
    """Read one location's journal.

    Parts that are past the last header are left out, as their entry was never finished.
    """
    all_keys = [key for key in location.journal.keys() if entries.parse_key(key)]
    header_numbers = [entry_number(key) for key in all_keys if is_header(key)]
    journal = FoundJournal(last=max([journals.head_of(location).number, *header_numbers]))
    keys = [key for key in all_keys if entry_number(key) <= journal.last]
    with ThreadPoolExecutor(_READER_THREADS) as pool:
        contents = pool.map(partial(read_small_file, location.journal), keys)
        for key, content in zip(keys, contents, strict=True):
            if content and entries.decode(key, content):
                journal.files[key] = content
            else:
                journal.damaged.add(key)
    return journal


def read_journals(first: Location, others: Sequence[Location]) -> FoundJournal:
    """Put one journal together from several locations, and refuse any two that disagree."""
    journal = read_journal(first)
    agreeing = [first.name] if journal.files else []
    for location in others:
        other_journal = read_journal(location)
        if number := journal.first_difference(other_journal.files):
            raise CannotStart(
                f"The journals in {' and '.join(agreeing)} and in {location.name} disagree from "
                f"entry {number} on, so nothing was done. Either one is of another archive: leave "
                "that out of the command and of storage.copies. Or the archive has gone on from an "
                'incomplete recovery: see "Two journals disagree" in docs/recovery.md.'
            )
        journal.fill_gaps(other_journal.files, other_journal.last)
        if other_journal.files:
            agreeing.append(location.name)
    return journal
