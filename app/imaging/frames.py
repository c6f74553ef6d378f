"""A decoded frame, and the native format that holds frames uncompressed (PS3.5 8.1.1)."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from app.dicom import tags
from app.dicom.layout import Pixels

Array: TypeAlias = NDArray[Any]


@dataclass(frozen=True)
class Frame:
    words: Array
    """Rows, columns and, for colour, samples. Each is a whole word, with any unused bits."""
    photometric: str
    lossy: bool = False
    """Its codestream had lost information."""


def word_type(pixels: Pixels) -> np.dtype[Any]:
    if pixels.bits_allocated == 1:
        return np.dtype("u1")
    kind = "f" if pixels.tag != tags.PIXEL_DATA else "i" if pixels.signed else "u"
    return np.dtype(f"<{kind}{pixels.bits_allocated // 8}")


def shape(pixels: Pixels) -> tuple[int, ...]:
    return (pixels.rows, pixels.columns, *([pixels.samples] if pixels.samples > 1 else []))


def unsigned(words: Array) -> Array:
    return words.view(f"u{words.itemsize}")


def extended(words: Array, bits: int, high_bit: int | None = None) -> Array:
    """The field of `bits` bits in each word, with its sign extended if the words are signed."""
    width = words.itemsize * 8
    if bits >= width or words.dtype.kind == "f":
        return words
    above = width - 1 - (high_bit if high_bit and bits <= high_bit < width else bits - 1)
    field: Array = (words << above) >> (width - bits)
    return field


def values(words: Array, pixels: Pixels) -> Array:
    """The stored values, without whatever else their words hold."""
    return extended(words, pixels.bits_stored, pixels.high_bit)


def from_native(data: bytes, pixels: Pixels) -> Frame:
    count = pixels.rows * pixels.columns
    words: Array
    if pixels.bits_allocated == 1:
        packed = np.frombuffer(data, "u1")
        words = np.unpackbits(packed, count=count * pixels.samples, bitorder="little")
    else:
        words = np.frombuffer(data, word_type(pixels))
    if pixels.is_subsampled:  # two pixels are Y Y Cb Cr, PS3.3 C.7.6.3.1.2
        pairs = np.pad(words, (0, -len(words) % 4), "edge").reshape(-1, 4)
        words = pairs[:, [0, 2, 3, 1, 2, 3]].reshape(-1, 3)[:count]
    elif pixels.planar:
        words = words.reshape(pixels.samples, count).T
    return Frame(words.reshape(shape(pixels)), pixels.photometric.replace("_422", ""))


def to_native(frames: Iterable[Frame], pixels: Pixels) -> Iterator[bytes]:
    """In the planar configuration that the header names, with no gaps between one-bit frames."""
    carried = np.empty(0, "u1")
    for frame in frames:
        is_planar = pixels.planar and frame.words.ndim == 3
        words = np.moveaxis(frame.words, 2, 0) if is_planar else frame.words
        if pixels.bits_allocated == 1:
            bits = np.concatenate([carried, words.ravel()])
            bits, carried = np.split(bits, [len(bits) // 8 * 8])
            words = np.packbits(bits, bitorder="little")
        yield words.tobytes()
    if len(carried):
        yield np.packbits(carried, bitorder="little").tobytes()
