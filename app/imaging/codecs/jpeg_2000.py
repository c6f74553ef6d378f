"""Decode and encode JPEG 2000 with OpenJPEG, and High-Throughput JPEG 2000 with OpenJPH."""

import math

import imagecodecs

from app.dicom.codestream import Codestream
from app.dicom.layout import Pixels
from app.imaging.codecs.encoding_job import EncodingJob
from app.imaging.frames import Frame

_START_OF_CODESTREAM = b"\xff\x4f"

_FIRST_SSIZ_OFFSET = 42
"""Where the SIZ segment gives the first component's sign and precision (ITU T.800 A.5.1)."""
_SIZ_BYTES_PER_COMPONENT = 3
_SSIZ_SIGNED = 0x80

_THUMBNAIL_SIDE = 64
"""The lowest resolution of a High-Throughput codestream is no larger than this."""
_MIN_DECOMPOSITIONS = 5


def decode(data: bytes, pixels: Pixels, stream: Codestream) -> Frame:
    return Frame(
        imagecodecs.jpeg2k_decode(data, planar=False), _decoded_photometric(pixels, stream)
    )


def decode_ht(data: bytes, pixels: Pixels, stream: Codestream) -> Frame:
    """Decode High-Throughput JPEG 2000."""
    if stream.syntax.lossy or not data.startswith(_START_OF_CODESTREAM):
        # OpenJPH reads no JP2 boxes, and lets a lossy value that overshoots wrap around.
        return decode(data, pixels, stream)
    return Frame(imagecodecs.htj2k_decode(data, planar=False), _decoded_photometric(pixels, stream))


def _decoded_photometric(pixels: Pixels, stream: Codestream) -> str:
    """Return the Photometric Interpretation once the decoder has undone any colour transform."""
    has_colour_transform = stream.colour or pixels.photometric.endswith("CT")  # YBR_RCT, YBR_ICT
    if stream.samples == 3 and has_colour_transform:
        return "RGB"
    return pixels.photometric.replace("_422", "")


def encode(job: EncodingJob) -> bytes:
    """Encode JPEG 2000, reversibly unless the job has a quality."""
    psnr = None
    if job.quality:
        psnr = max(round(20 * math.log10(2**job.precision / job.tolerance)), 1)
    data = imagecodecs.jpeg2k_encode(
        job.samples,
        psnr,
        codecformat="j2k",
        planar=False,
        bitspersample=job.precision,
        reversible=not job.quality,
        mct=job.is_rgb,
    )
    return bytes(data)


def encode_ht(job: EncodingJob) -> bytes:
    """Encode High-Throughput JPEG 2000.

    RPCL order with tile-part lengths meets all three of its transfer syntaxes (PS3.5 10.18.1).

    The library takes the precision from the word size. So the samples are put in the form that
    gives the same coefficients at their true precision, and that is then written into the stream.
    """
    samples = job.samples
    is_signed = samples.dtype.kind == "i"
    quantisation_step = None
    if job.quality:
        samples = samples << (samples.itemsize * 8 - job.precision)
        quantisation_step = min(job.tolerance * math.sqrt(12) / 2**job.precision, 0.5)
    elif not is_signed:
        level_shift = 1 << (job.precision - 1)
        samples = (samples - level_shift).view(f"i{samples.itemsize}")
    longest_side = max(*samples.shape[:2], _THUMBNAIL_SIDE)
    decompositions = math.ceil(math.log2(longest_side / _THUMBNAIL_SIDE))
    data = imagecodecs.htj2k_encode(
        samples,
        quantisation_step,
        rgb=job.is_rgb,
        planar=False,
        resolutions=max(decompositions, _MIN_DECOMPOSITIONS),
        reversible=not job.quality,
        tlm=True,
        tilepart=imagecodecs.HTJ2K.TILEPART.RESOLUTIONS,
    )
    stream = bytearray(data)
    component_count = 3 if samples.ndim == 3 else 1
    _write_precision(stream, component_count, job.precision, is_signed)
    return bytes(stream)


def _write_precision(
    stream: bytearray, component_count: int, precision: int, is_signed: bool
) -> None:
    """Set the sign and the precision of every component in the SIZ segment."""
    ssiz = precision - 1
    if is_signed:
        ssiz |= _SSIZ_SIGNED
    for component in range(component_count):
        stream[_FIRST_SSIZ_OFFSET + _SIZ_BYTES_PER_COMPONENT * component] = ssiz
