"""Check and copy files between an archive's locations: its own storage, copies and backups."""

import hashlib
import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from app.config import MIB, Limits, Storage
from app.errors import Damaged, Unavailable
from app.storage import backends
from app.storage.disk_errors import translate_disk_errors
from app.storage.file_store import FileStore
from app.storage.filesystem import FilesystemStore
from app.storage.renditions import RenditionStore
from app.storage.spool import IncomingFolder


@dataclass(frozen=True)
class Location:
    """A folder or a bucket that holds an archive's files and its journal."""

    name: str
    """The folder's full path, or the bucket's URL."""
    files: FileStore
    journal: FileStore
    incoming: IncomingFolder
    """Where files are spooled on their way into the location."""
    renditions: RenditionStore | None = None
    """Only the archive's own storage has these. They are neither copied nor backed up."""

    @classmethod
    def in_folder(cls, folder: Path, limits: Limits) -> "Location":
        """Open the location in a folder, which gets a spool folder of its own."""
        incoming = IncomingFolder(folder / "incoming", limits, settle=lambda _: None)
        return cls(
            name=str(folder.resolve()),
            files=FilesystemStore(folder / "objects"),
            journal=FilesystemStore(folder / "journal"),
            incoming=incoming,
        )

    @classmethod
    def in_bucket(
        cls,
        settings: Storage,
        profile: str | None,
        incoming: IncomingFolder,
        authority: Path | None,
    ) -> "Location":
        """Open the location in an S3 bucket. Files are spooled locally, in `incoming`."""
        return cls(
            name=(settings.url or "").rstrip("/"),
            files=backends.open_s3_store(settings, "objects", profile, authority),
            journal=backends.open_s3_store(settings, "journal", profile, authority),
            incoming=incoming,
        )

    def has_files(self) -> bool:
        return next(self.files.keys(), None) is not None

    def remove_for_good(self, keys: Sequence[str]) -> None:
        """Remove purged files, and then their renditions."""
        self.files.remove(keys)
        if keys and self.renditions:
            self.renditions.remove_made_from(keys)

    def check_intact(self, key: str, checksum: str) -> None:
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

    def has_intact(self, key: str, checksum: str) -> bool:
        """Tell whether the file is here and intact. This reads the whole file."""
        with suppress(Damaged):
            self.check_intact(key, checksum)
            return True
        return False

    def copy_from(self, source: "Location", key: str, checksum: str) -> None:
        """Copy a file here and read it back. A file that had the same key is set aside.

        Raises `Damaged`, and changes nothing, unless the source has the file intact.
        """
        stat = source.files.stat(key)
        if stat is None:
            raise Damaged(f"The stored file {key} is missing")
        spool = self.incoming.new_spool_for_copy()
        try:
            with translate_disk_errors(), source.files.open(key) as file:
                while chunk := file.read(MIB):
                    spool.write(chunk)
                spool.close()
                # For files of the first release, only this time records the order of arrival.
                os.utime(spool.path, (stat.written_at, stat.written_at))
            if not spool.sha256.startswith(checksum):
                raise Damaged(f"The stored file {key} is damaged: it no longer has its SHA-256")
            self.files.set_aside([key])
            self.files.keep([spool], [key])
        finally:
            spool.discard()
        if not self.has_intact(key, spool.sha256):
            self.files.remove([key])
            raise Unavailable(f"The copy of {key} in {self.name} did not read back as written")

    def close(self) -> None:
        self.files.close()
        self.journal.close()
        if self.renditions:
            self.renditions.close()
