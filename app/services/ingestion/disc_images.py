"""List the files in the image of a disc: ISO 9660, Joliet, Rock Ridge or UDF."""

import io
import struct
from collections.abc import Iterable, Iterator
from functools import partial
from typing import IO, Any, BinaryIO, cast

from app.config import MIB, Limits
from app.errors import FilmroomError, LimitExceeded, Unreadable
from app.services.ingestion import udf
from app.services.ingestion.members import Allowance, Member
from app.services.ingestion.udf import SECTOR_SIZE, DiscFile, Extent

_FIRST_DESCRIPTOR = 16 * SECTOR_SIZE
# The standard identifier and the version, after the type (ECMA-119 8.1, ECMA-167 2/9.2).
_ISO_9660 = b"CD001\1"
_EXTENDED_AREA = b"BEA01\1"
_UDF_IDENTIFIERS = (b"NSR02\1", b"NSR03\1")
_MAX_DESCRIPTORS = 32
_PRIMARY_DESCRIPTOR = b"\1" + _ISO_9660
_VOLUME_SIZE = struct.Struct("<80xI44xH")  # the number of blocks, and their size
_ROOM_FOR_RECORDS = 512  # for one file, in all the trees that name it
_LEAST_RECORD_SIZE = 34
_DAMAGED = "The disc image is cut short or corrupt"

HEAD_SIZE = _FIRST_DESCRIPTOR + 7
"""How much of a file `is_disc_image` needs."""


def is_disc_image(head: bytes) -> bool:
    return head[_FIRST_DESCRIPTOR + 1 : HEAD_SIZE] in (_ISO_9660, _EXTENDED_AREA)


def read_members(image: IO[bytes], allowance: Allowance) -> Iterator[Member]:
    """Yield each file. Raises `Unreadable` after them if the image is shorter than its volume."""
    image.seek(_FIRST_DESCRIPTOR)
    descriptors = [image.read(SECTOR_SIZE) for _ in range(_MAX_DESCRIPTORS)]
    image_size = image.seek(0, io.SEEK_END)
    volume = _read_volume(image, descriptors, allowance.limits)
    allowance.spend_members(len(volume.files))
    allowance.spend_bytes(sum(extent.length for file in volume.files for extent in file.extents))
    is_cut_short = image_size < volume.size
    for file in volume.files:
        # pycdlib shortens a file to what is left of it, so one that reaches the cut is not whole.
        readable_size = image_size - 1 if is_cut_short else image_size
        yield Member(file.name, _read_extents(image, file.extents, readable_size))
    if is_cut_short:
        raise Unreadable(f"The disc image is cut short: it has {image_size} of {volume.size} bytes")


def _read_volume(image: IO[bytes], descriptors: list[bytes], limits: Limits) -> udf.Volume:
    """Read the file system that has the most files. On some discs the other has only a notice."""
    identifiers = {descriptor[1:7] for descriptor in descriptors}
    readers = []
    if identifiers.intersection(_UDF_IDENTIFIERS):
        readers.append(partial(udf.read_volume, image, limits))
    if _ISO_9660 in identifiers:
        readers.append(partial(_read_iso_9660, image, descriptors, limits))
    volumes, errors = [], []
    for read in readers:
        try:
            volumes.append(read())
        except Unreadable as error:
            errors.append(error)
    # One file system can stand in for an unreadable one if a DICOMDIR shows that it lacks nothing.
    has_dicomdir = any(
        file.name.upper() == "DICOMDIR" for volume in volumes for file in volume.files
    )
    if not readers or (errors and not has_dicomdir):
        raise errors[0] if errors else Unreadable(_DAMAGED)
    fullest = max(volumes, key=lambda volume: len(volume.files))
    return udf.Volume(fullest.files, max(volume.size for volume in volumes))


def _read_iso_9660(image: IO[bytes], descriptors: list[bytes], limits: Limits) -> udf.Volume:
    # It is slow to import, and seldom needed.
    from pycdlib.pycdlib import PyCdlib

    disc = PyCdlib()
    try:
        primary = next(each for each in descriptors if each.startswith(_PRIMARY_DESCRIPTOR))
        block_count, block_size = _VOLUME_SIZE.unpack_from(primary)
        disc.open_fp(cast(BinaryIO, _DirectoryGuard(image, limits)))
        trees = [list(_walk(disc.get_record(iso_path="/"), "utf-8", block_size))]
        if disc.has_joliet():
            joliet = list(_walk(disc.get_record(joliet_path="/"), "utf-16-be", block_size))
            trees.insert(1 if disc.has_rock_ridge() else 0, joliet)  # the fullest names come first
    except (FilmroomError, OSError):
        raise
    except Exception as error:  # pycdlib meets a corrupt image with errors of every kind
        raise Unreadable(_DAMAGED) from error
    return udf.Volume(max(trees, key=len), block_count * block_size)


def _walk(root: Any, encoding: str, block_size: int) -> Iterator[DiscFile]:
    """Yield the files under one of pycdlib's directory records.

    Its own `walk` and `open_file_from_iso` fail on names that do not decode, or are not unique.
    """
    folders = [("", root)]
    while folders:
        prefix, folder = folders.pop()
        extents = []
        for record in folder.children:
            if record.is_dot() or record.is_dotdot():
                continue
            path = udf.child_path(prefix, _name_of(record, encoding))
            if record.is_dir():
                folders.append((path, record))
                continue
            extents.append(Extent(record.extent_location() * block_size, record.get_data_length()))
            if record.data_continuation is None:  # a file of 4 GiB has several records
                if not _is_link(record):
                    yield DiscFile(path, extents)
                extents = []


def _is_link(record: Any) -> bool:
    """Tell whether a record stands for another file, or for a deep folder that was relocated."""
    extension = record.rock_ridge
    return bool(extension and (extension.is_symlink() or extension.child_link_record_exists()))


def _name_of(record: Any, encoding: str) -> str:
    if record.rock_ridge and record.rock_ridge.name():
        return str(record.rock_ridge.name().decode(errors="replace"))
    name: str = record.file_identifier().decode(encoding, "replace")
    return name.removesuffix(";1").removesuffix(".")


def _read_extents(image: IO[bytes], extents: Iterable[Extent], image_size: int) -> Iterator[bytes]:
    for offset, length in extents:
        if offset is not None and (length < 0 or (length and offset + length > image_size)):
            raise Unreadable("It is cut short, with the disc image")
        for start in range(0, length, MIB):
            size = min(MIB, length - start)
            if offset is None:
                yield bytes(size)
            else:
                image.seek(offset + start)
                yield image.read(size)


class _DirectoryGuard:
    """An image as pycdlib sees it: with a bound on the directories that it parses, and no UDF.

    pycdlib refuses a whole image for a UDF structure that it does not know.
    """

    def __init__(self, image: IO[bytes], limits: Limits) -> None:
        self.seek = image.seek
        self.tell = image.tell
        self._image = image
        self._max_members = limits.zip_members
        self._bytes_left = MIB + limits.zip_members * _ROOM_FOR_RECORDS

    def read(self, size: int = -1, /) -> bytes:
        if not 0 <= size <= self._bytes_left:
            raise LimitExceeded("The disc image's directory", "zip_members", self._max_members)
        is_descriptor = 0 <= self.tell() - _FIRST_DESCRIPTOR < _MAX_DESCRIPTORS * SECTOR_SIZE
        data = self._image.read(size)
        self._bytes_left -= max(len(data.rstrip(b"\0")), _LEAST_RECORD_SIZE)
        if is_descriptor and data[1:7] == _EXTENDED_AREA:
            return bytes(len(data))
        return data
