"""Turn a JPEG, PNG or GIF file into Pixel Data and its attributes (PS3.18 10.5.2). Call `read`.

No loss is added. An upright baseline JPEG keeps its compressed data, and anything else is decoded.
Either way, what a camera notes beside the pixels, such as its position, is left behind.
"""

import io
import re
import struct
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import imagecodecs
import numpy as np
from numpy.typing import NDArray
from PIL import ExifTags, Image, ImageSequence
from PIL.GifImagePlugin import GifImageFile
from PIL.JpegImagePlugin import JpegImageFile
from PIL.PngImagePlugin import PngImageFile

from app.config import Limits
from app.dicom import codestream, transfer_syntaxes
from app.dicom.transfer_syntaxes import TransferSyntax
from app.errors import LimitExceeded, Unreadable

JPEG = "image/jpeg"
PNG = "image/png"
GIF = "image/gif"

# These are used, and not `Image.open`, so that the archive's limit on size is the one that counts.
_READERS: dict[str, Callable[[io.BytesIO], Image.Image]] = {
    JPEG: JpegImageFile,
    PNG: PngImageFile,
    GIF: GifImageFile,
}
_DECODING_ERRORS = (
    OSError,
    SyntaxError,
    ValueError,
    EOFError,
    IndexError,
    struct.error,
    Image.DecompressionBombError,
    imagecodecs.PngError,
)
_MAX_SIDE = 0xFFFF  # Rows and Columns have 16 bits
_PNG_BIT_DEPTH_AT = 24

# For each EXIF Orientation: whether to mirror left and right, then the quarter turns to the left.
_TURNS = {
    2: (True, 0),
    3: (False, 2),
    4: (True, 2),
    5: (True, 1),
    6: (False, 3),
    7: (True, 3),
    8: (False, 1),
}

# A JPEG marker, but not an escaped FF, a restart marker or fill (ITU T.81 B.1.1).
_MARKER = re.compile(rb"\xff[^\x00\x01\xd0-\xd7\xff]")
_START_OF_SCAN = 0xDA
_END_OF_IMAGE = 0xD9
_ANNOTATION_MARKERS = frozenset({*range(0xE0, 0xF0), 0xFE})  # APP0 to APP15, and comments
_COLOUR_SEGMENTS = (b"JFIF\0", b"ICC_PROFILE\0", b"Adobe")


@dataclass(frozen=True)
class Photograph:
    """A picture as DICOM holds it."""

    syntax: TransferSyntax
    pixel_data: bytes
    """One JPEG codestream, or the samples of every frame."""
    frame_count: int
    description: dict[str, object]
    """The attributes that describe the pixels, by keyword."""
    icc_profile: bytes | None
    taken_at: datetime | None


def read(data: bytes, media_type: str, limits: Limits) -> Photograph:
    """Read a whole file. Raises `Unreadable` if it is cut short or cannot be decoded."""
    name = media_type.removeprefix("image/").upper()
    try:
        with _READERS[media_type](io.BytesIO(data)) as image:
            _check_size(image, 1, limits)
            if media_type == JPEG:
                return _read_jpeg(image, data)
            if media_type == PNG:
                PngImageFile(io.BytesIO(data)).verify()  # decoding does not check every checksum
            return _read_lossless(image, data, limits)
    except _DECODING_ERRORS as error:
        raise Unreadable(f"The {name} file is cut short, or cannot be decoded") from error


def _check_size(image: Image.Image, frame_count: int, limits: Limits) -> None:
    if max(image.size) > _MAX_SIDE:
        raise Unreadable(f"DICOM holds no picture of more than {_MAX_SIDE} rows or columns")
    bytes_per_pixel = 4  # as Pillow holds colour
    if image.width * image.height * bytes_per_pixel * frame_count > limits.frame_size:
        raise LimitExceeded("The decoded picture", "frame_size", limits.frame_size)


def _read_jpeg(image: Image.Image, data: bytes) -> Photograph:
    bare_stream = b"".join(_segments_to_keep(data))
    stream = codestream.describe(bare_stream)
    loss = {"LossyImageCompression": "01", "LossyImageCompressionMethod": "ISO_10918_1"}
    is_kept = (
        stream is not None
        and stream.syntax == transfer_syntaxes.JPEG_BASELINE
        and image.mode in ("L", "RGB")
        and stream.colour != "RGB"  # which the IODs for photographs do not allow in JPEG
        and _orientation_of(image) not in _TURNS
    )
    if not is_kept:
        is_lossless = stream is not None and not stream.syntax.lossy
        return _from_frames(image, [_samples_of(image)], {} if is_lossless else loss)
    samples = len(image.mode)
    description = _describe(image.height, image.width, samples, 8, "YBR_FULL_422") | loss
    image.draft(None, (1, 1))  # the smallest scale shows as well whether it can be decoded
    image.load()
    return Photograph(
        transfer_syntaxes.JPEG_BASELINE,
        bare_stream,
        frame_count=1,
        description=description,
        icc_profile=_rgb_profile(image) if samples == 3 else None,
        taken_at=_time_taken(image),
    )


def _segments_to_keep(data: bytes) -> Iterator[bytes]:
    """Yield a JPEG without EXIF, XMP, comments and the like, or what a phone puts after its end."""
    position = 2
    yield data[:position]
    is_in_scan = False
    while marker := _MARKER.search(data, position):
        start, code = marker.start(), marker[0][1]
        if is_in_scan:
            yield data[position:start]
        if code == _END_OF_IMAGE:
            yield marker[0]
            return
        (length,) = struct.unpack_from(">H", data, start + 2)
        position = start + 2 + length
        if code not in _ANNOTATION_MARKERS or data.startswith(_COLOUR_SEGMENTS, start + 4):
            yield data[start:position]
        is_in_scan = code == _START_OF_SCAN
    raise EOFError


def _read_lossless(image: Image.Image, data: bytes, limits: Limits) -> Photograph:
    if image.format == "PNG" and data[_PNG_BIT_DEPTH_AT] == 16:
        # Pillow would cut colour down to 8 bits.
        return _from_frames(image, [_on_white(imagecodecs.png_decode(data))], {})
    frames = []
    for count, frame in enumerate(ImageSequence.Iterator(image), 1):
        _check_size(frame, count, limits)
        frames.append(_samples_of(frame))
    if len({frame.shape for frame in frames}) > 1:
        raise Unreadable("The frames of the animation differ in size or in colour")
    return _from_frames(image, frames, {})


def _samples_of(image: Image.Image) -> NDArray[Any]:
    """Return a picture's grey or RGB samples of 8 bits."""
    is_grey = image.mode in ("1", "L", "LA") and image.format != "GIF"
    mode = "L" if is_grey else "RGB"
    if image.has_transparency_data:
        return _on_white(np.asarray(image.convert(f"{mode}A")))
    return np.asarray(image.convert(mode))


def _on_white(samples: NDArray[Any]) -> NDArray[Any]:
    """Lay a picture with an alpha channel on white. Without it, black ink could be on black."""
    if samples.ndim == 2 or samples.shape[2] == 3:
        return samples
    white = np.iinfo(samples.dtype).max
    blended = np.empty_like(samples[..., :-1])
    for row, pixels in enumerate(samples):  # by rows, so that the wider numbers take little memory
        colour, alpha = pixels[:, :-1].astype(np.uint32), pixels[:, -1:].astype(np.uint32)
        blended[row] = (colour * alpha + white * (white - alpha) + white // 2) // white
    return blended[..., 0] if blended.shape[2] == 1 else blended


def _from_frames(
    image: Image.Image, frames: list[NDArray[Any]], loss: dict[str, str]
) -> Photograph:
    """Make an uncompressed photograph of decoded frames, turned as the camera was held."""
    is_mirrored, turns = _TURNS.get(_orientation_of(image), (False, 0))
    frames = [np.rot90(np.fliplr(frame) if is_mirrored else frame, turns) for frame in frames]
    first = frames[0]
    samples = 1 if first.ndim == 2 else 3
    description = _describe(first.shape[0], first.shape[1], samples, first.itemsize * 8, "RGB")
    return Photograph(
        transfer_syntaxes.EXPLICIT,
        b"".join(frame.astype(f"<u{frame.itemsize}", copy=False).tobytes() for frame in frames),
        frame_count=len(frames),
        description=description | loss,
        icc_profile=_rgb_profile(image) if samples == 3 else None,
        taken_at=_time_taken(image),
    )


def _describe(rows: int, columns: int, samples: int, bits: int, colour: str) -> dict[str, object]:
    description: dict[str, object] = {
        "SamplesPerPixel": samples,
        "PhotometricInterpretation": "MONOCHROME2" if samples == 1 else colour,
        "Rows": rows,
        "Columns": columns,
        "BitsAllocated": bits,
        "BitsStored": bits,
        "HighBit": bits - 1,
        "PixelRepresentation": 0,
    }
    if samples > 1:
        description["PlanarConfiguration"] = 0
    return description


def _rgb_profile(image: Image.Image) -> bytes | None:
    profile: bytes = image.info.get("icc_profile") or b""
    colour_space = profile[16:20]
    return profile if colour_space == b"RGB " else None


def _orientation_of(image: Image.Image) -> int:
    with suppress(*_DECODING_ERRORS, TypeError):  # bad EXIF costs only itself
        return int(image.getexif().get(ExifTags.Base.Orientation, 1))
    return 1


def _time_taken(image: Image.Image) -> datetime | None:
    with suppress(*_DECODING_ERRORS, TypeError, KeyError):
        text = image.getexif().get_ifd(ExifTags.IFD.Exif)[ExifTags.Base.DateTimeOriginal]
        return datetime.strptime(text, "%Y:%m:%d %H:%M:%S")
    return None
