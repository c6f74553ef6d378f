"""Write and read the file of a rendition: an index, and then an image's frames in another syntax.

It has no attributes, so no correction can outdate it. The index and each frame have a CRC-32,
which is checked at every reading.
"""

import struct
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import BinaryIO

import orjson
from isal.isal_zlib import crc32

from app.config import MIB
from app.dicom.layout import Pixels
from app.errors import Damaged, Unconvertible
from app.imaging.codecs import EncodedFrame

_SIGNATURE = b"Filmroom frames1"
"""Its last character changes with the format, and whenever an encoder's fault is mended."""

_PREFIX = struct.Struct("<16sII")  # the signature, the index's length and its CRC-32
_MAX_INDEX_LENGTH = 64 * MIB
_MEMORY_PER_FRAME = 80  # bytes, roughly


@dataclass(frozen=True)
class Source:
    """What a rendition is made from, and into."""

    sha256: str
    """That of the received file."""
    pixels: Pixels
    syntax_uid: str


@dataclass(frozen=True)
class Index:
    """Where the frames of a rendition lie in its file."""

    pixels: Pixels
    """What a header has to say about the frames."""
    start: int
    """The offset of the first frame."""
    offsets: list[int]
    """Where each frame begins, and then where the last ends, counted from `start`."""
    checksums: list[int]

    @property
    def file_size(self) -> int:
        return self.start + self.offsets[-1]

    @property
    def memory_size(self) -> int:
        return len(self.checksums) * _MEMORY_PER_FRAME

    def read_frame(self, file: BinaryIO, index: int) -> EncodedFrame:
        """Return one frame, counted from 0, or raise `Damaged`."""
        file.seek(self.start + self.offsets[index])
        data = file.read(self.offsets[index + 1] - self.offsets[index])
        if crc32(data) != self.checksums[index]:
            raise Damaged(f"Its frame {index + 1} does not have its checksum")
        return EncodedFrame(data, self.pixels)


def encode(source: Source, frames: Iterable[EncodedFrame], scratch: BinaryIO) -> Iterator[bytes]:
    """Yield the file of a rendition. The frames wait in `scratch` until their index is known."""
    offsets = [0]
    checksums = []
    formats = set()
    for frame in frames:
        scratch.write(frame.data)
        offsets.append(scratch.tell())
        checksums.append(crc32(frame.data))
        formats.add(frame.pixels)
    if len(formats) != 1:
        raise Unconvertible("Its frames do not all decode to one format")
    index = orjson.dumps(
        {"source": source, "pixels": formats.pop(), "offsets": offsets, "checksums": checksums}
    )
    yield _PREFIX.pack(_SIGNATURE, len(index), crc32(index)) + index
    scratch.seek(0)
    yield from iter(partial(scratch.read, MIB), b"")


def read_index(file: BinaryIO, source: Source) -> Index:
    """Read a rendition's index. Raises `Damaged` unless it is intact, and made from `source`."""
    signature, length, checksum = _PREFIX.unpack(file.read(_PREFIX.size).ljust(_PREFIX.size))
    if signature != _SIGNATURE:
        raise Damaged("It is not in this release's format")
    text = file.read(min(length, _MAX_INDEX_LENGTH))
    if crc32(text) != checksum:
        raise Damaged("Its index does not have its checksum")
    fields = orjson.loads(text)
    if fields["source"] != orjson.loads(orjson.dumps(source)):
        raise Damaged("It was made from another file")
    return Index(
        Pixels(**fields["pixels"]), _PREFIX.size + length, fields["offsets"], fields["checksums"]
    )
