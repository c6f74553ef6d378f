"""Overlay planes, in their own element or in the pixels' spare bits (PS3.3 C.9.2)."""

from collections.abc import Iterator

import numpy as np
from PIL import Image

from app.dicom.header import Header
from app.dicom.layout import OVERLAY_GROUPS, Pixels
from app.imaging import frames
from app.imaging.frames import Array

_ROWS, _COLUMNS, _FRAMES, _ORIGIN, _FIRST_FRAME = 0x0010, 0x0011, 0x0015, 0x0050, 0x0051
_BITS_ALLOCATED, _BIT_POSITION, _DATA = 0x0100, 0x0102, 0x3000
_FARTHEST = 1 << 16


def draw(
    image: Image.Image, words: Array, header: Header, pixels: Pixels, index: int
) -> Image.Image:
    for plane, corner in _planes(words, header, pixels, index):
        image = image.copy()
        image.paste("white", corner, Image.fromarray(plane.astype(bool)))
    return image


def _planes(
    words: Array, header: Header, pixels: Pixels, index: int
) -> Iterator[tuple[Array, tuple[int, int]]]:
    """Each plane that applies to the frame, with the column and the row of its corner."""
    for group in filter(lambda group: group | _ROWS in header, OVERLAY_GROUPS):
        rows, columns, count, first, allocated, bit = (
            int(header.number(group | number) or 0)
            for number in (_ROWS, _COLUMNS, _FRAMES, _FIRST_FRAME, _BITS_ALLOCATED, _BIT_POSITION)
        )
        origin = [*header.numbers(group | _ORIGIN), 1, 1]
        top, left = (int(min(max(each, -_FARTHEST), _FARTHEST)) - 1 for each in origin[:2])
        if data := header.binary(group | _DATA):
            # One plane that names no frame applies to them all (PS3.3 C.9.2.1.4).
            number = index - max(first - 1, 0) if count > 1 or first else 0
            size = rows * columns
            start, skip = divmod(number * size, 8)
            if (
                min(rows, columns) > 0
                and 0 <= number < max(count, 1)
                and (number + 1) * size <= len(data) * 8
            ):
                bits = np.unpackbits(
                    np.frombuffer(data[start : start + size // 8 + 2], "u1"), bitorder="little"
                )
                yield bits[skip : skip + size].reshape(rows, columns), (left, top)
        elif allocated > 1 and words.ndim == 2 and pixels.is_spare(bit):
            yield frames.unsigned(words) >> bit & 1, (0, 0)
