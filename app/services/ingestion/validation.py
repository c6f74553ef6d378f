"""Examine one received file: is it whole, what is it, and does the archive already hold it."""

from dataclasses import dataclass, field
from typing import Literal

from app.catalog.records import Entry, StoredFile
from app.dicom import part10
from app.errors import Damaged
from app.services.archive import Archive
from app.services.stored_files.parsing import check_intact, content_digest, describe
from app.storage.spool import Spool, disk_errors

Likeness = Literal["same", "other", "damaged"]


@dataclass
class Arrival:
    """A sound file that is not yet in the catalog."""

    source: str
    spool: Spool
    preface: part10.Preface
    entry: Entry
    key: str | None = None
    """Where it is kept, once it is."""
    origin: str | None = None
    """If the spool is a compressed copy, the digest of what was received."""
    _compared: dict[str, Likeness] = field(default_factory=dict)

    @property
    def uid(self) -> str:
        return self.entry.target.instance or ""

    @property
    def file(self) -> StoredFile:
        assert self.key
        spool, preface = self.spool, self.preface
        return StoredFile(
            self.key,
            spool.sha256,
            spool.size,
            preface.syntax,
            preface.start,
            preface.complete,
            self.origin,
        )

    def compare(self, archive: Archive, held: StoredFile) -> Likeness:
        """Whether a stored file has this data set, in this syntax.

        Senders rewrite meta information, group lengths, padding and the way sequences are
        delimited, and none of that makes another data set.
        """
        if held.key not in self._compared:
            try:
                self._compared[held.key] = "same" if self._is_same(archive, held) else "other"
            except Damaged:
                self._compared[held.key] = "damaged"
        return self._compared[held.key]

    def forget_comparisons(self) -> None:
        """For when its spool has been swapped."""
        self._compared.clear()

    def _is_same(self, archive: Archive, held: StoredFile) -> bool:
        check_intact(archive, held.key, held.sha256)
        if held.sha256 == self.spool.sha256 or (held.origin and held.origin == self.origin):
            return True
        if held.syntax != self.preface.syntax and not held.origin:
            return False
        with disk_errors(), archive.files.open(held.key) as theirs:
            with archive.files.open(self.key) if self.key else self.spool.open() as ours:
                digest = content_digest(archive, ours)
            return digest == held.origin or digest == content_digest(archive, theirs)


def examine(archive: Archive, spool: Spool, source: str) -> Arrival:
    with disk_errors(), spool.open() as file:
        return Arrival(source, spool, *describe(archive, file))
