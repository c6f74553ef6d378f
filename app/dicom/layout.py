"""Find where an instance's frames and bulk values lie in its file.

`build_layout` does this once, at ingest. The catalog keeps the `Layout`, so a frame can be read
later without parsing the file.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import BinaryIO

import numpy as np
import orjson

from app.dicom import codestream, part10, tags, transfer_syntaxes
from app.dicom.dataset import Bulk, DataSet, Extent, bulk_values, get_integer, get_text
from app.dicom.transfer_syntaxes import TransferSyntax

OVERLAY_GROUPS = range(0x60000000, 0x60200000, 0x20000)
"""The overlay groups 6000 to 601E, each as the high half of a tag."""

# The low halves of tags in an overlay group.
_OVERLAY_BITS_ALLOCATED = 0x0100
_OVERLAY_DATA = 0x3000

_MEMORY_PER_EXTENT = 150  # bytes, roughly

# The first bytes of a JPEG or JPEG-LS, JPEG 2000, JP2 and JPEG XL codestream.
_CODESTREAM_STARTS = (b"\xff\xd8\xff", b"\xff\x4f\xff\x51", b"\0\0\0\x0cjP", b"\0\0\0\x0cJXL")

_ONE_FRAGMENT_PER_FRAME = (
    transfer_syntaxes.DEFLATED_FRAMES,
    transfer_syntaxes.ENCAPSULATED_UNCOMPRESSED,
)


@dataclass(frozen=True)
class Pixels:
    """The format of an instance's pixels, from the Image Pixel module (PS3.3 C.7.6.3)."""

    tag: int
    """Pixel Data, or one of its two floating-point forms."""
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
    """An overlay is kept in the unused bits of the pixels."""

    @property
    def is_subsampled(self) -> bool:
        return self.photometric.endswith("_422") and self.samples == 3

    @property
    def shares_words(self) -> bool:
        """Tell whether a word has to be kept whole, not only its lowest `bits_stored` bits."""
        return self.embedded_overlay or self.bits_stored <= self.high_bit < self.bits_allocated

    def is_spare(self, bit: int) -> bool:
        """Tell whether a bit of each word is allocated but is no part of the pixel's value."""
        is_allocated = 0 <= bit < self.bits_allocated
        is_stored = 0 <= self.high_bit - bit < self.bits_stored
        return is_allocated and not is_stored

    @property
    def frame_bits(self) -> int:
        """Return the size in bits of one uncompressed frame."""
        samples = 2 if self.is_subsampled else self.samples
        return self.rows * self.columns * samples * self.bits_allocated


@dataclass(frozen=True)
class Layout:
    """The positions of an instance's bulk values and frames in its file."""

    bulk: dict[str, Bulk]
    """Each bulk value, by the path in its BulkDataURI."""
    pixels: Pixels | None
    first_fragments: Sequence[int] = ()
    """For encapsulated pixels, the index of the item that starts each frame."""

    @property
    def pixel_data(self) -> Bulk | None:
        return self.bulk[f"{self.pixels.tag:08X}"] if self.pixels else None

    @property
    def frame_count(self) -> int:
        """Count the frames that can be told apart. A faulty header may claim more or fewer."""
        pixel_data = self.pixel_data
        if pixel_data is None or self.pixels is None:
            return 0
        if pixel_data.fragments is not None:
            return len(self.first_fragments)
        frame_bits = self.pixels.frame_bits
        if not frame_bits:
            return 0
        frames_that_fit = pixel_data.length * 8 // frame_bits
        if frame_bits < 16:
            # The padding to an even length is not a frame, however small frames are.
            return min(self.pixels.frames, frames_that_fit)
        return frames_that_fit

    @property
    def memory_size(self) -> int:
        """Estimate how many bytes the layout takes in memory."""
        extents = sum(1 + len(value.fragments or ()) for value in self.bulk.values())
        return extents * _MEMORY_PER_EXTENT

    def fragments_of(self, index: int) -> Sequence[Extent]:
        """Return the fragments of one encapsulated frame, counted from 0."""
        pixel_data = self.pixel_data
        assert pixel_data and pixel_data.fragments
        first, *next_frame = self.first_fragments[index : index + 2]
        end = next_frame[0] if next_frame else None
        return pixel_data.fragments[first:end]

    def read_frame(self, file: BinaryIO, index: int) -> Iterator[bytes]:
        """Yield one frame, counted from 0: its codestream, or little-endian samples from bit 0."""
        pixel_data = self.pixel_data
        assert pixel_data and self.pixels
        if pixel_data.fragments is not None:
            for offset, length in self.fragments_of(index):
                yield from part10.read_bulk(file, Bulk(offset, length))
            return
        frame_bits = self.pixels.frame_bits
        start, first_bit = divmod(index * frame_bits, 8)
        byte_count = (first_bit + frame_bits + 7) // 8
        chunks = part10.read_bulk(file, pixel_data, start, start + byte_count)
        if frame_bits % 8 == 0:
            yield from chunks
        else:
            # Frames of 1-bit pixels are not padded, so a frame may start in the middle of a byte.
            bits = np.unpackbits(np.frombuffer(b"".join(chunks), "u1"), bitorder="little")
            yield np.packbits(bits[first_bit : first_bit + frame_bits], bitorder="little").tobytes()

    def dump(self) -> bytes:
        """Serialize the layout as the JSON that the catalog keeps."""
        return orjson.dumps(self)

    @classmethod
    def load(cls, dumped: bytes) -> "Layout":
        """Rebuild a layout from the result of `dump`."""
        fields = orjson.loads(dumped)
        bulk = {path: Bulk(**value) for path, value in fields["bulk"].items()}
        pixels = Pixels(**fields["pixels"]) if fields["pixels"] else None
        return cls(bulk, pixels, fields["first_fragments"])


def build_layout(data_set: DataSet, syntax: TransferSyntax, file: BinaryIO) -> Layout:
    """Work out the layout of a data set that was parsed from `file`."""
    bulk = dict(bulk_values(data_set))
    pixels = describe_pixels(data_set)
    if pixels is None:
        return Layout(bulk, pixels)
    items = bulk[f"{pixels.tag:08X}"].fragments
    if not items or len(items) < 2:  # native pixels, or nothing but an offset table
        return Layout(bulk, pixels)
    frames = 1 if syntax.video else pixels.frames
    return Layout(bulk, pixels, _find_first_fragments(items, frames, syntax, file))


def may_have_split_rle_frames(layout: Layout, syntax: TransferSyntax) -> bool:
    """Tell whether a layout may count the fragments of an RLE frame as frames of their own.

    Release 1 catalogued them so. `with_rle_frames_joined` puts such a layout right.
    """
    return (
        layout.pixels is not None
        and len(layout.first_fragments) > layout.pixels.frames
        and syntax == transfer_syntaxes.RLE
    )


def with_rle_frames_joined(layout: Layout, file: BinaryIO) -> Layout:
    """Return the layout with the starts of its RLE frames found anew."""
    assert layout.pixels and layout.pixel_data and layout.pixel_data.fragments
    starts = _find_first_fragments(
        layout.pixel_data.fragments, layout.pixels.frames, transfer_syntaxes.RLE, file
    )
    return replace(layout, first_fragments=starts)


def describe_pixels(data_set: DataSet) -> Pixels | None:
    """Read the Image Pixel module, or return None if the data set has no pixel data."""
    tag = _pixel_data_tag(data_set)
    if tag is None:
        return None

    def positive(keyword: str, default: int = 0) -> int:
        value = get_integer(data_set, tags.tag(keyword))
        return value if value and 0 < value < 2**31 else default

    bits_allocated = positive("BitsAllocated")
    bits_stored = min(positive("BitsStored", default=bits_allocated), bits_allocated)
    return Pixels(
        tag=tag,
        frames=positive("NumberOfFrames", default=1),
        rows=positive("Rows"),
        columns=positive("Columns"),
        samples=positive("SamplesPerPixel", default=1),
        bits_allocated=bits_allocated,
        bits_stored=bits_stored,
        high_bit=positive("HighBit", default=bits_stored - 1),
        signed=bool(positive("PixelRepresentation")),
        photometric=get_text(data_set, tags.tag("PhotometricInterpretation"))[:16].upper(),
        planar=bool(positive("PlanarConfiguration")),
        lossy=get_text(data_set, tags.tag("LossyImageCompression")) == "01",
        embedded_overlay=bits_stored < bits_allocated and _has_embedded_overlay(data_set),
    )


def _pixel_data_tag(data_set: DataSet) -> int | None:
    for tag in tags.ANY_PIXEL_DATA:
        if tag in data_set and isinstance(data_set[tag].value, Bulk):
            return tag
    return None


def _has_embedded_overlay(data_set: DataSet) -> bool:
    """Tell whether some overlay is more than one bit deep and has no Overlay Data of its own."""
    for group in OVERLAY_GROUPS:
        bits_allocated = get_integer(data_set, group | _OVERLAY_BITS_ALLOCATED) or 0
        if bits_allocated > 1 and (group | _OVERLAY_DATA) not in data_set:
            return True
    return False


def _find_first_fragments(
    items: Sequence[Extent], frames: int, syntax: TransferSyntax, file: BinaryIO
) -> list[int]:
    """Return the index of the item that starts each frame (PS3.5 A.4), or nothing if in doubt.

    Item 0 is the Basic Offset Table. An Extended Offset Table needs no reading: it is allowed only
    with one fragment to a frame.
    """
    if frames == len(items) - 1:
        return list(range(1, len(items)))
    if starts := _starts_by_offset_table(items, frames, file):
        return starts
    if syntax.video:
        return [1]
    if syntax == transfer_syntaxes.RLE:
        return _starts_by_rle_headers(items, file) or list(range(1, len(items)))
    if syntax in _ONE_FRAGMENT_PER_FRAME:
        return list(range(1, len(items)))
    # Whole codestreams are the frames, in order, even if the header counts them otherwise.
    starts = [
        index
        for index, (offset, length) in enumerate(items)
        if index > 0 and _read_at(file, offset, min(length, 8)).startswith(_CODESTREAM_STARTS)
    ]
    if starts and starts[0] == 1:
        return starts
    return [1] if frames == 1 else []


def _starts_by_offset_table(items: Sequence[Extent], frames: int, file: BinaryIO) -> list[int]:
    """Return the items that the Basic Offset Table points to, or nothing if it is unusable."""
    table_offset, table_length = items[0]
    if table_length != 4 * frames or not 1 < frames < len(items):
        return []
    first_offset, _ = items[1]
    index_by_offset = {offset - first_offset: index for index, (offset, _) in enumerate(items)}
    table = np.frombuffer(_read_at(file, table_offset, table_length), "<u4").tolist()
    starts = [index_by_offset.get(offset, 0) for offset in table]
    if starts[0] == 1 and all(before < after for before, after in pairwise(starts)):
        return starts
    return []


def _starts_by_rle_headers(items: Sequence[Extent], file: BinaryIO) -> list[int]:
    """Return the items that start with an RLE header, or nothing if the first does not.

    The standard wants one fragment to an RLE frame, but some devices split them (PS3.5 A.4.2).
    """
    starts: list[int] = []
    segment_count = 0
    until_last_segment = -1  # no frame can start before the one at hand has begun its last segment
    for index in range(1, len(items)):
        _, length = items[index]
        if length and until_last_segment < 0:
            header = _read_across(items, index, codestream.RLE_HEADER_SIZE, file)
            offsets = codestream.rle_segment_offsets(header)
            if offsets and (not starts or len(offsets) == segment_count):
                starts.append(index)
                segment_count = len(offsets)
                until_last_segment = offsets[-1]
            elif not starts:
                return []
        until_last_segment -= length
    return starts


def _read_across(items: Sequence[Extent], first: int, size: int, file: BinaryIO) -> bytes:
    """Read `size` bytes from the start of an item, going on into the next items if it is short."""
    data = b""
    for offset, length in items[first : first + size]:
        data += _read_at(file, offset, min(length, size - len(data)))
        if len(data) == size:
            break
    return data


def _read_at(file: BinaryIO, offset: int, length: int) -> bytes:
    file.seek(offset)
    return file.read(length)
