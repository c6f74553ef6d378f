"""Parse a DICOM file into what the catalog records of it, and compute its digests."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, BinaryIO

from app.catalog import index_values
from app.catalog.records import Entry, RowIds, StoredFile, Target
from app.config import MIB
from app.dicom import layout, part10, sop_classes, tags, transfer_syntaxes, writer
from app.dicom.dataset import DataSet, text
from app.dicom.scan import scan
from app.dicom.uids import UID
from app.errors import Damaged, Unidentified, WrongClass
from app.services.archive import Archive
from app.storage.spool import disk_errors


def describe(archive: Archive, file: BinaryIO) -> tuple[part10.Preface, Entry]:
    with parsed(archive, file) as (preface, data_set, plain):
        target = _identify(data_set, preface)
        located = layout.locate(data_set, preface.syntax, plain)
    return preface, index_values.entry(target, data_set, preface.syntax, located, archive.charset)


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
    if text(preface.meta, part10.MEDIA_CLASS) == sop_classes.DIRECTORY:
        raise WrongClass("A DICOMDIR lists files and is not an object to store")
    category = sop_classes.category_of(text(data_set, tags.SOP_CLASS))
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
        for chunk in writer.encode(
            data_set, transfer_syntaxes.EXPLICIT, partial(part10.read_bulk, plain)
        ):
            digest.update(chunk)
    return digest.hexdigest()


@dataclass(frozen=True)
class Found:
    """A stored file that the catalog does not list, read anew."""

    entry: Entry
    file: StoredFile
    history: dict[str, Any]


def read_stored(
    archive: Archive, key: str, origin: str | None = None, *, checksum: str = "", **history: Any
) -> Found:
    """Raises `Damaged` unless the file's SHA-256 starts with `checksum`."""
    with disk_errors(), archive.files.open(key) as file:
        sha256, size = sha256_of(file), file.tell()
        if not sha256.startswith(checksum):
            raise Damaged(f"The stored file {key} is damaged: it no longer has its SHA-256")
        preface, entry = describe(archive, file)
    stored = StoredFile(key, sha256, size, preface.syntax, preface.start, preface.complete, origin)
    return Found(replace(entry, ids=RowIds.in_key(key)), stored, history)
