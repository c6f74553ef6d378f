"""Write the catalog's journal entries out to the archive's storage, its copies and its backups.

An entry is made in the transaction that it records, and written out after the commit and before
the answer. So no lock on the catalog waits for a store, and a crash between the two has one
outcome: the decision stands, and the next process on any node writes its entry out.

The files that an entry purges are removed afterwards, with no lock held, since a store that makes
an entry needs the journal's. Until they have gone, the journal's head names the entry.
"""

import hashlib
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import NamedTuple, TypeVar

from app.catalog.database import Catalog, Connection
from app.catalog.journal import decisions, entries, recorder
from app.catalog.journal.decisions import Decisions
from app.errors import JournalDiverged, NotJournaled, OutOfSpace, Unavailable
from app.services.faults import Fault
from app.storage.disk_errors import translate_disk_errors
from app.storage.file_store import read_small_file
from app.storage.locations import Location
from app.storage.reserved_space import ReservedSpace

T = TypeVar("T")

HEAD = "head.json"
"""The file that names a location's last whole entry, so that a loss at the end is noticed."""

_ENTRIES_AT_ONCE = 100
_PARALLEL_WRITES = 8


class Head(NamedTuple):
    """The last whole entry of a journal. The defaults stand for an empty journal."""

    number: int = 0
    sha256: str = ""
    """The hash of that entry's header."""
    purging: tuple[int, ...] = ()
    """The numbers of the entries whose purged files are still to be removed."""


class Journal:
    """Keeps the journal in the archive's own storage up to date with the catalog."""

    def __init__(
        self,
        catalog: Catalog,
        location: Location,
        lock: Callable[[], AbstractContextManager[None]],
        reserve: ReservedSpace,
    ) -> None:
        self._catalog = catalog
        self._location = location
        self._lock = lock
        self._reserve = reserve
        self._head = Head()
        """The head as this process has last seen it."""
        catalog.after_entry = self._write_new_entry

    def write_decision(self, work: Callable[[Connection], T]) -> T:
        """Run `work` as `Catalog.write` does, but only if the journal can be written just now.

        A full disk does not stop the work while there is a reserve.
        """

        def probe_and_write() -> T:
            self.probe()
            return self._catalog.write(work)

        return self._with_reserve(probe_and_write)

    def write_purge(self, work: Callable[[Connection], T]) -> T:
        """Run `work` as `write_decision` does, and then remove the files that it has purged."""
        result = self.write_decision(work)
        try:
            self._with_reserve(self.flush)
        except Unavailable as error:
            raise NotJournaled(
                f"The purge is made, and its files are still to be removed. {error}"
            ) from error
        return result

    def probe(self) -> None:
        """Raise unless the journal is up to date and takes a write."""
        with translate_disk_errors(), self._lock():
            self._head = _write_entries(self._catalog, self._location)
            _put_head(self._location, self._head)

    def write_entries(self) -> None:
        """Write out any entry that is due. It costs one look-up if none is."""
        last_in_catalog = self._catalog.rows(recorder.LAST_NUMBER)[0][0]
        if last_in_catalog != self._head.number:
            with translate_disk_errors(), self._lock():
                self._head = _write_entries(self._catalog, self._location)

    def flush(self) -> None:
        """Write out any entry that is due, and remove any purged files that are left.

        Several processes may remove the same files at once, which does no harm.
        """
        self.write_entries()
        numbers = self._head.purging
        if not numbers:
            return
        with translate_disk_errors():
            for number in numbers:
                _remove_purged_files(self._catalog, self._location, number, keeps_purged=False)
            with self._lock():
                head = _write_entries(self._catalog, self._location)
                remaining = tuple(number for number in head.purging if number not in numbers)
                head = head._replace(purging=remaining)
                _put_head(self._location, head)
                self._head = head

    def _write_new_entry(self) -> None:
        """Write out the entry of a transaction that has just committed."""
        try:
            self._with_reserve(self.write_entries)
        except Unavailable as error:
            raise NotJournaled(
                f"The change is made, and is still to be written to the journal. {error}"
            ) from error

    def _with_reserve(self, work: Callable[[], T]) -> T:
        """Run `work`. If the disk is full, free the reserved space and run it once more."""
        try:
            return work()
        except OutOfSpace:
            if not self._reserve.release():
                raise
        return work()


def write_out(catalog: Catalog, location: Location, keeps_purged: bool = False) -> int:
    """Write the entries that a location lacks, and return the number of the last one.

    The files that those entries retire leave the location: replaced ones are set aside, and purged
    ones are removed, or with `keeps_purged` set aside too. One process at a time may do this.
    """
    head = _write_entries(catalog, location)
    for number in head.purging:
        _remove_purged_files(catalog, location, number, keeps_purged)
    if head.purging:
        put_head(catalog, location, head.number)
    return head.number


def check_history(catalog: Catalog, location: Location) -> int:
    """Return the number of the last entry in a location's journal.

    Raises `JournalDiverged` unless the catalog has the same entry under that number.
    """
    return _checked_head(catalog, location).number


def head_of(location: Location) -> Head:
    """Read a location's head. One that is missing or damaged reads as an empty journal's."""
    stored = entries.decode(HEAD, read_small_file(location.journal, HEAD))
    if not stored:
        return Head()
    return Head(stored["number"], stored["sha256"], tuple(stored.get("purging", ())))


def put_head(catalog: Catalog, location: Location, number: int) -> None:
    """Write the head which says that a location has, and has carried out, all up to `number`."""
    _put_head(location, _head_at(catalog, number))


def compare(catalog: Catalog, location: Location, last: int, repair: bool) -> Iterator[Fault]:
    """Yield a fault for each file of a location's entries up to `last` that is not the catalog's.

    If asked to, this repairs the files that are missing or damaged.
    """
    for first in range(1, last + 1, _ENTRIES_AT_ONCE):
        with catalog.read() as connection:
            files = recorder.read_files(connection, first, min(first + _ENTRIES_AT_ONCE - 1, last))
        for key, expected in files.items():
            stored = read_small_file(location.journal, key)
            if stored == expected or _has_just_been_erased(catalog, key):
                continue
            if entries.decode(key, stored):  # an intact entry is never written over
                reason = "it is not the entry that the catalog has"
                yield Fault("conflict", key, reason, folder="journal")
                continue
            fault = Fault("missing" if stored is None else "damaged", key, folder="journal")
            if repair:
                location.journal.put(key, expected)
                if read_small_file(location.journal, key) == expected:
                    fault = replace(fault, remedy="mended")
            yield fault


def read_decisions(catalog: Catalog) -> Decisions:
    """Return the decisions that the catalog's journal entries add up to."""
    with catalog.read() as connection:
        return decisions.add_up(recorder.read_files(connection))


def _write_entries(catalog: Catalog, location: Location) -> Head:
    """Write the entries that a location lacks, and return its head. Purged files are left."""
    head = _checked_head(catalog, location)
    with catalog.read() as connection:
        last_in_catalog = recorder.last_number(connection)
    while head.number < last_in_catalog:
        last_of_batch = min(head.number + _ENTRIES_AT_ONCE, last_in_catalog)
        with catalog.read() as connection:
            files = recorder.read_files(connection, head.number + 1, last_of_batch)
        _refuse_to_overwrite_entries(location, files)
        purging = head.purging + _put_files(location, files)
        head = _head_at(catalog, last_of_batch)._replace(purging=purging)
        _put_head(location, head)
    return head


def _put_files(location: Location, files: Mapping[str, bytes]) -> tuple[int, ...]:
    """Write entries, each header after its parts. Return the numbers of those that purge."""
    purging = []
    parts = {}
    for key, content in files.items():
        if not _is_header(key):
            parts[key] = content
            continue
        _put_parts(location, parts)
        parts = {}
        location.journal.put(key, content)
        header: entries.EntryHeader = entries.decode(key, content)
        location.files.set_aside(header.get("replaced_files", ()))
        if header.get("purged_files") or header.get("erased"):
            purging.append(_number_in(key))
    _put_parts(location, parts)
    return tuple(purging)


def _put_parts(location: Location, parts: Mapping[str, bytes]) -> None:
    """Write an entry's parts. A change to a patient has one for each of their studies."""
    if len(parts) <= _PARALLEL_WRITES:
        for key, content in parts.items():
            location.journal.put(key, content)
        return
    with ThreadPoolExecutor(_PARALLEL_WRITES) as pool:
        list(pool.map(location.journal.put, parts.keys(), parts.values()))


def _checked_head(catalog: Catalog, location: Location) -> Head:
    head = head_of(location)
    if head.number and head.sha256 != _head_at(catalog, head.number).sha256:
        raise _diverged_error(location)
    return head


def _put_head(location: Location, head: Head) -> None:
    location.journal.put(HEAD, entries.encode(HEAD, head._asdict()))


def _number_in(key: str) -> int:
    """Return the number of the entry that a file belongs to, or 0 if it is no journal file."""
    journal_key = entries.parse_key(key)
    return journal_key.number if journal_key else 0


def _is_header(key: str) -> bool:
    """Tell whether a journal file is an entry's header. Its other files lie in folders."""
    return "/" not in key


def _refuse_to_overwrite_entries(location: Location, files: dict[str, bytes]) -> None:
    """Raise `JournalDiverged` if a location has other intact entries under these files' numbers."""
    for key, content in files.items():
        if _is_header(key):
            stored = read_small_file(location.journal, key)
            if stored != content and entries.decode(key, stored):
                raise _diverged_error(location)


def _remove_purged_files(
    catalog: Catalog, location: Location, number: int, keeps_purged: bool
) -> None:
    """Take out of a location the files that an entry purges, and the parts that it erases."""
    header_key = entries.key_of(number)
    with catalog.read() as connection:
        content = recorder.read_file(connection, header_key)
    header: entries.EntryHeader | None = entries.decode(header_key, content)
    if header is None:  # a recovery has found the entry lost, and has removed the files itself
        return
    purged_keys = header.get("purged_files", [])
    if keeps_purged:
        location.files.set_aside(purged_keys)
    elif purged_keys:
        location.remove_for_good(purged_keys)
    for folder in header.get("erased", ()):
        keys = location.journal.keys(folder)
        location.journal.remove([key for key in keys if _number_in(key) <= number])


def _has_just_been_erased(catalog: Catalog, key: str) -> bool:
    """Tell whether the catalog has dropped a journal file since that file was read from it."""
    with catalog.read() as connection:
        return not recorder.read_file(connection, key)


def _head_at(catalog: Catalog, number: int) -> Head:
    """Return the head that a journal has when the catalog's entry `number` is its last."""
    with catalog.read() as connection:
        header = recorder.read_file(connection, entries.key_of(number))
    return Head(number, hashlib.sha256(header).hexdigest())


def _diverged_error(location: Location) -> JournalDiverged:
    return JournalDiverged(
        f"{location.name} has journal entries that the catalog lacks. It is another archive's, or "
        "the catalog has gone back in time: then stop the archive, and run filmroom reindex."
    )
