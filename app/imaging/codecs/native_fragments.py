"""Decode fragments that hold a frame in native format, either uncompressed or deflated."""

import zlib

from app.dicom.layout import Pixels
from app.imaging import frames
from app.imaging.frames import Frame

_RAW_DEFLATE = -zlib.MAX_WBITS


def decode_uncompressed(data: bytes, pixels: Pixels) -> Frame:
    """Decode an uncompressed frame, ignoring any padding after it."""
    size = _frame_size(pixels)
    if len(data) < size:
        raise ValueError(f"it has {len(data)} bytes of {size}")
    return frames.from_native(data[:size], pixels)


def decode_deflated(data: bytes, pixels: Pixels) -> Frame:
    """Decode a deflated frame. No more is inflated than the header describes."""
    inflater = zlib.decompressobj(_RAW_DEFLATE)
    return decode_uncompressed(inflater.decompress(data, _frame_size(pixels)), pixels)


def _frame_size(pixels: Pixels) -> int:
    return (pixels.frame_bits + 7) // 8
