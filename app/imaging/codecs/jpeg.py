"""Decode and encode JPEG, lossy and lossless, with libjpeg-turbo."""

import imagecodecs

from app.dicom.codestream import Codestream
from app.dicom.layout import Pixels
from app.imaging import frames
from app.imaging.codecs.encoding_job import EncodingJob
from app.imaging.frames import Frame

# Markers (ITU T.81 table B.1).
_START_OF_LOSSLESS_FRAME = b"\xff\xc3"
_END_OF_IMAGE = b"\xff\xd9"
_START_OF_SCAN = b"\xff\xda"
_MARKER_SIZE = 2


def is_truncated(data: bytes) -> bool:
    """Tell whether a JPEG or JPEG-LS codestream stops before the end of its last scan."""
    return data.rfind(_END_OF_IMAGE) < data.rfind(_START_OF_SCAN)


def decode(data: bytes, pixels: Pixels, stream: Codestream) -> Frame:
    """Decode JPEG. Lossy colour comes out as RGB, and lossless samples come out unchanged."""
    if stream.samples != 3:
        return Frame(imagecodecs.jpeg8_decode(data), pixels.photometric)
    # libjpeg leaves the samples alone if it is told that they are in the space that is asked for.
    is_ybr = stream.syntax.lossy and (stream.colour or pixels.photometric) != "RGB"
    colour_space = "YCbCr" if is_ybr else "RGB"
    words = imagecodecs.jpeg8_decode(data, colorspace=colour_space, outcolorspace="RGB")
    photometric = "RGB" if stream.syntax.lossy else pixels.photometric.replace("_422", "")
    return Frame(words, photometric)


def encode_lossy(job: EncodingJob) -> bytes:
    """Encode JPEG Baseline or JPEG Extended."""
    subsampling = "422" if job.is_rgb else None
    data = imagecodecs.jpeg8_encode(
        job.samples, job.quality, subsampling=subsampling, bitspersample=job.precision
    )
    return bytes(data)


def encode_lossless(job: EncodingJob) -> bytes:
    """Encode JPEG Lossless. JPEG has no sign, so signed samples are encoded as whole words."""
    word_bits = job.samples.itemsize * 8
    is_unsigned = job.samples.dtype.kind == "u"
    precision_suits_words = job.precision > max(word_bits - 8, 1)
    precision = job.precision if is_unsigned and precision_suits_words else word_bits
    is_colour = job.samples.ndim == 3
    colour_space = "RGB" if is_colour else None  # the same in and out, so nothing is converted
    data = imagecodecs.jpeg8_encode(
        frames.as_unsigned(job.samples),
        lossless=True,
        predictor=1,
        bitspersample=precision,
        colorspace=colour_space,
        outcolorspace=colour_space,
    )
    if is_colour and not job.is_rgb:
        return _without_rgb_labels(bytes(data))
    return bytes(data)


def _without_rgb_labels(data: bytes) -> bytes:
    """Drop Adobe's marker from a codestream, and rename its components from R, G, B to 1, 2, 3.

    Readers believe these labels over the DICOM header.
    """
    stream = bytearray(data[:_MARKER_SIZE] + data[data.index(_START_OF_LOSSLESS_FRAME) :])
    frame_header = _MARKER_SIZE
    scan_header = _find_scan_header(stream, frame_header)
    for component in range(3):  # the offsets are those of ITU T.81 B.2.2 and B.2.3
        stream[frame_header + 10 + 3 * component] = component + 1
        stream[scan_header + 5 + 2 * component] = component + 1
    return bytes(stream)


def _find_scan_header(stream: bytearray, position: int) -> int:
    """Walk the marker segments from `position`, and return where the first scan starts."""
    while stream[position + 1] != _START_OF_SCAN[1]:
        segment_length = int.from_bytes(stream[position + 2 : position + 4])
        position += _MARKER_SIZE + segment_length
    return position
