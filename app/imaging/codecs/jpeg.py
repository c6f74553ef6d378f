"""JPEG, by libjpeg-turbo, and JPEG-LS, by CharLS."""

import imagecodecs
import numpy as np

from app.dicom.codestream import Codestream
from app.dicom.layout import Pixels
from app.imaging import frames
from app.imaging.codecs.job import Job
from app.imaging.frames import Frame


def decode(data: bytes, pixels: Pixels, stream: Codestream) -> Frame:
    if stream.samples != 3:
        return Frame(imagecodecs.jpeg8_decode(data), pixels.photometric)
    # Asked for the space that it is told the stream has, libjpeg leaves the samples alone.
    is_ybr = stream.syntax.lossy and (stream.colour or pixels.photometric) != "RGB"
    words = imagecodecs.jpeg8_decode(
        data, colorspace="YCbCr" if is_ybr else "RGB", outcolorspace="RGB"
    )
    return Frame(words, "RGB" if stream.syntax.lossy else pixels.photometric.replace("_422", ""))


def encode_lossy(job: Job) -> bytes:
    subsampling = "422" if job.is_rgb else None
    return bytes(
        imagecodecs.jpeg8_encode(
            job.samples, job.quality, subsampling=subsampling, bitspersample=job.precision
        )
    )


def encode_lossless(job: Job) -> bytes:
    """JPEG has no sign, so negative values go as whole words."""
    width = job.samples.itemsize * 8
    fits_words = job.samples.dtype.kind == "u" and job.precision > max(width - 8, 1)
    space = "RGB" if job.samples.ndim == 3 else None
    data = imagecodecs.jpeg8_encode(
        frames.unsigned(job.samples),
        lossless=True,
        predictor=1,
        bitspersample=job.precision if fits_words else width,
        colorspace=space,
        outcolorspace=space,
    )
    return bytes(data) if job.is_rgb or not space else _without_rgb_marks(bytes(data))


def _without_rgb_marks(data: bytes) -> bytes:
    """Readers believe Adobe's marker, and components named R, G and B, over the DICOM header."""
    frame = data.index(b"\xff\xc3")
    stream = bytearray(data[:2] + data[frame:])
    scan = 2
    while stream[scan + 1] != 0xDA:
        scan += 2 + int.from_bytes(stream[scan + 2 : scan + 4])
    stream[12:19:3] = stream[scan + 5 : scan + 10 : 2] = b"\1\2\3"
    return bytes(stream)


def decode_ls(data: bytes, pixels: Pixels, stream: Codestream) -> Frame:
    return Frame(imagecodecs.jpegls_decode(data), pixels.photometric.replace("_422", ""))


def encode_ls(job: Job) -> bytes:
    """The library codes whole words, whatever the precision."""
    samples, near = job.samples, 0
    if job.quality:
        is_signed, size = samples.dtype.kind == "i", 1 << job.precision
        near = min(max(round(job.tolerance * 1.7), 1), size // 8, 127)
        if is_signed or job.precision < samples.itemsize * 8:  # so that no error wraps around
            low = -size // 2 if is_signed else 0
            samples = np.clip(samples, low + near * is_signed, low + size - 1 - near)
    room = samples.nbytes * 2 + 1024  # noise grows
    data = bytes(imagecodecs.jpegls_encode(frames.unsigned(samples), near, out=room))
    # It opens with a SPIFF header, which PS3.5 8.2.3 has no place for, and then starts again.
    return data[max(data.find(b"\xff\xd8\xff\xf7", 0, 64), 0) :]
