"""The syntaxes whose frames are sized by the DICOM header alone."""

import zlib
from dataclasses import replace

import imagecodecs
import numpy as np
from rle import rle

from app.dicom.layout import Pixels
from app.imaging import frames
from app.imaging.codecs.job import Job
from app.imaging.frames import Frame

_BEST_RLE_RATIO = 64


def decode_rle(data: bytes, pixels: Pixels) -> Frame:
    """The segments are always by plane (PS3.5 G.2)."""
    planes = replace(pixels, planar=True, photometric=pixels.photometric.replace("_422", ""))
    if planes.frame_bits // 8 > len(data) * _BEST_RLE_RATIO:
        raise ValueError("it is too short for the rows and columns in the header")
    if int.from_bytes(data[:4], "little") != pixels.samples * -(-pixels.bits_allocated // 8):
        raise ValueError("its segments do not fit the samples and bits in the header")
    count = pixels.rows * pixels.columns
    if pixels.bits_allocated == 1:
        segment = rle.decode_segment(data[64:])
        is_packed = len(segment) < count  # writers disagree on whether a bit takes a byte
        return unwrap(segment, planes if is_packed else replace(planes, bits_allocated=8))
    return frames.from_native(rle.decode_frame(data, count, pixels.bits_allocated, "<"), planes)


def encode_rle(job: Job) -> bytes:
    rows, columns, samples = np.atleast_3d(job.samples).shape
    return bytes(
        rle.encode_frame(job.samples.tobytes(), rows, columns, samples, job.precision, "<")
    )


def unwrap(data: bytes, pixels: Pixels) -> Frame:
    size = (pixels.frame_bits + 7) // 8
    if len(data) < size:
        raise ValueError(f"it has {len(data)} bytes of {size}")
    return frames.from_native(data[:size], pixels)


def inflate(data: bytes, pixels: Pixels) -> Frame:
    inflater = zlib.decompressobj(-zlib.MAX_WBITS)
    return unwrap(inflater.decompress(data, (pixels.frame_bits + 7) // 8), pixels)


def decode_jpeg_xl(data: bytes, pixels: Pixels) -> Frame:
    # Given the array, the library refuses a stream of another size before it decodes.
    words = np.empty(frames.shape(pixels), f"u{1 if pixels.bits_stored <= 8 else 2}")
    imagecodecs.jpegxl_decode(data, 0, keeporientation=True, out=words)
    return Frame(words, "RGB" if pixels.samples == 3 else pixels.photometric)
