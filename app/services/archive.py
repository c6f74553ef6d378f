"""The open archive that every service works on."""

import logging
import threading
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, suppress
from functools import cached_property, partial
from typing import Any, Literal, Self, TypeVar, cast
from urllib.parse import quote

from cachetools import LRUCache

from app.catalog import holdings, postgresql, upkeep
from app.catalog.database import Catalog
from app.catalog.records import StoredInstance
from app.config import MIB, Copy, Settings, Storage
from app.dicom import charsets
from app.dicom.deidentify import Deidentifier
from app.dicom.layout import Layout
from app.errors import CannotStart, Unavailable
from app.metrics import Meter
from app.services.audit import Trail
from app.services.journal import Journal
from app.storage import store
from app.storage.locks import locked
from app.storage.places import Place
from app.storage.reserve import Reserve
from app.storage.spool import Incoming

log = logging.getLogger(__name__)

T = TypeVar("T")

Use = Literal["any", "existing", "alone", "recovery"]
"""`existing` does not create an archive, and `alone` lets no other process have it open.

`recovery` is like `alone`, and leaves the catalog, which may be corrupt, to `reindex` or `restore`.
"""

BACKUP_MARKER = "BACKUP"
"""The file that makes a folder a backup."""

MOVED = "moved"
"""Where in the data folder `filmroom migrate` leaves what it has copied."""

MEMORY = 64 * MIB
"""How much each process keeps of decoded frames, parsed headers and thumbnails."""


class Archive:
    """One to a process, shared by its threads."""

    def __init__(self, settings: Settings, meter: Meter | None = None) -> None:
        self.settings = settings
        self.limits = settings.limits
        self.meter = meter or Meter()
        self.charset = charsets.unlabelled(settings.fallback_charset)
        self.catalog = Catalog(settings.catalog.url, settings.data)
        self.trail = Trail(self.catalog)
        self.incoming = Incoming(settings.data / "incoming", settings.limits, self._settle)
        self.files, self.notes = (store.at(settings, name) for name in ("objects", "notes"))
        self.reserve = Reserve(settings.data)
        self.tell: Callable[[str], object] = partial(log.warning, "%s")
        """Takes what the operator has to be told, such as what a recovery could not bring back."""
        self.is_new = False
        """`prepare` found no archive, and has made one."""
        self._journal_files = store.at(settings, "journal")
        self._others: list[Place] = []
        # The settings' copies are those of the archive, and not of its backup.
        self.is_backup = (settings.data / BACKUP_MARKER).exists()
        self.copies = [] if self.is_backup else list(map(self.open_copy, settings.storage.copies))
        self.copy_names = [each.name for each in self.copies]
        writing = partial(self.lock, "journal", alone=True, wait=True)
        self.journal = Journal(self.catalog, self.place, writing, self.reserve)
        self._locks = ExitStack()

        self._memory: LRUCache[Hashable, tuple[Any, int]] = LRUCache(MEMORY, lambda kept: kept[1])
        self._remembering = threading.Lock()

    @property
    def place(self) -> Place:
        """The archive's own storage."""
        return Place(self._place_name, self.files, self._journal_files, self.incoming)

    @cached_property
    def _place_name(self) -> str:
        return (self.settings.storage.url or "").rstrip("/") or str(self.settings.data.resolve())

    def open_copy(self, copy: Copy) -> Place:
        """A copy or a backup. It is closed with the archive."""
        if copy.path:
            place = Place.in_folder(copy.path, self.limits)
        else:
            bucket = Storage(url=copy.url, endpoint=copy.endpoint or self.settings.storage.endpoint)
            place = Place.in_bucket(bucket, copy.profile, self.incoming)
        known = next((each for each in self._others if each.name == place.name), None)
        if known is None:
            self._others.append(place)
        return known or place

    @cached_property
    def deidentifier(self) -> Deidentifier:
        with self.catalog.read() as connection:
            return Deidentifier(holdings.uid_secret(connection))

    def recall(self, key: Hashable, make: Callable[[], T], size: Callable[[T], int]) -> T:
        """Something costly that is made from a stored file, whose key has to be part of `key`."""
        with self._remembering:
            kept = self._memory.get(key)
        if kept is None:
            made = make()
            kept = made, size(made) + 1024
            if kept[1] <= MEMORY:
                with self._remembering:
                    self._memory[key] = kept
        return cast(T, kept[0])

    def recall_stream(self, key: Hashable, chunks: Iterable[bytes]) -> Iterator[bytes]:
        """Like `recall`, for chunks that are made as they are read and may be too many to keep."""
        with self._remembering:
            kept = self._memory.get(key)
        if kept:
            yield from kept[0]
            return
        seen, size = [], 0
        for chunk in chunks:
            size += len(chunk)
            seen += [chunk] * (size <= MEMORY // 8)
            yield chunk
        if size <= MEMORY // 8:
            self.recall(key, lambda: seen, lambda _: size)

    def layout_of(self, stored: StoredInstance) -> Layout:
        load = partial(holdings.layout, self.catalog, stored)

        return self.recall(stored.file.identity, load, lambda each: min(each.weight, MEMORY // 4))

    def prepare(self, use: Use = "any") -> Self:
        """Create or upgrade the archive. Once is enough, before any worker starts."""
        from app.services import startup  # which recovers, and so needs most of the services

        startup.prepare(self, use)
        return self

    def hold(self, alone: bool) -> None:
        """Keep out recovery, or if `alone` everyone, until this is closed."""
        self._locks.enter_context(locked(self.settings.data / "lock", alone))
        if alone:
            self.claim()

    @property
    def is_shared(self) -> bool:
        """Whether other nodes may have it open."""
        return self.settings.catalog.url is not None

    def lock(self, name: str, alone: bool, wait: bool = False) -> AbstractContextManager[None]:
        """Among all processes on all nodes. Raises `BlockingIOError` unless it may wait."""
        if self.is_shared:
            return self.catalog.locked(name, alone, wait)
        return locked(self.settings.data / f"{quote(name, safe='')}.lock", alone, wait)

    def claim(self) -> None:
        """Keep other nodes out until this is closed."""
        try:
            if self.is_shared:
                self._locks.enter_context(self.catalog.locked(postgresql.OPEN, alone=True))
        except BlockingIOError as error:
            raise CannotStart("The catalog is in use by another command or a server") from error

    def check_has_files(self) -> None:
        """Refuse storage that lacks all of a catalog's files, if it may be the wrong storage."""
        if (self.is_shared or self.settings.storage.url) and not self.place.has_files():
            with self.catalog.read() as connection:
                # Another node may have stored the very first file just now.
                if not upkeep.is_empty(connection) and not self.place.has_files():
                    raise CannotStart(
                        f"{self.place.name} has none of the catalog's files; see storage.url. If "
                        "they are lost, run filmroom restore with a backup or a copy."
                    )

    def check(self) -> None:
        """Raise `Unavailable` unless the catalog answers."""
        with self.catalog.read() as connection:
            holdings.versions(connection, [""])

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.trail.close()
        self.incoming.close()
        for place in self._others:
            with suppress(OSError):
                place.incoming.close()
        with suppress(Unavailable):
            self._locks.close()
        self.disconnect()

    def disconnect(self) -> None:
        """Connections are made again when they are needed. None may cross a fork."""
        self.catalog.close()
        self.notes.close()
        for place in (self.place, *self._others):
            place.close()

    def _settle(self, keys: list[str]) -> None:
        """After a commit was cut off, the files that it did not reach were never acknowledged."""
        with self.catalog.read() as connection:
            known = upkeep.known_keys(connection, keys)
            trashed = (each["key"] for each in upkeep.trashed_files(connection))
            self.files.set_aside(set(keys).difference(known, trashed))
