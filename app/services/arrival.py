"""Examine one received file: is it whole, what is it, and does the archive already hold it."""

import hashlib
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import BinaryIO, Literal

from app.catalog import summaries
from app.catalog.records import Entry, StoredFile, Target
from app.config import MIB
from app.dicom import classes, layout, part10, syntaxes, tags, writer
from app.dicom.dataset import DataSet, text
from app.dicom.scan import scan
from app.errors import Damaged, Unidentified, WrongClass
from app.services.archive import Archive
from app.storage.spool import Spool, disk_errors

# Wider than PS3.5 9.1, as devices and anonymizers stray from it, but safe in a URL or a file name.
UID = re.compile(r"[0-9A-Za-z][0-9A-Za-z._-]{0,127}")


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


def describe(archive: Archive, file: BinaryIO) -> tuple[part10.Preface, Entry]:
    with parsed(archive, file) as (preface, data_set, plain):
        target = _identify(data_set, preface)
        located = layout.locate(data_set, preface.syntax, plain)
    return preface, summaries.entry(target, data_set, preface.syntax, located, archive.charset)


def check_intact(archive: Archive, key: str, sha256: str) -> None:
    """Raise `Damaged` unless the stored file can be read to its end and has this hash."""
    archive.place.check(key, sha256)


@contextmanager
def parsed(archive: Archive, file: BinaryIO) -> Iterator[tuple[part10.Preface, DataSet, BinaryIO]]:
    """A file's preface and data set, and the file in which its bulk values lie."""
    preface = part10.read_preface(file)
    limits, scratch = archive.limits, archive.incoming.scratch
    with part10.plain(file, preface.syntax, preface.start, limits, scratch) as (plain, start):
        yield preface, scan(plain, start, part10.encoding_at(plain, start), limits), plain


def _identify(data_set: DataSet, preface: part10.Preface) -> Target:
    if text(preface.meta, part10.MEDIA_CLASS) == classes.DIRECTORY:
        raise WrongClass("A DICOMDIR lists files and is not an object to store")
    category = classes.category_of(text(data_set, tags.SOP_CLASS))
    needed = [tags.SOP_CLASS, tags.SOP_INSTANCE, *(() if category else (tags.STUDY, tags.SERIES))]
    uids = {tag: text(data_set, tag) for tag in needed}
    if missing := [tags.keyword(tag) for tag, uid in uids.items() if not uid]:
        raise Unidentified(f"The data set has no {', '.join(missing)}")
    for tag, uid in uids.items():
        if not UID.fullmatch(uid) or data_set[tag].vr not in tags.TEXT_VRS:
            raise Unidentified(f"{tags.describe(tag)} is not one UID")
    return Target(uids.get(tags.STUDY), uids.get(tags.SERIES), uids[tags.SOP_INSTANCE], category)


def sha256_of(file: BinaryIO) -> str:
    digest = hashlib.sha256()
    while chunk := file.read(MIB):
        digest.update(chunk)
    return digest.hexdigest()


def content_digest(archive: Archive, file: BinaryIO) -> str:
    """Equal for files with the same data set in the same syntax, however they were written."""
    with parsed(archive, file) as (preface, data_set, plain):
        data_set.pop(tags.TRAILING_PADDING, None)
        digest = hashlib.sha256(preface.syntax.uid.encode())
        for chunk in writer.encode(data_set, syntaxes.EXPLICIT, partial(part10.read_bulk, plain)):
            digest.update(chunk)
    return digest.hexdigest()
