"""The open archive that every service works on, and the caller that it works for."""

import threading
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from enum import Flag, auto
from functools import cached_property, lru_cache
from typing import Any, Self, TypeVar, cast

from cachetools import LRUCache

from app.catalog import holdings
from app.catalog.database import Catalog
from app.catalog.records import StoredInstance
from app.config import MIB, Settings
from app.dicom import charsets
from app.dicom.deidentify import Deidentifier
from app.dicom.layout import Layout
from app.errors import CannotStart, Forbidden, Unavailable
from app.imaging import codecs
from app.storage.disk import Disk
from app.storage.spool import Incoming

T = TypeVar("T")

MEMORY = 64 * MIB
"""How much each process keeps of decoded frames, parsed headers and thumbnails."""


class Right(Flag):
    SEARCH = auto()
    RETRIEVE = auto()
    STORE = auto()
    COMMIT = auto()
    SEND = auto()
    ADMINISTER = auto()
    ALL = SEARCH | RETRIEVE | STORE | COMMIT | SEND | ADMINISTER


@dataclass(frozen=True)
class Caller:
    name: str
    """An AE title or a user; for a caller with neither, the way in."""
    address: str = ""
    rights: Right = Right.ALL

    def require(self, right: Right) -> None:
        if right not in self.rights:
            raise Forbidden(f"{self.name} may not {(right.name or '').lower()}")

    def __str__(self) -> str:
        return f"{self.name}@{self.address}" if self.address else self.name


class Archive:
    """One to a process, shared by its threads."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.limits = settings.limits
        self.charset = charsets.unlabelled(settings.fallback_charset)
        self.catalog = Catalog(settings.catalog.url, settings.data)
        self.incoming = Incoming(settings.data / "incoming", settings.limits)
        self.files = Disk(settings.data / "objects")
        # A file never changes, so neither does its layout.
        self.layout_of: Callable[[StoredInstance], Layout] = lru_cache(64)(self._load_layout)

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

    def prepare(self) -> Self:
        """Create or upgrade the archive. Once is enough, before any worker starts."""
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
        data = self.settings.data
        try:
            data.mkdir(mode=0o700, parents=True, exist_ok=True)
            self.incoming.sweep()
            self.catalog.migrate()
        except OSError as error:
            raise CannotStart(f"Cannot use the data folder {data}: {error.strerror}") from error
        except Unavailable as error:
            raise CannotStart(f"Cannot open the archive in {data}. {error}") from error
        return self

    def check(self) -> None:
        """Raise `Unavailable` unless the catalog answers."""
        with self.catalog.read() as connection:
            holdings.versions(connection, [""])

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.catalog.close()
        self.incoming.close()

    def _load_layout(self, stored: StoredInstance) -> Layout:
        with self.catalog.read() as connection:
            return holdings.layout(connection, stored)
