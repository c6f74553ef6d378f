"""The open archive that every service works on, and the caller that it works for."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Flag, auto
from functools import lru_cache
from typing import Self

from app.catalog import holdings
from app.catalog.database import Catalog
from app.catalog.records import StoredInstance
from app.config import Settings
from app.dicom import charsets
from app.dicom.layout import Layout
from app.errors import CannotStart, Forbidden, Unavailable
from app.storage.disk import Disk
from app.storage.spool import Incoming


class Right(Flag):
    SEARCH = auto()
    RETRIEVE = auto()
    STORE = auto()
    ALL = SEARCH | RETRIEVE | STORE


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

    def prepare(self) -> Self:
        """Create or upgrade the archive. Once is enough, before any worker starts."""
        if charsets.codec_for(self.settings.fallback_charset) is None:
            raise CannotStart(
                "The setting fallback_charset is not valid: expected a term such as ISO_IR 100"
            )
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
