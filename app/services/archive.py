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
from app.services.audit import AuditTrail
from app.services.cache import Cache
from app.services.crash_repair import set_aside_uncommitted
from app.services.journal import Journal
from app.services.locks import Locks
from app.storage import backends, renditions
from app.storage.locations import Location
from app.storage.renditions import RenditionStore
from app.storage.reserved_space import ReservedSpace
from app.storage.spool import IncomingFolder

log = logging.getLogger(__name__)

OpenMode = Literal["any", "existing", "alone", "recovery"]
"""How a command opens the archive.

`existing` does not create an archive, and `alone` lets no other process have it open.
`recovery` is like `alone`, and leaves the catalog, which may be corrupt, to `reindex` or `restore`.
"""

BACKUP_MARKER = "BACKUP"
"""The file that makes a folder a backup."""

MOVED = "moved"
"""Where in the data folder `filmroom migrate` leaves what it has copied."""


class Archive:
    """The parts of one archive, put together. A process has one, which its threads share.

    Constructing it touches no data. `opening.prepare` checks, creates or upgrades the archive.
    """

    def __init__(self, settings: Settings, meter: Meter | None = None) -> None:
        self.settings = settings
        self.limits = settings.limits
        self.meter = meter or Meter()
        self.charset = charsets.default_charset(settings.fallback_charset, settings.charset_aliases)
        self.catalog = Catalog(settings.catalog.url, settings.data)
        self.audit_trail = AuditTrail(self.catalog, settings.data)
        self.locks = Locks(settings, self.catalog)
        self.cache = Cache()
        self.incoming = IncomingFolder(
            settings.data / "incoming",
            settings.limits,
            lambda keys: set_aside_uncommitted(self.catalog, self.files, keys),
        )
        self.files = backends.open_store(settings, "objects")
        self.notes = backends.open_store(settings, "notes")
        """Where earlier releases noted what the journal records. See `legacy_notes`."""
        self.renditions = RenditionStore(backends.open_store(settings, renditions.FOLDER))
        self.reserve = ReservedSpace(settings.data)
        self.notify_operator: Callable[[str], object] = partial(log.warning, "%s")
        """Notifies the operator, for example of what a recovery could not bring back."""
        self.is_new = False
        """Whether `opening.prepare` found no archive, and has created one."""
        self._journal_files = backends.open_store(settings, "journal")
        self._opened_copies: list[Location] = []
        # The settings' copies are those of the archive, and not of its backup.
        self.is_backup = (settings.data / BACKUP_MARKER).exists()
        configured_copies = () if self.is_backup else settings.storage.copies
        self.copies = [self.open_copy(copy) for copy in configured_copies]
        self.copy_names = [copy.name for copy in self.copies]
        lock_journal = partial(self.locks.named, "journal", alone=True, wait=True)
        self.journal = Journal(self.catalog, self.location, lock_journal, self.reserve)

    @property
    def location(self) -> Location:
        """The location of the archive's own storage."""
        return Location(
            self._location_name, self.files, self._journal_files, self.incoming, self.renditions
        )

    @cached_property
    def _location_name(self) -> str:
        bucket_url = (self.settings.storage.url or "").rstrip("/")
        return bucket_url or str(self.settings.data.resolve())

    def open_copy(self, copy: Copy) -> Location:
        """Return the location of a copy or a backup. It is closed with the archive."""
        if copy.path:
            location = Location.in_folder(copy.path, self.limits)
        else:
            bucket = Storage(url=copy.url, endpoint=copy.endpoint or self.settings.storage.endpoint)
            location = Location.in_bucket(
                bucket, copy.profile, self.incoming, self.settings.tls.authority
            )
        for opened in self._opened_copies:
            if opened.name == location.name:
                return opened
        self._opened_copies.append(location)
        return location

    @cached_property
    def deidentifier(self) -> Deidentifier:
        """The de-identifier, which derives its new UIDs from this archive's secret."""
        with self.catalog.read() as connection:
            return Deidentifier(locator.uid_secret(connection))

    @property
    def is_shared(self) -> bool:
        """Whether other nodes may have the archive open, as its catalog is on PostgreSQL."""
        return self.settings.catalog.url is not None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.audit_trail.close()
        self.incoming.close()
        for location in self._opened_copies:
            with suppress(OSError):
                location.incoming.close()
        self.locks.close()
        self.disconnect()

    def disconnect(self) -> None:
        """Close all connections, as none may cross a fork. They are made again when needed."""
        self.catalog.close()
        self.notes.close()
        for location in (self.location, *self._opened_copies):
            location.close()
