"""Ingest objects however they are packed: plain, compressed, or in a ZIP, tar file or disc image.

A packed file that is no object, such as a disc's viewer, is reported with the error `Skipped`.
"""

import io
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from enum import Enum, auto
from itertools import chain
from pathlib import Path
from typing import IO

from app.dicom import part10, sop_classes
from app.dicom.dataset import get_text
from app.errors import FilmroomError, LimitExceeded, NotDicom, Skipped, Unreadable
from app.services.ingestion import decompression, disc_contents, disc_images, tar_files
from app.services.ingestion.decompression import inflate
from app.services.ingestion.disc_contents import DiscContents
from app.services.ingestion.file_discovery import FoundFile
from app.services.ingestion.ingest import REFUSALS, Ingest
from app.services.ingestion.members import Allowance, Member, read_chunks
from app.storage.disk_errors import translate_disk_errors
from app.storage.spool import Spool

_PREAMBLE_SIZE = 128
_DICOM_PREFIX = b"DICM"
_ZIP_SIGNATURES = (b"PK\3\4", b"PK\5\6")  # of a ZIP with members, and of an empty one
_GZIP_SIGNATURE = b"\x1f\x8b\x08"
_BZIP2_SIGNATURE = re.compile(rb"BZh[1-9]1AY&SY")
_XZ_SIGNATURE = b"\xfd7zXZ\0"
_NOTHING_TO_STORE = "It holds no DICOM object to store"


class _Packing(Enum):
    NONE = auto()
    GZIP = auto()
    BZIP2 = auto()
    XZ = auto()
    ZIP = auto()
    TAR = auto()
    DISC_IMAGE = auto()


_MEMBER_READERS: dict[_Packing, Callable[[IO[bytes], Allowance], Iterator[Member]]] = {
    _Packing.ZIP: decompression.read_members,
    _Packing.TAR: tar_files.read_members,
    _Packing.DISC_IMAGE: disc_images.read_members,
}


def ingest_stream(ingest: Ingest, chunks: Iterable[bytes], source: str) -> None:
    """Ingest a stream: an object, or packed objects. One that gives nothing is refused."""
    unpacker = _Unpacker(ingest)
    unpacker.add(iter(chunks), _Place(source), nesting=0)
    unpacker.refuse_if_nothing_found(source)


def ingest_path(ingest: Ingest, path: Path) -> None:
    """Ingest a file: an object, or packed objects. One that is not DICOM is skipped."""
    ingest_found_file(ingest, FoundFile(path))


def ingest_found_file(ingest: Ingest, found: FoundFile) -> None:
    """Ingest a file as `ingest_path` does, but refuse one that fails to give what it should."""
    source = str(found.path)
    unpacker = _Unpacker(ingest)
    try:
        with found.path.open("rb") as file:
            packing = _packing_of(file.read(disc_images.HEAD_SIZE))
            file.seek(0)
            place = _Place(source, found=found)
            if packing in _MEMBER_READERS and not place.is_program_or_document:
                # It can be read where it lies, so it needs no copy.
                unpacker.add_members(file, packing, source, nesting=0)
            else:
                unpacker.add(read_chunks(file), place, nesting=0)
    except OSError as error:
        unpacker.refuse(source, Unreadable(f"Cannot read it: {error.strerror}"))
    if found.is_required:
        unpacker.refuse_if_nothing_found(source)


def read_head(chunks: Iterator[bytes]) -> bytes:
    """Take whole chunks off a stream until there are enough bytes to tell what it is."""
    head = b""
    for chunk in chunks:
        head += chunk
        if len(head) >= disc_images.HEAD_SIZE:
            break
    return head


def may_hold_objects(head: bytes) -> bool:
    """Tell whether a file begins like an object, or like a packing of objects."""
    return _has_dicom_prefix(head) or _packing_of(head) is not _Packing.NONE


@dataclass(frozen=True)
class _Place:
    """Where a stream comes from. With neither `disc` nor `found`, it was sent as an object."""

    source: str
    disc: DiscContents | None = None
    path_on_disc: str = ""
    found: FoundFile | None = None

    @property
    def name(self) -> str:
        return self.found.path.name if self.found else self.path_on_disc

    @property
    def is_program_or_document(self) -> bool:
        return disc_contents.is_program_or_document(self.name)


class _Unpacker:
    """Unpacks one stream or file, with whatever is nested in it."""

    def __init__(self, ingest: Ingest) -> None:
        self._ingest = ingest
        self._limits = ingest.archive.limits
        self._allowance = Allowance(self._limits)
        self._found_uids: set[str] = set()
        self._has_found_any = False
        """Whether there has been an object, or a failure."""

    def add(self, chunks: Iterator[bytes], place: _Place, nesting: int) -> None:
        """Ingest a stream that lies within `nesting` layers of packing."""
        try:
            head = read_head(chunks)
            stream = chain([head], chunks)
            packing = _packing_of(head)
            if packing is _Packing.NONE:
                self._add_file(head, stream, place)
            elif place.is_program_or_document:
                self._add_other_file(place)
            elif nesting >= self._limits.zip_depth:
                raise LimitExceeded("The nesting of packed files", "zip_depth", nesting)
            elif packing in _MEMBER_READERS:
                self._add_streamed_members(stream, packing, place.source, nesting)
            else:
                self.add(self._decompress(stream, packing), place, nesting + 1)
        except REFUSALS as error:
            self.refuse(place.source, error)

    def add_members(self, file: IO[bytes], packing: _Packing, source: str, nesting: int) -> None:
        """Ingest each member of a ZIP, a tar file or a disc image, and account for the rest."""
        disc = DiscContents(source)
        try:
            for member in _MEMBER_READERS[packing](file, self._allowance):
                disc.note_file(member.name, member.link_target)
                if member.link_target is None:
                    place = _Place(f"{source}/{member.name}", disc, member.name)
                    self.add(member.content, place, nesting + 1)
        except REFUSALS as error:
            self.refuse(source, error)
        for other in disc.judge(self._found_uids):
            self.refuse(other.source, other.error, other.sop_class, other.uid)

    def refuse(self, source: str, error: FilmroomError, sop_class: str = "", uid: str = "") -> None:
        if not isinstance(error, Skipped):
            self._has_found_any = True
        self._ingest.refuse(source, error, sop_class, uid)

    def refuse_if_nothing_found(self, source: str) -> None:
        if not self._has_found_any:
            self.refuse(source, NotDicom(_NOTHING_TO_STORE))

    def _add_streamed_members(
        self, chunks: Iterable[bytes], packing: _Packing, source: str, nesting: int
    ) -> None:
        """Spool a whole ZIP, tar file or disc image to disk, and ingest it from there.

        A tar file could be read as it comes. But the checksum of a .tar.gz is at its end, and only
        that shows whether the pixels before it are the ones that were packed.
        """
        spool = self._ingest.spool(chunks, limit="inflated_size")
        try:
            with translate_disk_errors(), spool.open() as file:
                self.add_members(file, packing, source, nesting)
        finally:
            spool.discard()

    def _decompress(self, chunks: Iterable[bytes], packing: _Packing) -> Iterator[bytes]:
        if packing is _Packing.GZIP:
            content = inflate(chunks, self._limits.inflated_size)
        elif packing is _Packing.BZIP2:
            content = decompression.inflate_bzip2(chunks, self._limits)
        else:
            content = decompression.inflate_xz(chunks, self._limits)
        for chunk in content:
            self._allowance.spend_bytes(len(chunk))
            yield chunk

    def _add_file(self, head: bytes, chunks: Iterator[bytes], place: _Place) -> None:
        """Ingest a file that is not packed, unless it is one of a disc's other files."""
        if place.disc is None and place.found is None:
            self._add_object(self._ingest.spool(chunks), place)
            return
        try:
            sop_class, uid = _uids_in_file_meta(head)
        except NotDicom:
            if place.disc:
                for _ in chunks:  # its checksum may yet show that it is corrupt
                    pass
            self._add_other_file(place)
            return
        spool = self._ingest.spool(chunks)
        if sop_class == sop_classes.DIRECTORY:
            self._add_dicomdir(spool, place)
        elif not _has_dicom_prefix(head) and self._is_like_dicom_by_chance(spool, place):
            spool.discard()
            self._add_other_file(place)
        else:
            if uid:
                self._found_uids.add(uid)
            self._add_object(spool, place)

    def _add_object(self, spool: Spool, place: _Place) -> None:
        self._has_found_any = True
        self._ingest.add(spool, place.source)

    def _add_other_file(self, place: _Place) -> None:
        """Account for a file that is not DICOM. On a disc, that has to wait for the DICOMDIR."""
        if place.disc:
            place.disc.note_other_file(place.path_on_disc)
        elif place.found and place.found.is_required:
            self.refuse(place.source, NotDicom("Not DICOM, nor a packed file that can be read"))
        else:
            is_listed = place.found is not None and place.found.is_listed
            self.refuse(place.source, disc_contents.verdict_on(place.name, is_listed))

    def _add_dicomdir(self, spool: Spool, place: _Place) -> None:
        """Skip a DICOMDIR, and note what it lists. Without that list, a loss could go unseen."""
        try:
            with translate_disk_errors(), spool.open() as file:
                files = disc_contents.read_dicomdir(self._ingest.archive, file)
        except Unreadable as error:
            raise Unreadable(f"The disc cannot be checked against its DICOMDIR. {error}") from error
        finally:
            spool.discard()
        if place.disc:
            if len(files) > self._limits.zip_members:
                raise LimitExceeded("The DICOMDIR's list", "zip_members", self._limits.zip_members)
            place.disc.note_dicomdir(place.path_on_disc, files)
        skipped = Skipped("A DICOMDIR lists files and is not an object to store")
        self.refuse(place.source, skipped, sop_classes.DIRECTORY)

    def _is_like_dicom_by_chance(self, spool: Spool, place: _Place) -> bool:
        """Tell whether a file, such as a viewer's `index.dat`, only begins like a data set."""
        if not disc_contents.is_named_as_other(place.name):
            return False
        with translate_disk_errors(), spool.open() as file:
            return not any(part10.claimed_uids(file, self._limits))


def _uids_in_file_meta(head: bytes) -> tuple[str, str]:
    """Return the SOP Class and Instance UIDs that a file's start gives, or raise `NotDicom`."""
    meta = {}
    try:
        meta = part10.read_file_meta(io.BytesIO(head)).meta
    except NotDicom:
        raise
    except Unreadable:
        pass  # it gets its reason when it is read whole
    sop_class = get_text(meta, part10.MEDIA_STORAGE_SOP_CLASS)
    return sop_class, get_text(meta, part10.MEDIA_STORAGE_SOP_INSTANCE)


def _has_dicom_prefix(head: bytes) -> bool:
    return head.startswith(_DICOM_PREFIX, _PREAMBLE_SIZE)


def _packing_of(head: bytes) -> _Packing:
    if _has_dicom_prefix(head):  # first, as a preamble may hold anything
        return _Packing.NONE
    if head.startswith(_ZIP_SIGNATURES):
        return _Packing.ZIP
    if head.startswith(_GZIP_SIGNATURE):
        return _Packing.GZIP
    if _BZIP2_SIGNATURE.match(head):
        return _Packing.BZIP2
    if head.startswith(_XZ_SIGNATURE):
        return _Packing.XZ
    if tar_files.is_tar(head):
        return _Packing.TAR
    if disc_images.is_disc_image(head):
        return _Packing.DISC_IMAGE
    return _Packing.NONE
