"""The archive that every service works on: its settings, catalog, files and journal."""

import logging
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial
from typing import Literal, Self

from app.catalog import locator
from app.catalog.database import Catalog
from app.config import Copy, Settings, Storage
from app.dicom import charsets
from app.dicom.deidentify import Deidentifier
from app.metrics import Meter
from app.services.audit import Trail
from app.services.cache import Cache
from app.services.crash_repair import set_aside_uncommitted
from app.services.journal import Journal
from app.services.locks import Locks
from app.storage import backends
from app.storage.locations import Place
from app.storage.reserve import Reserve
from app.storage.spool import Incoming

log = logging.getLogger(__name__)

Use = Literal["any", "existing", "alone", "recovery"]
"""`existing` does not create an archive, and `alone` lets no other process have it open.

`recovery` is like `alone`, and leaves the catalog, which may be corrupt, to `reindex` or `restore`.
"""

BACKUP_MARKER = "BACKUP"
"""The file that makes a folder a backup."""

MOVED = "moved"
"""Where in the data folder `filmroom migrate` leaves what it has copied."""


class Archive:
    """The parts of one archive, put together. A process has one, which its threads share.

    Making it touches no data. `opening.prepare` checks it, and creates or upgrades it.
    """

    def __init__(self, settings: Settings, meter: Meter | None = None) -> None:
        self.settings = settings
        self.limits = settings.limits
        self.meter = meter or Meter()
        self.charset = charsets.unlabelled(settings.fallback_charset)
        self.catalog = Catalog(settings.catalog.url, settings.data)
        self.trail = Trail(self.catalog)
        self.locks = Locks(settings, self.catalog)
        self.cache = Cache()
        self.incoming = Incoming(
            settings.data / "incoming",
            settings.limits,
            lambda keys: set_aside_uncommitted(self.catalog, self.files, keys),
        )
        self.files, self.notes = (backends.at(settings, name) for name in ("objects", "notes"))
        self.reserve = Reserve(settings.data)
        self.tell: Callable[[str], object] = partial(log.warning, "%s")
        """Takes what the operator has to be told, such as what a recovery could not bring back."""
        self.is_new = False
        """`prepare` found no archive, and has made one."""
        self._journal_files = backends.at(settings, "journal")
        self._others: list[Place] = []
        # The settings' copies are those of the archive, and not of its backup.
        self.is_backup = (settings.data / BACKUP_MARKER).exists()
        self.copies = [] if self.is_backup else list(map(self.open_copy, settings.storage.copies))
        self.copy_names = [each.name for each in self.copies]
        writing = partial(self.locks.named, "journal", alone=True, wait=True)
        self.journal = Journal(self.catalog, self.place, writing, self.reserve)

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
            return Deidentifier(locator.uid_secret(connection))

    @property
    def is_shared(self) -> bool:
        """Whether other nodes may have it open."""
        return self.settings.catalog.url is not None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.trail.close()
        self.incoming.close()
        for place in self._others:
            with suppress(OSError):
                place.incoming.close()
        self.locks.close()
        self.disconnect()

    def disconnect(self) -> None:
        """Connections are made again when they are needed. None may cross a fork."""
        self.catalog.close()
        self.notes.close()
        for place in (self.place, *self._others):
            place.close()
