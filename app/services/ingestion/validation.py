"""Validate a received file: check that it is whole DICOM, and read what the catalog records."""

from dataclasses import dataclass, field
from enum import StrEnum
from typing import BinaryIO

from app.catalog.records import IndexEntry, StoredFile, StoredInstance
from app.config import Limits
from app.dicom import part10
from app.errors import Damaged
from app.services.archive import Archive
from app.services.ingestion import same_content
from app.services.patients import faulty_images
from app.services.stored_files.parsing import check_intact, content_digest, read_index_entry
from app.storage.disk_errors import translate_disk_errors
from app.storage.spool import Spool


class Comparison(StrEnum):
    """How a stored file compares with a received file."""

    SAME = "same"
    OTHER = "other"
    DAMAGED = "damaged"
    """The stored file is missing or damaged, and so cannot be compared."""


@dataclass
class ReceivedFile:
    """A received file that is valid, and is not yet in the catalog."""

    source: str
    """The file or the part that it came as."""
    spool: Spool
    preface: part10.FileMeta
    """Its file meta information."""
    entry: IndexEntry
    key: str | None = None
    """Its key in the archive's storage, once it has been written there."""
    origin: str | None = None
    """If the spool is a compressed copy, the digest of what was received."""
    _compared: dict[str, Comparison] = field(default_factory=dict)
    """The results of `compare_with`, by the stored file's key."""
    pixel_fault: str | None = None
    """How its pixels fall short of its header, if they do."""
    _other_forms: dict[tuple[str, bytes | None], bool] = field(default_factory=dict)
    """Whether it is another form of a version, by that version's key and corrections."""

    @property
    def uid(self) -> str:
        """The SOP Instance UID."""
        return self.entry.target.instance or ""

    @property
    def file(self) -> StoredFile:
        """The catalog's record of the file, which must have been written to storage."""
        assert self.key
        return StoredFile(
            key=self.key,
            sha256=self.spool.sha256,
            size=self.spool.size,
            syntax=self.preface.syntax,
            data_start=self.preface.start,
            has_meta=self.preface.complete,
            origin=self.origin,
        )

    def compare_with(self, archive: Archive, stored_file: StoredFile) -> Comparison:
        """Tell whether a stored file has this data set, in this syntax. The answer is remembered.

        Senders rewrite meta information, group lengths, padding and the way sequences are
        delimited, and none of that makes another data set.
        """
        if stored_file.key not in self._compared:
            try:
                is_same = self._has_same_content(archive, stored_file)
                self._compared[stored_file.key] = Comparison.SAME if is_same else Comparison.OTHER
            except Damaged:
                self._compared[stored_file.key] = Comparison.DAMAGED
        return self._compared[stored_file.key]

    def is_held_as(self, archive: Archive, version: StoredInstance) -> bool:
        """Tell whether an intact version has this content, in any form. The answer is remembered.

        The transfer syntax may differ, and the file may have the version's corrections in it.
        """
        comparison = self.compare_with(archive, version.file)
        if comparison != Comparison.OTHER:
            return comparison == Comparison.SAME
        key = (version.file.key, version.amendments)
        if key not in self._other_forms:
            with (
                translate_disk_errors(),
                archive.files.open(version.file.key) as stored_file,
                self._open(archive) as file,
            ):
                is_same = same_content.is_other_form_of(archive, file, version, stored_file)
            self._other_forms[key] = is_same
        return self._other_forms[key]

    def is_compared_with(self, version: StoredInstance) -> bool:
        """Tell whether `is_held_as` would answer from memory."""
        comparison = self._compared.get(version.file.key)
        if comparison == Comparison.OTHER:
            return (version.file.key, version.amendments) in self._other_forms
        return comparison is not None

    def forget_comparisons(self) -> None:
        """Forget the answers of `compare_with`, which no longer hold once the spool is swapped."""
        self._compared.clear()

    def _has_same_content(self, archive: Archive, stored: StoredFile) -> bool:
        """Compare by hashes if they can tell, and else by parsing. Raises `Damaged`."""
        check_intact(archive, stored.key, stored.sha256)
        if stored.sha256 == self.spool.sha256:
            return True
        if stored.origin and stored.origin == self.origin:  # compressed from the same data set
            return True
        if stored.syntax != self.preface.syntax and not stored.origin:
            return False
        with translate_disk_errors(), archive.files.open(stored.key) as stored_file:
            with self._open(archive) as received_file:
                digest = content_digest(archive, received_file)
            return digest == stored.origin or digest == content_digest(archive, stored_file)

    def _open(self, archive: Archive) -> BinaryIO:
        """Open the file where it lies: in storage once it has a key, and in the spool before."""
        return archive.files.open(self.key) if self.key else self.spool.open()


def validate(
    archive: Archive, spool: Spool, source: str, limits: Limits | None = None
) -> ReceivedFile:
    """Parse a spooled file, or raise the reason why it cannot be stored.

    `limits` replace the archive's own, for a copy of a file that it has taken already.
    """
    with translate_disk_errors(), spool.open() as file:
        file_meta, entry = read_index_entry(archive, file, limits or archive.limits)
    pixel_fault = faulty_images.fault_of_entry(entry, file_meta.syntax)
    return ReceivedFile(source, spool, file_meta, entry, pixel_fault=pixel_fault)
