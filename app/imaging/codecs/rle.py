"""Decode and encode RLE Lossless (PS3.5 annex G) with pylibjpeg-rle."""

from dataclasses import replace

import numpy as np
from rle import rle

from app.dicom.codestream import RLE_HEADER_SIZE
from app.dicom.layout import Pixels
from app.imaging import frames
from app.imaging.codecs import native_fragments
from app.imaging.codecs.encoding_job import EncodingJob
from app.imaging.frames import Frame

_MAX_COMPRESSION_RATIO = 64
_LITTLE_ENDIAN = "<"


def decode(data: bytes, pixels: Pixels) -> Frame:
    """Decode a frame. Its segments are always by plane, whatever the header says (PS3.5 G.2)."""
    planar = replace(pixels, planar=True, photometric=pixels.photometric.replace("_422", ""))
    if planar.frame_bits // 8 > len(data) * _MAX_COMPRESSION_RATIO:
        raise ValueError("it is too short for the rows and columns in the header")
    segment_count = int.from_bytes(data[:4], "little")
    bytes_per_sample = (pixels.bits_allocated + 7) // 8
    if segment_count != pixels.samples * bytes_per_sample:
        raise ValueError("its segments do not fit the samples and bits in the header")
    pixel_count = pixels.rows * pixels.columns
    if pixels.bits_allocated == 1:
        segment = rle.decode_segment(data[RLE_HEADER_SIZE:])
        is_packed = len(segment) < pixel_count  # writers disagree on whether a bit takes a byte
        return native_fragments.decode_uncompressed(
            segment, planar if is_packed else replace(planar, bits_allocated=8)
        )
    native = rle.decode_frame(data, pixel_count, pixels.bits_allocated, _LITTLE_ENDIAN)
    return frames.from_native(native, planar)


def encode(job: EncodingJob) -> bytes:
    rows, columns, samples = np.atleast_3d(job.samples).shape
    native = job.samples.tobytes()
    return bytes(rle.encode_frame(native, rows, columns, samples, job.precision, _LITTLE_ENDIAN))
