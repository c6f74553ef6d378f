"""Decode and encode video with FFmpeg's libraries, which come with the `video` extra."""

import importlib.util
from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction
from functools import cache
from itertools import chain, islice
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from PIL import Image

from app.dicom.layout import Pixels
from app.errors import Unconvertible
from app.imaging.frames import Frame

MP4 = "video/mp4"
MPEG = "video/mpeg"
MPEG_RATE = 25
"""The frames per second of the MPEG-2 that is written."""

# FFmpeg also opens playlists, which would let a stored object name files and addresses to read.
_SAFE_INPUT_OPTIONS = {
    "format_whitelist": "mov,mpeg,mpegts,mpegvideo,h264,hevc",
    "protocol_whitelist": "none",
}
_SIZE_ALLOWANCE = 64
"""How many rows and columns an encoder may have added, as when it makes odd sizes even."""


class _Encoding(NamedTuple):
    """What FFmpeg is told in order to write one kind of video."""

    muxer: str
    codec: str
    options: dict[str, str]
    width: int
    height: int
    rate: float
    repeats: int
    """How many times each image is written."""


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
    av = require_library()
    remaining = iter(images)
    first = next(remaining)
    if media_type == MP4:
        encoding = _h264_encoding(first, rate, quality)
    else:
        encoding = _mpeg_2_encoding(first, rate, quality)
    try:
        with av.open(into, "w", format=encoding.muxer) as container:
            frame_rate = Fraction(encoding.rate).limit_denominator(1001)
            track = container.add_stream(encoding.codec, frame_rate, encoding.options)
            track.width = encoding.width
            track.height = encoding.height
            track.pix_fmt = "yuv420p"
            for image in chain([first], remaining):
                padded = image.convert("RGB").crop((0, 0, encoding.width, encoding.height))
                samples = np.asarray(padded)
                for _ in range(encoding.repeats):
                    container.mux(track.encode(av.VideoFrame.from_ndarray(samples, "rgb24")))
            container.mux(track.encode(None))  # flushes the encoder
    except av.FFmpegError as error:
        raise Unconvertible(f"The frames cannot be encoded as {media_type}: {error}") from error


def _h264_encoding(first: Image.Image, rate: float, quality: int) -> _Encoding:
    """Choose the settings for H.264, which needs an even width and height."""
    constant_rate_factor = 48 - quality // 3
    return _Encoding(
        muxer="mp4",
        codec="libx264",
        options={"crf": str(constant_rate_factor), "preset": "veryfast"},
        width=first.width + first.width % 2,
        height=first.height + first.height % 2,
        rate=rate,
        repeats=1,
    )


def _mpeg_2_encoding(first: Image.Image, rate: float, quality: int) -> _Encoding:
    """Choose the settings for MPEG-2. Its rate is fixed, so a slower cine repeats its images."""
    quantiser = str(max((100 - quality) * 3 // 10, 1))
    return _Encoding(
        muxer="vob",
        codec="mpeg2video",
        options={"qmin": quantiser, "qmax": quantiser},
        width=first.width,
        height=first.height,
        rate=MPEG_RATE,
        repeats=max(round(MPEG_RATE / rate), 1),
    )
