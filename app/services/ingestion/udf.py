"""Find the files of a UDF volume (ECMA-167 parts 3 and 4), as on a DVD.

pycdlib is not used for this: it opens no disc that lacks ISO 9660, and takes every file to lie in
one piece. The virtual, sparable and metadata partitions of packet writing and Blu-ray are not read.
"""

import struct
from collections.abc import Iterator
from enum import IntEnum
from typing import IO, NamedTuple

from app.config import MIB, Limits
from app.errors import LimitExceeded, Unreadable

SECTOR_SIZE = 2048
_ANCHOR_SECTOR = 256
_MAX_VOLUME_DESCRIPTORS = 64
_MAX_PATH_LENGTH = 4096
_ROOM_FOR_MEMBER = 2 * SECTOR_SIZE  # its file entry, its name, and a few more extents
_ROOM_FOR_EXTENT = 128  # in memory
_DAMAGED = "The disc image is cut short or corrupt"

# A file entry's way of giving its content (4/14.6.8), and the size of a descriptor of each kind.
_EMBEDDED = 3
_DESCRIPTOR_SIZES = {0: 8, 1: 16}
# The kinds of extent (4/14.14.1.1).
_RECORDED = 0
_MORE_DESCRIPTORS = 3
# File types (4/14.6.6), and the characteristics of a name (4/14.4.3).
_FOLDER = 4
_FILE = 5
_DELETED_OR_PARENT = 0b1100


class _Tag(IntEnum):
    """The identifier with which a descriptor begins (3/7.2.1 and 4/7.2.1)."""

    ANCHOR = 2
    PARTITION = 5
    LOGICAL_VOLUME = 6
    TERMINATOR = 8
    FILE_SET = 256
    FILE_IDENTIFIER = 257
    ALLOCATION_EXTENT = 258
    FILE_ENTRY = 261
    EXTENDED_FILE_ENTRY = 266


class Extent(NamedTuple):
    """A run of a file's bytes in the image."""

    offset: int | None
    """None for zeros that were not recorded."""
    length: int


class DiscFile(NamedTuple):
    """A file on a disc, with its path from the root."""

    name: str
    extents: list[Extent]


class Volume(NamedTuple):
    """The files on a disc, and how many bytes a whole image of it has at least."""

    files: list[DiscFile]
    size: int


def read_volume(image: IO[bytes], limits: Limits) -> Volume:
    """List a volume's files. Raises `Unreadable` if any of its directories cannot be read."""
    try:
        reader = _Reader(image, limits)
        return Volume(list(reader.walk()), reader.size)
    except (struct.error, LookupError) as error:
        raise Unreadable(_DAMAGED) from error


def child_path(folder: str, name: str) -> str:
    """Return the path of an entry in a folder. The root's own path is empty."""
    path = f"{folder}/{name}" if folder else name
    if len(path) > _MAX_PATH_LENGTH:
        raise Unreadable(f"A path in the disc image has more than {_MAX_PATH_LENGTH} characters")
    return path


class _Reader:
    def __init__(self, image: IO[bytes], limits: Limits) -> None:
        self._image = image
        self._max_members = limits.zip_members
        self._bytes_left = MIB + limits.zip_members * _ROOM_FOR_MEMBER
        descriptors = self._read_volume_descriptors()
        volume = descriptors[_Tag.LOGICAL_VOLUME]
        (block_size,) = struct.unpack_from("<I", volume, 212)
        (partition_count,) = struct.unpack_from("<I", volume, 268)
        is_plain_partition = volume[440] == 1
        if block_size != SECTOR_SIZE or partition_count != 1 or not is_plain_partition:
            raise Unreadable(
                "The disc image has a kind of UDF that is not read; mount it and send its files"
            )
        self._first_sector, sector_count = struct.unpack_from(
            "<II", descriptors[_Tag.PARTITION], 188
        )
        self.size: int = (self._first_sector + sector_count) * SECTOR_SIZE
        (file_set_block,) = struct.unpack_from("<I", volume, 252)
        file_set = self._read_descriptor(self._offset_of(file_set_block), _Tag.FILE_SET)
        (self._root_block,) = struct.unpack_from("<I", file_set, 404)

    def walk(self) -> Iterator[DiscFile]:
        """Yield every file."""
        entries: list[tuple[str, int]] = [("", self._root_block)]
        folder_blocks = set()
        for path, block in entries:  # which grows as folders are read
            file_type, extents = self._read_file_entry(block)
            if file_type == _FILE:
                yield DiscFile(path, extents)
            elif file_type == _FOLDER:
                if block in folder_blocks:
                    raise Unreadable(f"{_DAMAGED}: a folder lies within itself")
                folder_blocks.add(block)
                for name, child_block in self._read_folder(extents):
                    if len(entries) > self._max_members:
                        raise self._too_many()
                    entries.append((child_path(path, name), child_block))

    def _read_volume_descriptors(self) -> dict[int, bytes]:
        """Return the descriptors of the main sequence (3/8.4.2), by tag."""
        anchor = self._read_descriptor(_ANCHOR_SECTOR * SECTOR_SIZE, _Tag.ANCHOR)
        length, first_sector = struct.unpack_from("<II", anchor, 16)
        descriptors = {}
        for index in range(min(length // SECTOR_SIZE, _MAX_VOLUME_DESCRIPTORS)):
            descriptor = self._read((first_sector + index) * SECTOR_SIZE, SECTOR_SIZE)
            if _tag_of(descriptor) == _Tag.TERMINATOR:
                break
            descriptors[_tag_of(descriptor)] = descriptor
        return descriptors

    def _read_file_entry(self, block: int) -> tuple[int, list[Extent]]:
        """Return the type of a file, and where its content lies (4/14.9 and 4/14.17)."""
        offset = self._offset_of(block)
        entry = self._read_descriptor(offset, _Tag.FILE_ENTRY, _Tag.EXTENDED_FILE_ENTRY)
        file_type, flags, size = struct.unpack_from("<27xB6xH20xQ", entry)
        lengths_at = 168 if _tag_of(entry) == _Tag.FILE_ENTRY else 208
        attributes_length, descriptors_length = struct.unpack_from("<II", entry, lengths_at)
        start = lengths_at + 8 + attributes_length
        form = flags & 0b111
        if form == _EMBEDDED:
            return file_type, [Extent(offset + start, min(size, descriptors_length))]
        extents = []
        descriptors = entry[start : start + descriptors_length]
        for extent in self._read_extents(descriptors, _DESCRIPTOR_SIZES[form]):
            extents.append(Extent(extent.offset, min(extent.length, size)))
            size -= extents[-1].length
        if size:
            raise Unreadable(_DAMAGED)
        return file_type, extents

    def _read_extents(self, descriptors: bytes, descriptor_size: int) -> Iterator[Extent]:
        """Yield the extents that allocation descriptors give (4/14.14), and their sequels."""
        position = 0
        while position < len(descriptors):
            kind_and_length, block = struct.unpack_from("<II", descriptors, position)
            kind, length = divmod(kind_and_length, 1 << 30)
            position += descriptor_size
            if not length:
                return
            if kind == _MORE_DESCRIPTORS:
                sequel = self._read_descriptor(self._offset_of(block), _Tag.ALLOCATION_EXTENT)
                (sequel_length,) = struct.unpack_from("<I", sequel, 20)
                descriptors, position = sequel[24 : 24 + sequel_length], 0
            else:
                self._spend(_ROOM_FOR_EXTENT)
                yield Extent(self._offset_of(block) if kind == _RECORDED else None, length)

    def _read_folder(self, extents: list[Extent]) -> Iterator[tuple[str, int]]:
        """Yield the name of each entry in a folder, and the block of its file entry (4/14.4)."""
        content = b"".join(self._read(at, length) for at, length in extents if at is not None)
        position = 0
        while position < len(content):
            tag, characteristics, name_length, block, extra_length = struct.unpack_from(
                "<H16xBB4xI8xH", content, position
            )
            if tag != _Tag.FILE_IDENTIFIER:
                raise Unreadable(_DAMAGED)
            start = position + 38 + extra_length
            name = content[start : start + name_length]
            position = start + name_length
            position += -position % 4
            if not characteristics & _DELETED_OR_PARENT:
                bits_per_character = name[0]
                encoding = "utf-16-be" if bits_per_character == 16 else "latin-1"
                yield name[1:].decode(encoding, "replace"), block

    def _offset_of(self, block: int) -> int:
        return int(self._first_sector + block) * SECTOR_SIZE

    def _read_descriptor(self, offset: int, *expected_tags: _Tag) -> bytes:
        descriptor = self._read(offset, SECTOR_SIZE)
        if _tag_of(descriptor) not in expected_tags:
            raise Unreadable(_DAMAGED)
        return descriptor

    def _read(self, offset: int, length: int) -> bytes:
        self._spend(length)
        self._image.seek(offset)
        data = self._image.read(length)
        if len(data) < length:
            raise Unreadable(_DAMAGED)
        return data

    def _spend(self, size: int) -> None:
        self._bytes_left -= size
        if self._bytes_left < 0:
            raise self._too_many()

    def _too_many(self) -> LimitExceeded:
        return LimitExceeded("The disc image's directory", "zip_members", self._max_members)


def _tag_of(descriptor: bytes) -> int:
    return int.from_bytes(descriptor[:2], "little")
