"""The open archive that every service works on."""

import threading
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import ExitStack
from functools import cached_property, partial
from typing import Any, Literal, Self, TypeVar, cast

from cachetools import LRUCache

from app.catalog import holdings, upkeep
from app.catalog.database import Catalog
from app.catalog.records import StoredInstance
from app.config import MIB, Settings
from app.dicom import charsets
from app.dicom.deidentify import Deidentifier
from app.dicom.layout import Layout
from app.errors import CannotStart, Unavailable
from app.imaging import codecs
from app.metrics import Meter
from app.services.audit import Trail
from app.storage.disk import Disk
from app.storage.locks import locked
from app.storage.spool import Incoming

T = TypeVar("T")

Use = Literal["any", "existing", "alone"]
"""`existing` does not create an archive, and `alone` lets no other process have it open."""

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
        self.files = Disk(settings.data / "objects")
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
            if use == "existing" and not (data / "lock").exists():
                raise CannotStart(f"There is no archive in {data}")
            data.mkdir(mode=0o700, parents=True, exist_ok=True)
            self._locks.enter_context(locked(data / "lock", alone=use == "alone"))
            if use != "alone" and self.catalog.is_blank() and next(self.files.keys(), None):
                raise CannotStart(
                    f"{data} has stored files but no catalog. Check catalog.url; or restore a "
                    "backup; or run filmroom reindex."
                )
            self.catalog.migrate()
            self.incoming.sweep()
        except BlockingIOError as error:
            other = "another command or a server" if use == "alone" else "reindex or restore"
            raise CannotStart(f"The archive in {data} is in use by {other}") from error
        except OSError as error:
            raise CannotStart(f"Cannot use the data folder {data}: {error.strerror}") from error
        except Unavailable as error:
            raise CannotStart(f"Cannot open the archive in {data}. {error}") from error
        return self

    def _check_settings(self) -> None:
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
        self.catalog.close()
        self._locks.close()

    def _settle(self, keys: list[str]) -> None:
        """After a commit was cut off, the files that it did not reach were never acknowledged."""
        with self.catalog.read() as connection:
            known = upkeep.known_keys(connection, keys)
            trashed = (each["key"] for each in upkeep.trashed_files(connection))
            self.files.set_aside(set(keys).difference(known, trashed))
