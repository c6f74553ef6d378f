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
from app.errors import NotJournaled, OtherHistory, OutOfSpace, Unavailable
from app.services.faults import Fault
from app.storage.locations import Place
from app.storage.reserve import Reserve
from app.storage.spool import disk_errors
from app.storage.store import content_of

T = TypeVar("T")

HEAD = "head.json"
"""Names the last entry that a place has whole, so that the loss of the last ones is noticed."""

_ENTRIES_AT_ONCE = 100


class Head(NamedTuple):
    number: int = 0
    sha256: str = ""
    """Of that entry's header."""


class Journal:
    """The journal in the archive's own storage."""

    def __init__(
        self,
        catalog: Catalog,
        place: Place,
        lock: Callable[[], AbstractContextManager[None]],
        reserve: Reserve,
    ) -> None:
        self._catalog = catalog
        self._place = place
        self._lock = lock
        self._reserve = reserve
        self._written = 0
        catalog.after_entry = self._write_new_entry

    def decide(self, work: Callable[[Connection], T]) -> T:
        """Like `Catalog.write`, but nothing is decided unless the journal can be written just now.

        A full disk does not stop it while there is a reserve.
        """

        def probe_and_write() -> T:
            self.probe()
            return self._catalog.write(work)

        return self._with_reserve(probe_and_write)

    def probe(self) -> None:
        """Raise unless the journal is up to date and takes a write."""
        with disk_errors(), self._lock():
            self._written = write_out(self._catalog, self._place)
            put_head(self._catalog, self._place, self._written)

    def flush(self) -> None:
        """Write out any entry that is due. It costs one look-up if none is."""
        if self._catalog.rows(recorder.LAST_NUMBER)[0][0] != self._written:
            with disk_errors(), self._lock():
                self._written = write_out(self._catalog, self._place)

    def _write_new_entry(self) -> None:
        try:
            self._with_reserve(self.flush)
        except Unavailable as error:
            raise NotJournaled(
                f"The change is made, and is still to be written to the journal. {error}"
            ) from error

    def _with_reserve(self, work: Callable[[], T]) -> T:
        try:
            return work()
        except OutOfSpace:
            if not self._reserve.release():
                raise
        return work()


def write_out(catalog: Catalog, place: Place, keeps_purged: bool = False) -> int:
    """Give a place the entries that it lacks, remove what they remove, and give the last number.

    With `keeps_purged`, purged files are set aside instead. One process at a time may do this.
    """
    reached = check_history(catalog, place)
    with catalog.read() as connection:
        last = recorder.last_number(connection)
    while reached < last:
        with catalog.read() as connection:
            stop = min(reached + _ENTRIES_AT_ONCE, last)
            files = recorder.files(connection, reached + 1, stop)
        headers = {key: content for key, content in files.items() if "/" not in key}
        for key, content in headers.items():
            found = content_of(place.journal, key)
            if found != content and entries.decode(key, found):
                raise _other_history(place)
        for key, content in files.items():
            place.journal.put(key, content)
            if key in headers:
                _carry_out(place, entries.decode(key, content), keeps_purged)
        put_head(catalog, place, reached := stop)
    return reached


def check_history(catalog: Catalog, place: Place) -> int:
    """How far a place's journal has come. Raises `OtherHistory` unless the catalog's goes on."""
    head = head_of(place)
    if head.number and head != _head_at(catalog, head.number):
        raise _other_history(place)
    return head.number


def head_of(place: Place) -> Head:
    found = entries.decode(HEAD, content_of(place.journal, HEAD))
    return Head(found["number"], found["sha256"]) if found else Head()


def put_head(catalog: Catalog, place: Place, number: int) -> None:
    place.journal.put(HEAD, entries.encode(HEAD, _head_at(catalog, number)._asdict()))


def compare(catalog: Catalog, place: Place, last: int, mend: bool) -> Iterator[Fault]:
    """Each file of a place's entries up to `last` that is not as the catalog has it."""
    for first in range(1, last + 1, _ENTRIES_AT_ONCE):
        with catalog.read() as connection:
            files = recorder.files(connection, first, min(first + _ENTRIES_AT_ONCE - 1, last))
        for key, content in files.items():
            if (found := content_of(place.journal, key)) == content:
                continue
            number, _ = entries.parse_key(key) or (0, "")
            with catalog.read() as connection:
                if key not in recorder.files(connection, number, number):  # erased just now
                    continue
            if entries.decode(key, found):  # an entry is never written over
                yield Fault("conflict", key, "it is not the entry that the catalog has", "journal")
                continue
            if mend:
                place.journal.put(key, content)
            is_mended = mend and content_of(place.journal, key) == content
            fault = Fault("missing" if found is None else "damaged", key, folder="journal")
            yield replace(fault, remedy="mended") if is_mended else fault


def decided(catalog: Catalog) -> Decisions:
    """What the entries that the catalog has add up to."""
    with catalog.read() as connection:
        return decisions.add_up(recorder.files(connection))


def _carry_out(place: Place, header: entries.Header, keeps_purged: bool) -> None:
    purged = header.get("purged_files", [])
    place.files.set_aside([*header.get("replaced_files", ()), *(purged if keeps_purged else ())])
    if purged and not keeps_purged:
        place.files.remove(purged)
    for folder in header.get("erased", ()):
        place.journal.remove(list(place.journal.keys(folder)))


def _head_at(catalog: Catalog, number: int) -> Head:
    with catalog.read() as connection:
        header = recorder.files(connection, number, number).get(entries.key_of(number), b"")
    return Head(number, hashlib.sha256(header).hexdigest())


def _other_history(place: Place) -> OtherHistory:
    return OtherHistory(
        f"{place.name} has journal entries that the catalog lacks. It is another archive's, or "
        "the catalog has gone back in time: then stop the archive, and run filmroom reindex."
    )
