"""JPEG 2000, by OpenJPEG, and its high-throughput form, by OpenJPH."""

import math

import imagecodecs

from app.dicom.codestream import Codestream
from app.dicom.layout import Pixels
from app.imaging.codecs.job import Job
from app.imaging.frames import Frame

_FIRST_DEPTH = 42
"""Where the SIZ segment gives the first component's sign and precision (ITU T.800 A.5.1)."""


def decode(data: bytes, pixels: Pixels, stream: Codestream) -> Frame:
    return Frame(imagecodecs.jpeg2k_decode(data, planar=False), _photometric(pixels, stream))


def decode_ht(data: bytes, pixels: Pixels, stream: Codestream) -> Frame:
    if stream.syntax.lossy or not data.startswith(b"\xff\x4f"):
        # OpenJPH reads no JP2 boxes, and lets a lossy value that overshoots wrap around.
        return decode(data, pixels, stream)
    return Frame(imagecodecs.htj2k_decode(data, planar=False), _photometric(pixels, stream))


def _photometric(pixels: Pixels, stream: Codestream) -> str:
    """The decoder undoes the component transform."""
    is_rgb = stream.samples == 3 and (stream.colour or pixels.photometric.endswith("CT"))
    return "RGB" if is_rgb else pixels.photometric.replace("_422", "")


def encode(job: Job) -> bytes:
    decibels = job.quality and max(round(20 * math.log10(2**job.precision / job.tolerance)), 1)
    data = imagecodecs.jpeg2k_encode(
        job.samples,
        decibels,
        codecformat="j2k",
        planar=False,
        bitspersample=job.precision,
        reversible=not job.quality,
        mct=job.is_rgb,
    )
    return bytes(data)


def encode_ht(job: Job) -> bytes:
    """In RPCL order with tile-part lengths, which meets all three syntaxes (PS3.5 10.18.1).

    The library takes the precision from the word size. So the samples are put in the form that
    gives the same coefficients at their true precision, and that is then written into the stream.
    """
    samples, is_signed = job.samples, job.samples.dtype.kind == "i"
    if job.quality:
        samples = samples << (samples.itemsize * 8 - job.precision)
    elif not is_signed:
        samples = (samples - (1 << job.precision - 1)).view(f"i{samples.itemsize}")
    halvings = math.ceil(math.log2(max(*samples.shape[:2], 64) / 64))
    data = bytearray(
        imagecodecs.htj2k_encode(
            samples,
            job.quality and min(job.tolerance * math.sqrt(12) / 2**job.precision, 0.5),
            rgb=job.is_rgb,
            planar=False,
            resolutions=max(halvings, 5),
            reversible=not job.quality,
            tlm=True,
            tilepart=imagecodecs.HTJ2K.TILEPART.RESOLUTIONS,
        )
    )
    for component in range(3 if samples.ndim == 3 else 1):
        data[_FIRST_DEPTH + 3 * component] = is_signed << 7 | job.precision - 1
    return bytes(data)
