"""A place that holds an archive's files and its journal: its own storage, a copy or a backup."""

import hashlib
import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from app.config import MIB, Limits, Storage
from app.errors import Damaged, Unavailable
from app.storage import backends
from app.storage.disk import Disk
from app.storage.spool import Incoming, disk_errors
from app.storage.store import Store


@dataclass(frozen=True)
class Place:
    name: str
    """Its folder's full path, or its URL."""
    files: Store
    journal: Store
    incoming: Incoming
    """Where files are spooled on their way into it."""

    @classmethod
    def in_folder(cls, folder: Path, limits: Limits) -> "Place":
        incoming = Incoming(folder / "incoming", limits, settle=lambda _: None)
        stores = Disk(folder / "objects"), Disk(folder / "journal")
        return cls(str(folder.resolve()), *stores, incoming)

    @classmethod
    def in_bucket(cls, settings: Storage, profile: str | None, incoming: Incoming) -> "Place":
        files, journal = (
            backends.in_bucket(settings, name, profile) for name in ("objects", "journal")
        )
        return cls((settings.url or "").rstrip("/"), files, journal, incoming)

    def has_files(self) -> bool:
        return next(self.files.keys(), None) is not None

    def check(self, key: str, checksum: str) -> None:
        """Raise `Damaged` unless the file reads to its end, and its SHA-256 starts as given."""
        digest = hashlib.sha256()
        with self.files.open(key) as file:
            try:
                while chunk := file.read(MIB):
                    digest.update(chunk)
            except OSError as error:
                raise Damaged(f"The stored file {key} cannot be read: {error.strerror}") from error
        if not digest.hexdigest().startswith(checksum):
            raise Damaged(f"The stored file {key} is damaged: it no longer has its SHA-256")

    def has(self, key: str, checksum: str) -> bool:
        """Whether it has the file intact."""
        with suppress(Damaged):
            self.check(key, checksum)
            return True
        return False

    def copy_from(self, source: "Place", key: str, checksum: str) -> None:
        """Copy a file and read it back. One that was here under its key is set aside.

        Raises `Damaged`, and changes nothing, unless the source has it intact.
        """
        if (stat := source.files.stat(key)) is None:
            raise Damaged(f"The stored file {key} is missing")
        spool = self.incoming.spool_for_copy()
        try:
            with disk_errors(), source.files.open(key) as file:
                while chunk := file.read(MIB):
                    spool.write(chunk)
                spool.close()
                # Files of the first release say only by this in which order they came.
                os.utime(spool.path, (stat.written_at,) * 2)
            if not spool.sha256.startswith(checksum):
                raise Damaged(f"The stored file {key} is damaged: it no longer has its SHA-256")
            self.files.set_aside([key])
            self.files.keep([spool], [key])
        finally:
            spool.discard()
        if not self.has(key, spool.sha256):
            self.files.remove([key])
            raise Unavailable(f"The copy of {key} in {self.name} did not read back as written")

    def close(self) -> None:
        self.files.close()
        self.journal.close()
