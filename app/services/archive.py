"""The open archive that every service works on."""

import threading
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, suppress
from functools import cached_property, partial
from typing import Any, Literal, Self, TypeVar, cast
from urllib.parse import quote

from cachetools import LRUCache

from app.catalog import holdings, postgresql, upkeep
from app.catalog.database import FILE_NAME, Catalog
from app.catalog.records import StoredInstance
from app.config import MIB, Settings
from app.dicom import charsets
from app.dicom.deidentify import Deidentifier
from app.dicom.layout import Layout
from app.errors import CannotStart, Unavailable
from app.imaging import codecs
from app.metrics import Meter
from app.services.audit import Trail
from app.storage import store
from app.storage.disk import Disk
from app.storage.locks import locked
from app.storage.spool import Incoming

T = TypeVar("T")

Use = Literal["any", "existing", "alone"]
"""`existing` does not create an archive, and `alone` lets no other process have it open."""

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
        self._locks = ExitStack()

        self._memory: LRUCache[Hashable, tuple[Any, int]] = LRUCache(MEMORY, lambda kept: kept[1])
        self._remembering = threading.Lock()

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

        return self.recall(stored.file.key, load, lambda each: min(each.weight, MEMORY // 4))

    def prepare(self, use: Use = "any") -> Self:
        """Create or upgrade the archive. Once is enough, before any worker starts."""
        self._check_settings()
        data = self.settings.data
        try:
            if use == "existing" and not (self.is_shared or (data / "lock").exists()):
                raise CannotStart(f"There is no archive in {data}")
            data.mkdir(mode=0o700, parents=True, exist_ok=True)
            self._locks.enter_context(locked(data / "lock", alone=use == "alone"))
            if use == "alone":
                self.claim()
            self._check_place(use)
            self.catalog.migrate()
            self.incoming.sweep()
        except BlockingIOError as error:
            other = (
                "another command or a server" if use == "alone" else "reindex, restore or migrate"
            )
            raise CannotStart(f"The archive in {data} is in use by {other}") from error
        except OSError as error:
            raise CannotStart(f"Cannot use the data folder {data}: {error.strerror}") from error
        except Unavailable as error:
            raise CannotStart(f"Cannot open the archive in {data}. {error}") from error
        return self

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

    def _check_place(self, use: Use) -> None:
        """A setting that is wrong must not split the archive in two, or make it look empty."""
        data, has_bucket = self.settings.data, self.settings.storage.url is not None
        if (self.is_shared and (data / FILE_NAME).exists()) or (
            has_bucket and next(Disk(data / "objects").keys(), None)
        ):
            raise CannotStart(
                f"{data} holds an archive that catalog.url or storage.url would leave behind. "
                "Run filmroom migrate, or use another data folder."
            )
        for name, setting, is_set in (
            (FILE_NAME, "catalog.url", self.is_shared),
            ("objects", "storage.url", has_bucket),
        ):
            if (data / MOVED / name).exists() and not is_set:
                raise CannotStart(f"The archive in {data} has moved; set {setting}")
        place = self.settings.storage.url or data
        has_files = next(self.files.keys(), None) is not None
        if self.catalog.is_blank():
            if has_files and use != "alone":
                raise CannotStart(
                    f"{place} has stored files but no catalog. Check catalog.url; or restore a "
                    "backup; or run filmroom reindex."
                )
            if use == "existing" and self.is_shared:
                raise CannotStart("There is no archive at catalog.url")
        elif (self.is_shared or has_bucket) and not has_files:
            with self.catalog.read() as connection:
                # Another node may have stored the very first file just now.
                if not upkeep.is_empty(connection) and next(self.files.keys(), None) is None:
                    raise CannotStart(f"{place} has none of the catalog's files; see storage.url")

    def _check_settings(self) -> None:
        if self.settings.storage.endpoint and not self.settings.storage.url:
            raise CannotStart("storage.endpoint needs storage.url")
        if charsets.codec_for(self.settings.fallback_charset) is None:
            raise CannotStart(f"The setting fallback_charset {charsets.EXPECTED}")
        for title, peer in self.settings.peers.items():
            if not charsets.is_known(peer.charset or ""):
                raise CannotStart(f"The setting peers.{title}.charset {charsets.EXPECTED}")
        if (named := self.settings.storage.syntax) is not None:
            lossless = {each.uid: each.name for each in codecs.ENCODERS if not each.lossy}
            if named not in lossless:
                listed = ", ".join(f"{uid} ({name})" for uid, name in lossless.items())
                raise CannotStart(f"The setting storage.syntax is not valid: expected {listed}")

    def check(self) -> None:
        """Raise `Unavailable` unless the catalog answers."""
        with self.catalog.read() as connection:
            holdings.versions(connection, [""])

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.trail.close()
        self.incoming.close()
        with suppress(Unavailable):
            self._locks.close()
        self.disconnect()

    def disconnect(self) -> None:
        """Connections are made again when they are needed. None may cross a fork."""
        for each in (self.catalog, self.files, self.notes):
            each.close()

    def _settle(self, keys: list[str]) -> None:
        """After a commit was cut off, the files that it did not reach were never acknowledged."""
        with self.catalog.read() as connection:
            known = upkeep.known_keys(connection, keys)
            trashed = (each["key"] for each in upkeep.trashed_files(connection))
            self.files.set_aside(set(keys).difference(known, trashed))
