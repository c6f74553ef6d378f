"""Decode and encode JPEG-LS, lossless and near-lossless, with CharLS."""

import imagecodecs
import numpy as np

from app.dicom.codestream import Codestream
from app.dicom.layout import Pixels
from app.imaging import frames
from app.imaging.codecs.encoding_job import EncodingJob
from app.imaging.frames import Array, Frame

_START_OF_IMAGE_AND_FRAME = b"\xff\xd8\xff\xf7"
_MAX_SPIFF_HEADER = 64
_MAX_NEAR = 127
_PEAK_OVER_RMS_ERROR = 1.7


def decode(data: bytes, pixels: Pixels, stream: Codestream) -> Frame:
    return Frame(imagecodecs.jpegls_decode(data), pixels.photometric.replace("_422", ""))


def encode(job: EncodingJob) -> bytes:
    """Encode JPEG-LS. The library encodes whole words, whatever the job's precision."""
    samples = job.samples
    near = 0  # the NEAR parameter, which is the largest error in any sample
    if job.quality:
        value_count = 1 << job.precision
        near = max(round(job.tolerance * _PEAK_OVER_RMS_ERROR), 1)
        near = min(near, value_count // 8, _MAX_NEAR)
        samples = _clip_against_wrapping(samples, job.precision, near)
    buffer_size = samples.nbytes * 2 + 1024  # noise grows when it is encoded
    data = bytes(imagecodecs.jpegls_encode(frames.as_unsigned(samples), near, out=buffer_size))
    return _without_spiff_header(data)


def _clip_against_wrapping(samples: Array, precision: int, near: int) -> Array:
    """Keep samples `near` away from each end of their range at which an error could wrap around."""
    value_count = 1 << precision
    if samples.dtype.kind == "i":
        half = value_count // 2
        return np.asarray(np.clip(samples, -half + near, half - 1 - near))
    if precision < samples.itemsize * 8:
        return np.asarray(np.clip(samples, 0, value_count - 1 - near))
    return samples


def _without_spiff_header(data: bytes) -> bytes:
    """Drop the SPIFF header that the library writes first, which PS3.5 8.2.3 has no place for."""
    start = data.find(_START_OF_IMAGE_AND_FRAME, 0, _MAX_SPIFF_HEADER)
    return data[start:] if start > 0 else data
