"""Decode and encode video with FFmpeg's libraries, which come with the `video` extra."""

import importlib.util
from collections.abc import Collection, Iterable, Iterator, Sequence
from fractions import Fraction
from functools import cache
from itertools import chain, islice
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from PIL import Image

from app.dicom import cine
from app.dicom.layout import Pixels
from app.errors import Unconvertible
from app.imaging.frames import Frame

MP4 = "video/mp4"
MPEG = "video/mpeg"
MPEG_RATE = 25
"""The frames per second of MPEG-2 whose cine does not give its pace."""

_USUAL_RATES = (25, 30, 50, 60)
# MPEG-2 has codes for these too, most of them through its frame rate extension.
_OTHER_MPEG_2_RATES = (10, 12, 15, 16, 18, 20, 24, 32, 36, 40, 45, 48)
_MAX_H264_RATE = 120

# FFmpeg also opens playlists, which would let a stored object name files and addresses to read.
_SAFE_INPUT_OPTIONS = {
    "format_whitelist": "mov,mpeg,mpegts,mpegvideo,h264,hevc",
    "protocol_whitelist": "none",
}
_SIZE_ALLOWANCE = 64
"""How many rows and columns an encoder may have added, as when it makes odd sizes even."""


class Mpeg2Level(NamedTuple):
    """A level of MPEG-2's Main Profile, and its limits (ITU-T H.262 8.2)."""

    code: int
    bit_rate: int
    buffer_bits: int


class _Encoding(NamedTuple):
    """What FFmpeg is told in order to write one kind of video."""

    muxer: str
    codec: str
    options: dict[str, str]
    size_multiple: int = 1
    """The number of which the width and the height have to be multiples."""


@cache
def is_available() -> bool:
    """Tell whether the `video` extra is installed."""
    return importlib.util.find_spec("av") is not None


def require_library() -> Any:
    """Return the PyAV module, or refuse if it is not installed."""
    if not is_available():
        raise Unconvertible("Video needs an extra: pip install 'filmroom[video]'")
    return importlib.import_module("av")


def decode(stream: BinaryIO, pixels: Pixels, indices: Sequence[int]) -> Iterator[Frame]:
    """Yield the frames with these indices.

    A video can only be decoded from its start, so frames in rising order come quickest.
    """
    pictures = _decode_from_start(stream, pixels)
    next_index = 0
    for index in indices:
        if index < next_index:
            pictures = _decode_from_start(stream, pixels)
            next_index = 0
        to_skip = index - next_index
        picture = next(islice(pictures, to_skip, None), None)
        if picture is None:
            raise Unconvertible(f"The video ends before frame {index + 1}")
        next_index = index + 1
        yield _to_frame(picture, pixels)


def _decode_from_start(stream: BinaryIO, pixels: Pixels) -> Iterator[Any]:
    """Yield all of the video's pictures, as PyAV gives them."""
    av = require_library()
    stream.seek(0)
    max_pixels = (pixels.rows + _SIZE_ALLOWANCE) * (pixels.columns + _SIZE_ALLOWANCE)
    try:
        with av.open(stream, "r", container_options=_SAFE_INPUT_OPTIONS) as container:
            track = container.streams.video[0]
            track.codec_context.options = {"max_pixels": str(max_pixels)}
            for picture in container.decode(track):
                if (picture.height, picture.width) != (pixels.rows, pixels.columns):
                    raise Unconvertible("The video's size is not the one in the header")
                yield picture
    except (av.FFmpegError, IndexError) as error:
        raise Unconvertible("The video cannot be decoded") from error


def _to_frame(picture: Any, pixels: Pixels) -> Frame:
    is_colour = pixels.samples == 3
    words = picture.to_ndarray(format="rgb24" if is_colour else "gray")
    if pixels.bits_allocated > 8:  # the picture comes in 8 bits, whatever the header says
        words = words.astype("<u2") << max(pixels.bits_stored - 8, 0)
    return Frame(words, "RGB" if is_colour else pixels.photometric, lossy=True)


def encode(
    images: Iterable[Image.Image], media_type: str, rate: float, quality: int, into: BinaryIO
) -> None:
    """Write the images to a file as H.264 in MP4, or as MPEG-2, with `rate` images a second."""
    duration = 1000 / rate
    encode_timed(((image, duration) for image in images), [duration], media_type, quality, into)


def encode_timed(
    timed_images: Iterable[tuple[Image.Image, float]],
    durations: Collection[float],
    media_type: str,
    quality: int,
    into: BinaryIO,
) -> None:
    """Write images, each with its milliseconds, to a file as H.264 in MP4, or as MPEG-2.

    `durations` are those that occur. Where the format has no frame rate to match them, images are
    repeated or left out.
    """
    rate = _frame_rate_for(durations, media_type)
    encoding = _h264_encoding(quality) if media_type == MP4 else _mpeg_2_encoding(quality)
    _write(cine.at_constant_rate(timed_images, rate), encoding, rate, into)


def encode_at_level(
    images: Iterable[Image.Image], level: Mpeg2Level, rate: int, quality: int, into: BinaryIO
) -> None:
    """Write images to a file as MPEG-2, of a lower quality where the level's bit rate demands."""
    encoding = _mpeg_2_encoding(quality)
    limits = {
        "profile": 4,  # Main
        "level": level.code,
        "b": level.bit_rate,
        "maxrate": level.bit_rate,
        "bufsize": level.buffer_bits,
        "qmax": 31,
    }
    options = encoding.options | {name: str(value) for name, value in limits.items()}
    _write(images, encoding._replace(options=options), rate, into)


def _frame_rate_for(durations: Collection[float], media_type: str) -> float:
    """Return the frames' own rate if they have one that the format allows, or else a usual one."""
    if min(durations) == max(durations):
        own_rate = 1000 / min(durations)
        if media_type == MP4 and own_rate <= _MAX_H264_RATE:
            return own_rate
        if round(own_rate, 2) in _OTHER_MPEG_2_RATES:
            return round(own_rate)
    return cine.choose_rate(durations, _USUAL_RATES)


def _write(images: Iterable[Image.Image], encoding: _Encoding, rate: float, into: BinaryIO) -> None:
    """Write each image as one frame of a video."""
    av = require_library()
    remaining = iter(images)
    first = next(remaining)
    width, height = (side + -side % encoding.size_multiple for side in first.size)
    try:
        with av.open(into, "w", format=encoding.muxer) as container:
            frame_rate = Fraction(rate).limit_denominator(1001)
            track = container.add_stream(encoding.codec, frame_rate, encoding.options)
            track.width = width
            track.height = height
            track.pix_fmt = "yuv420p"
            for image in chain([first], remaining):
                samples = np.asarray(image.convert("RGB").crop((0, 0, width, height)))
                container.mux(track.encode(av.VideoFrame.from_ndarray(samples, "rgb24")))
            container.mux(track.encode(None))  # flushes the encoder
    except av.FFmpegError as error:
        raise Unconvertible(f"The frames cannot be encoded by {encoding.codec}: {error}") from error


def _h264_encoding(quality: int) -> _Encoding:
    constant_rate_factor = 48 - quality // 3
    options = {"crf": str(constant_rate_factor), "preset": "veryfast"}
    return _Encoding(muxer="mp4", codec="libx264", options=options, size_multiple=2)


def _mpeg_2_encoding(quality: int) -> _Encoding:
    quantiser = str(max((100 - quality) * 3 // 10, 1))
    options = {"qmin": quantiser, "qmax": quantiser}
    return _Encoding(muxer="vob", codec="mpeg2video", options=options)
