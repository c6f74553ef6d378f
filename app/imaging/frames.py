"""Hold a decoded frame as an array, and read and write the native format (PS3.5 8.1.1).

A word is one sample as it is allocated, with all of its Bits Allocated. A stored value is the part
of the word that Bits Stored and High Bit describe.
"""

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
    """One decoded frame."""

    words: Array
    """Rows, columns and, for colour, samples. Each is a whole word, with any unused bits."""
    photometric: str
    """The Photometric Interpretation after decoding, which may differ from the header's."""
    lossy: bool = False
    """Whether the frame was decoded from a lossy codestream."""


def word_type(pixels: Pixels) -> np.dtype[Any]:
    """Return the NumPy type of a word. A one-bit pixel takes a whole byte."""
    if pixels.bits_allocated == 1:
        return np.dtype("u1")
    if pixels.tag != tags.PIXEL_DATA:  # Float Pixel Data or Double Float Pixel Data
        kind = "f"
    elif pixels.signed:
        kind = "i"
    else:
        kind = "u"
    return np.dtype(f"<{kind}{pixels.bits_allocated // 8}")


def shape(pixels: Pixels) -> tuple[int, ...]:
    """Return the shape of a frame's array."""
    if pixels.samples > 1:
        return pixels.rows, pixels.columns, pixels.samples
    return pixels.rows, pixels.columns


def as_unsigned(words: Array) -> Array:
    """View the same bits as unsigned words."""
    return words.view(f"u{words.itemsize}")


def extract_bits(words: Array, bits: int, high_bit: int | None = None) -> Array:
    """Extract a field of `bits` bits from each word, extending its sign if the words are signed.

    The field ends at `high_bit`. If that is absent or impossible, the lowest bits are taken.
    """
    word_bits = words.itemsize * 8
    if bits >= word_bits or words.dtype.kind == "f":
        return words
    if not high_bit or not bits <= high_bit < word_bits:
        high_bit = bits - 1
    bits_above = word_bits - 1 - high_bit
    field: Array = (words << bits_above) >> (word_bits - bits)
    return field


def stored_values(words: Array, pixels: Pixels) -> Array:
    """Return the stored values, without whatever else their words hold."""
    return extract_bits(words, pixels.bits_stored, pixels.high_bit)


def from_native(data: bytes, pixels: Pixels) -> Frame:
    """Read one uncompressed frame. Subsampled or planar colour comes out full and interleaved."""
    pixel_count = pixels.rows * pixels.columns
    words: Array
    if pixels.bits_allocated == 1:
        packed = np.frombuffer(data, "u1")
        words = np.unpackbits(packed, count=pixel_count * pixels.samples, bitorder="little")
    else:
        words = np.frombuffer(data, word_type(pixels))
    if pixels.is_subsampled:
        words = _upsample_422(words)[:pixel_count]
    elif pixels.planar:
        words = words.reshape(pixels.samples, pixel_count).T
    return Frame(words.reshape(shape(pixels)), pixels.photometric.replace("_422", ""))


def _upsample_422(words: Array) -> Array:
    """Turn each Y1 Y2 Cb Cr into the two pixels Y1 Cb Cr and Y2 Cb Cr (PS3.3 C.7.6.3.1.2)."""
    y1, y2, cb, cr = range(4)
    missing = -len(words) % 4
    pairs = np.pad(words, (0, missing), "edge").reshape(-1, 4)
    return pairs[:, [y1, cb, cr, y2, cb, cr]].reshape(-1, 3)


def to_native(frames: Iterable[Frame], pixels: Pixels) -> Iterator[bytes]:
    """Write frames uncompressed, in the Planar Configuration that the header names.

    One-bit frames follow each other with no gap, so a frame may end in the middle of a byte.
    """
    leftover_bits = np.empty(0, "u1")
    for frame in frames:
        words = frame.words
        if pixels.planar and words.ndim == 3:
            words = np.moveaxis(words, 2, 0)
        if pixels.bits_allocated == 1:
            bits = np.concatenate([leftover_bits, words.ravel()])
            in_whole_bytes = len(bits) // 8 * 8
            leftover_bits = bits[in_whole_bytes:]
            words = np.packbits(bits[:in_whole_bytes], bitorder="little")
        yield words.tobytes()
    if len(leftover_bits):
        yield np.packbits(leftover_bits, bitorder="little").tobytes()


def native_size(pixels: Pixels, count: int) -> int:
    """Return how many bytes `count` frames take uncompressed."""
    frame_bits = pixels.rows * pixels.columns * pixels.samples * pixels.bits_allocated
    return (frame_bits * count + 7) // 8
