"""Parse a DICOM file into what the catalog records of it, and compute its digests."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, BinaryIO

from app.catalog import index_values
from app.catalog.records import IndexEntry, RowIds, StoredFile, Target
from app.config import MIB, Limits
from app.dicom import layout, part10, sop_classes, tags, transfer_syntaxes, writer
from app.dicom.dataset import DataSet, get_text
from app.dicom.parser import parse_data_set
from app.dicom.uids import UID
from app.errors import Damaged, Unidentified, WrongClass
from app.services.archive import Archive
from app.storage.disk_errors import translate_disk_errors


@dataclass(frozen=True)
class UncataloguedFile:
    """A stored file that the catalog does not list, parsed so that it can be added."""

    entry: IndexEntry
    file: StoredFile
    history: dict[str, Any]
    """What is known of how the file came, for its row: its `received_at` and `sender`."""


@contextmanager
def parse_file(
    archive: Archive, file: BinaryIO, limits: Limits | None = None
) -> Iterator[tuple[part10.FileMeta, DataSet, BinaryIO]]:
    """Parse a file into its file meta information, its data set, and the file with its bulk data.

    That last file is the one given, or an inflated copy if the transfer syntax is deflated.
    `limits` are for a file that is not stored yet. One that is stored is read whatever its size.
    """
    file_meta = part10.read_file_meta(file)
    limits = limits or archive.limits.for_stored_files()
    scratch = archive.incoming.scratch
    inflating = part10.open_inflated(file, file_meta.syntax, file_meta.start, limits, scratch)
    with inflating as (inflated, start):
        data_set = parse_data_set(inflated, start, part10.encoding_at(inflated, start), limits)
        yield file_meta, data_set, inflated


def read_index_entry(
    archive: Archive, file: BinaryIO, limits: Limits | None = None
) -> tuple[part10.FileMeta, IndexEntry]:
    """Return a file's meta information and its index entry, or raise why it cannot be stored."""
    with parse_file(archive, file, limits) as (file_meta, data_set, inflated):
        target = _identify(data_set, file_meta)
        bulk_layout = layout.build_layout(data_set, file_meta.syntax, inflated)
    entry = index_values.make_entry(
        target, data_set, file_meta.syntax, bulk_layout, archive.charset
    )
    return file_meta, entry


def read_stored(
    archive: Archive, key: str, origin: str | None = None, *, checksum: str = "", **history: Any
) -> UncataloguedFile:
    """Hash and parse a stored file. Raises `Damaged` unless its SHA-256 starts with `checksum`.

    `origin` and `history` are what the file itself cannot tell, and are passed on.
    """
    with translate_disk_errors(), archive.files.open(key) as file:
        sha256 = sha256_of(file)
        size = file.tell()
        if not sha256.startswith(checksum):
            raise Damaged(f"The stored file {key} is damaged: it no longer has its SHA-256")
        file_meta, entry = read_index_entry(archive, file)
    stored_file = StoredFile(
        key=key,
        sha256=sha256,
        size=size,
        syntax=file_meta.syntax,
        data_start=file_meta.start,
        has_meta=file_meta.complete,
        origin=origin,
    )
    return UncataloguedFile(replace(entry, ids=RowIds.in_key(key)), stored_file, history)


def check_intact(archive: Archive, key: str, sha256: str) -> None:
    """Raise `Damaged` unless the stored file can be read to its end and has this hash."""
    archive.location.check_intact(key, sha256)


def sha256_of(file: BinaryIO) -> str:
    """Return the SHA-256 of a file from its current position to its end."""
    digest = hashlib.sha256()
    while chunk := file.read(MIB):
        digest.update(chunk)
    return digest.hexdigest()


def content_digest(archive: Archive, file: BinaryIO) -> str:
    """Return a digest of a file's data set and transfer syntax, however the file was written."""
    with parse_file(archive, file) as (file_meta, data_set, inflated):
        data_set.pop(tags.TRAILING_PADDING, None)
        digest = hashlib.sha256(file_meta.syntax.uid.encode())
        read_bulk = partial(part10.read_bulk, inflated)
        for chunk in writer.encode(data_set, transfer_syntaxes.EXPLICIT, read_bulk):
            digest.update(chunk)
    return digest.hexdigest()


def _identify(data_set: DataSet, file_meta: part10.FileMeta) -> Target:
    """Return an object's UIDs. Refuses a DICOMDIR, and UIDs that are missing or malformed."""
    if get_text(file_meta.meta, part10.MEDIA_STORAGE_SOP_CLASS) == sop_classes.DIRECTORY:
        raise WrongClass("A DICOMDIR lists files and is not an object to store")
    category = sop_classes.category_of(get_text(data_set, tags.SOP_CLASS))
    required_tags = [tags.SOP_CLASS, tags.SOP_INSTANCE]
    if not category:  # an object with a category has no patient, and so no study or series
        required_tags += [tags.STUDY, tags.SERIES]
    uids = {tag: get_text(data_set, tag) for tag in required_tags}
    if missing := [tags.keyword(tag) for tag, uid in uids.items() if not uid]:
        raise Unidentified(f"The data set has no {', '.join(missing)}")
    for tag, uid in uids.items():
        if not UID.fullmatch(uid) or data_set[tag].vr not in tags.TEXT_VRS:
            raise Unidentified(f"{tags.describe(tag)} is not one UID")
    return Target(uids.get(tags.STUDY), uids.get(tags.SERIES), uids[tags.SOP_INSTANCE], category)
