"""Write the catalog's journal entries out to the archive's storage, its copies and its backups.

An entry is made in the transaction that it records, and written out after the commit and before
the answer. So no lock on the catalog waits for a store, and a crash between the two has one
outcome: the decision stands, and the next process on any node writes its entry out.
"""

import hashlib
from collections.abc import Callable, Iterator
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


class Head(NamedTuple):
    """The last whole entry of a journal. The defaults stand for an empty journal."""

    number: int = 0
    sha256: str = ""
    """The hash of that entry's header."""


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
        self._last_written = 0
        catalog.after_entry = self._write_new_entry

    def write_decision(self, work: Callable[[Connection], T]) -> T:
        """Run `work` as `Catalog.write` does, but only if the journal can be written just now.

        A full disk does not stop the work while there is a reserve.
        """

        def probe_and_write() -> T:
            self.probe()
            return self._catalog.write(work)

        return self._with_reserve(probe_and_write)

    def probe(self) -> None:
        """Raise unless the journal is up to date and takes a write."""
        with translate_disk_errors(), self._lock():
            self._last_written = write_out(self._catalog, self._location)
            put_head(self._catalog, self._location, self._last_written)

    def flush(self) -> None:
        """Write out any entry that is due. It costs one look-up if none is."""
        last_in_catalog = self._catalog.rows(recorder.LAST_NUMBER)[0][0]
        if last_in_catalog != self._last_written:
            with translate_disk_errors(), self._lock():
                self._last_written = write_out(self._catalog, self._location)

    def _write_new_entry(self) -> None:
        """Write out the entry of a transaction that has just committed."""
        try:
            self._with_reserve(self.flush)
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
    last_written = check_history(catalog, location)
    with catalog.read() as connection:
        last_in_catalog = recorder.last_number(connection)
    while last_written < last_in_catalog:
        last_of_batch = min(last_written + _ENTRIES_AT_ONCE, last_in_catalog)
        with catalog.read() as connection:
            files = recorder.read_files(connection, last_written + 1, last_of_batch)
        _refuse_to_overwrite_entries(location, files)
        for key, content in files.items():
            location.journal.put(key, content)
            if _is_header(key):
                _remove_retired_files(location, entries.decode(key, content), keeps_purged)
        put_head(catalog, location, last_of_batch)
        last_written = last_of_batch
    return last_written


def check_history(catalog: Catalog, location: Location) -> int:
    """Return the number of the last entry in a location's journal.

    Raises `JournalDiverged` unless the catalog has the same entry under that number.
    """
    head = head_of(location)
    if head.number and head != _head_at(catalog, head.number):
        raise _diverged_error(location)
    return head.number


def head_of(location: Location) -> Head:
    """Read a location's head. One that is missing or damaged reads as an empty journal's."""
    stored_head = entries.decode(HEAD, read_small_file(location.journal, HEAD))
    return Head(stored_head["number"], stored_head["sha256"]) if stored_head else Head()


def put_head(catalog: Catalog, location: Location, number: int) -> None:
    """Write the head which says that a location has every entry up to `number`."""
    location.journal.put(HEAD, entries.encode(HEAD, _head_at(catalog, number)._asdict()))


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


def _remove_retired_files(
    location: Location, header: entries.EntryHeader, keeps_purged: bool
) -> None:
    """Take out of a location the files that an entry replaces, purges or erases."""
    replaced_keys = header.get("replaced_files", [])
    purged_keys = header.get("purged_files", [])
    if keeps_purged:
        location.files.set_aside([*replaced_keys, *purged_keys])
    else:
        location.files.set_aside(replaced_keys)
        if purged_keys:
            location.files.remove(purged_keys)
    for folder in header.get("erased", ()):
        location.journal.remove(list(location.journal.keys(folder)))


def _has_just_been_erased(catalog: Catalog, key: str) -> bool:
    """Tell whether the catalog has dropped a journal file since that file was read from it."""
    number, _ = entries.parse_key(key) or (0, "")
    with catalog.read() as connection:
        return key not in recorder.read_files(connection, number, number)


def _head_at(catalog: Catalog, number: int) -> Head:
    """Return the head that a journal has when the catalog's entry `number` is its last."""
    with catalog.read() as connection:
        header = recorder.read_files(connection, number, number).get(entries.key_of(number), b"")
    return Head(number, hashlib.sha256(header).hexdigest())


def _diverged_error(location: Location) -> JournalDiverged:
    return JournalDiverged(
        f"{location.name} has journal entries that the catalog lacks. It is another archive's, or "
        "the catalog has gone back in time: then stop the archive, and run filmroom reindex."
    )
