"""Where an instance's frames and bulk values lie in its file, found once at ingest."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import BinaryIO

import numpy as np
import orjson

from app.dicom import part10, tags, transfer_syntaxes
from app.dicom.dataset import Bulk, DataSet, Extent, bulk_values, integer, text
from app.dicom.transfer_syntaxes import Syntax

OVERLAY_GROUPS = range(0x60000000, 0x60200000, 0x20000)
"""Each as the high half of a tag."""

# The first bytes of a JPEG or JPEG-LS, JPEG 2000, JP2 and JPEG XL codestream.
_CODESTREAM_STARTS = (b"\xff\xd8\xff", b"\xff\x4f\xff\x51", b"\0\0\0\x0cjP", b"\0\0\0\x0cJXL")

_ONE_FRAGMENT_EACH = (
    transfer_syntaxes.RLE,
    transfer_syntaxes.DEFLATED_FRAMES,
    transfer_syntaxes.ENCAPSULATED_UNCOMPRESSED,
)


@dataclass(frozen=True)
class Pixels:
    """What the Image Pixel module says (PS3.3 C.7.6.3)."""

    tag: int
    frames: int
    rows: int
    columns: int
    samples: int
    bits_allocated: int
    bits_stored: int
    high_bit: int
    signed: bool
    photometric: str
    planar: bool
    lossy: bool
    """Lossy Image Compression (0028,2110) is 01."""
    embedded_overlay: bool

    @property
    def is_subsampled(self) -> bool:
        return self.photometric.endswith("_422") and self.samples == 3

    @property
    def shares_words(self) -> bool:
        """Whether a word has to be kept whole, not only its lowest `bits_stored` bits."""
        return self.embedded_overlay or self.bits_stored <= self.high_bit < self.bits_allocated

    def is_spare(self, bit: int) -> bool:
        return 0 <= bit < self.bits_allocated and not 0 <= self.high_bit - bit < self.bits_stored

    @property
    def frame_bits(self) -> int:
        """The size of one uncompressed frame."""
        samples = 2 if self.is_subsampled else self.samples
        return self.rows * self.columns * samples * self.bits_allocated


@dataclass(frozen=True)
class Layout:
    bulk: dict[str, Bulk]
    """By the path in its BulkDataURI."""
    pixels: Pixels | None
    first_fragments: Sequence[int] = ()
    """For encapsulated pixels, the item that starts each frame."""

    @property
    def pixel_data(self) -> Bulk | None:
        return self.bulk[f"{self.pixels.tag:08X}"] if self.pixels else None

    @property
    def frame_count(self) -> int:
        """How many frames can be told apart, which a faulty header may overstate or understate."""
        value = self.pixel_data
        if value is None or self.pixels is None:
            return 0
        if value.fragments is not None:
            return len(self.first_fragments)
        bits = self.pixels.frame_bits
        if not bits:
            return 0
        fitting = value.length * 8 // bits
        # The padding to an even length is not a frame, however small frames are.
        return fitting if bits >= 16 else min(self.pixels.frames, fitting)

    @property
    def weight(self) -> int:
        """Roughly what it takes in memory."""
        return sum(150 * (1 + len(each.fragments or ())) for each in self.bulk.values())

    def fragments_of(self, index: int) -> Sequence[Extent]:
        value = self.pixel_data
        assert value and value.fragments
        first, *following = self.first_fragments[index : index + 2]
        return value.fragments[first : following[0] if following else None]

    def read_frame(self, file: BinaryIO, index: int) -> Iterator[bytes]:
        """One frame, counted from 0: its codestream, or little-endian samples from bit 0."""
        value = self.pixel_data
        assert value and self.pixels
        if value.fragments is not None:
            for offset, length in self.fragments_of(index):
                yield from part10.read_bulk(file, Bulk(offset, length))
            return
        bits = self.pixels.frame_bits
        start, shift = divmod(index * bits, 8)
        chunks = part10.read_bulk(file, value, start, start + (shift + bits + 7) // 8)
        if bits % 8 == 0:
            yield from chunks
        else:
            covering = np.unpackbits(np.frombuffer(b"".join(chunks), "u1"), bitorder="little")
            yield np.packbits(covering[shift : shift + bits], bitorder="little").tobytes()

    def dump(self) -> bytes:
        return orjson.dumps(self)

    @classmethod
    def load(cls, dumped: bytes) -> "Layout":
        fields = orjson.loads(dumped)
        return cls(
            {path: Bulk(**value) for path, value in fields["bulk"].items()},
            fields["pixels"] and Pixels(**fields["pixels"]),
            fields["first_fragments"],
        )


def locate(data_set: DataSet, syntax: Syntax, file: BinaryIO) -> Layout:
    bulk = dict(bulk_values(data_set))
    pixels = describe_pixels(data_set)
    fragments = pixels and bulk[f"{pixels.tag:08X}"].fragments
    if not pixels or not fragments or len(fragments) < 2:
        return Layout(bulk, pixels)
    frames = 1 if syntax.video else pixels.frames
    return Layout(bulk, pixels, _first_fragments(fragments, frames, syntax, file))


def describe_pixels(data_set: DataSet) -> Pixels | None:
    present = (tag for tag in tags.ANY_PIXEL_DATA if tag in data_set)
    tag = next((tag for tag in present if isinstance(data_set[tag].value, Bulk)), None)
    if tag is None:
        return None

    def number(keyword: str, default: int = 0) -> int:
        found = integer(data_set, tags.tag(keyword))
        return found if found and 0 < found < 2**31 else default

    allocated = number("BitsAllocated")
    stored = min(number("BitsStored", allocated), allocated)
    return Pixels(
        tag=tag,
        frames=number("NumberOfFrames", 1),
        rows=number("Rows"),
        columns=number("Columns"),
        samples=number("SamplesPerPixel", 1),
        bits_allocated=allocated,
        bits_stored=stored,
        high_bit=number("HighBit", stored - 1),
        signed=bool(number("PixelRepresentation")),
        photometric=text(data_set, tags.tag("PhotometricInterpretation"))[:16].upper(),
        planar=bool(number("PlanarConfiguration")),
        lossy=text(data_set, tags.tag("LossyImageCompression")) == "01",
        embedded_overlay=stored < allocated
        and any(
            (integer(data_set, group | 0x0100) or 0) > 1 and group | 0x3000 not in data_set
            for group in OVERLAY_GROUPS
        ),
    )


def _first_fragments(
    items: Sequence[Extent], frames: int, syntax: Syntax, file: BinaryIO
) -> list[int]:
    """Which item starts each frame (PS3.5 A.4); nothing if that cannot be known for sure.

    An Extended Offset Table needs no reading: it is allowed only with one fragment to a frame.
    """

    def read(offset: int, length: int) -> bytes:
        file.seek(offset)
        return file.read(length)

    if frames == len(items) - 1:
        return list(range(1, len(items)))
    table_offset, table_length = items[0]
    if table_length == 4 * frames and 1 < frames < len(items):
        index_at = {offset - items[1][0]: index for index, (offset, _) in enumerate(items)}
        table = np.frombuffer(read(table_offset, table_length), "<u4").tolist()
        firsts = [index_at.get(offset, 0) for offset in table]
        if firsts[0] == 1 and all(a < b for a, b in pairwise(firsts)):
            return firsts
    if syntax.video:
        return [1]
    if syntax in _ONE_FRAGMENT_EACH:
        return list(range(1, len(items)))
    firsts = [
        index
        for index, (offset, length) in enumerate(items)
        if index and read(offset, min(length, 8)).startswith(_CODESTREAM_STARTS)
    ]
    # Whole codestreams are the frames, in order, even if the header counts them otherwise.
    return firsts if firsts[:1] == [1] else [1] * (frames == 1)
