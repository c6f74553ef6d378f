"""Draw overlay planes, from Overlay Data or from the pixels' unused bits (PS3.3 C.9.2)."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from PIL import Image

from app.dicom.header import Header
from app.dicom.layout import OVERLAY_GROUPS, Pixels
from app.imaging import frames
from app.imaging.frames import Array

# The elements of an overlay's group (60xx,eeee). `group | element` is the tag.
_ROWS = 0x0010
_COLUMNS = 0x0011
_NUMBER_OF_FRAMES = 0x0015
_ORIGIN = 0x0050
_IMAGE_FRAME_ORIGIN = 0x0051
_BITS_ALLOCATED = 0x0100
_BIT_POSITION = 0x0102
_DATA = 0x3000

_MAX_OFFSET = 1 << 16


class _Plane(NamedTuple):
    """An overlay's bits for one frame, and where on the frame they start, counted from 0."""

    bits: Array
    left: int
    top: int


def draw(
    image: Image.Image, words: Array, header: Header, pixels: Pixels, index: int
) -> Image.Image:
    """Return the image with the overlays of the frame at `index` drawn on it in white."""
    for plane in _planes(words, header, pixels, index):
        mask = Image.fromarray(plane.bits.astype(bool))
        image = image.copy()
        image.paste("white", (plane.left, plane.top), mask)
    return image


def _planes(words: Array, header: Header, pixels: Pixels, index: int) -> Iterator[_Plane]:
    """Yield each plane that applies to the frame."""
    for group in OVERLAY_GROUPS:
        if (group | _ROWS) not in header:
            continue
        if data := header.binary(group | _DATA):
            plane = _plane_in_overlay_data(data, header, group, index)
        else:
            plane = _plane_in_unused_bits(words, header, group, pixels)
        if plane is not None:
            yield plane


def _plane_in_overlay_data(data: bytes, header: Header, group: int, index: int) -> _Plane | None:
    rows = _integer(header, group | _ROWS)
    columns = _integer(header, group | _COLUMNS)
    plane_count = _integer(header, group | _NUMBER_OF_FRAMES)
    first_frame = _integer(header, group | _IMAGE_FRAME_ORIGIN)
    # A single plane that names no frame applies to them all (PS3.3 C.9.2.1.4).
    plane_index = 0
    if plane_count > 1 or first_frame:
        plane_index = index - max(first_frame - 1, 0)
    if rows <= 0 or columns <= 0 or not 0 <= plane_index < max(plane_count, 1):
        return None

    bit_count = rows * columns
    first_bit = plane_index * bit_count
    if first_bit + bit_count > len(data) * 8:
        return None
    first_byte, skipped_bits = divmod(first_bit, 8)
    byte_count = bit_count // 8 + 2  # the plane may start and end in the middle of a byte
    packed = np.frombuffer(data[first_byte : first_byte + byte_count], "u1")
    bits = np.unpackbits(packed, bitorder="little")[skipped_bits : skipped_bits + bit_count]

    row, column = [*header.numbers(group | _ORIGIN), 1, 1][:2]  # a missing value counts as 1
    return _Plane(bits.reshape(rows, columns), left=_offset(column), top=_offset(row))


def _plane_in_unused_bits(
    words: Array, header: Header, group: int, pixels: Pixels
) -> _Plane | None:
    bits_allocated = _integer(header, group | _BITS_ALLOCATED)
    bit_position = _integer(header, group | _BIT_POSITION)
    if bits_allocated > 1 and words.ndim == 2 and pixels.is_spare(bit_position):
        return _Plane((frames.as_unsigned(words) >> bit_position) & 1, left=0, top=0)
    return None


def _integer(header: Header, tag: int) -> int:
    return int(header.number(tag) or 0)


def _offset(coordinate: float) -> int:
    """Turn a value of Overlay Origin, which counts from 1, into a bounded offset."""
    return int(min(max(coordinate, -_MAX_OFFSET), _MAX_OFFSET)) - 1
