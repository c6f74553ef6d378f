"""Video, by FFmpeg's libraries. They come with the `video` extra."""

import importlib.util
from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction
from functools import cache
from itertools import chain, islice
from typing import Any, BinaryIO

import numpy as np
from PIL import Image

from app.dicom.layout import Pixels
from app.errors import Unconvertible
from app.imaging.frames import Frame

MP4, MPEG = "video/mp4", "video/mpeg"
MPEG_RATE = 25

# FFmpeg also opens playlists, which would let a stored object name files and addresses to read.
_READING = {"format_whitelist": "mov,mpeg,mpegts,mpegvideo,h264,hevc", "protocol_whitelist": "none"}


@cache
def is_available() -> bool:
    return importlib.util.find_spec("av") is not None


def require_library() -> Any:
    if not is_available():
        raise Unconvertible("Video needs an extra: pip install 'filmroom[video]'")
    return importlib.import_module("av")


def decode(stream: BinaryIO, pixels: Pixels, indices: Sequence[int]) -> Iterator[Frame]:
    """A video can only be decoded from its start, so frames in rising order come quickest."""
    pictures, position = _pictures(stream, pixels), 0
    for index in indices:
        if index < position:
            pictures, position = _pictures(stream, pixels), 0
        picture, position = next(islice(pictures, index - position, None), None), index + 1
        if picture is None:
            raise Unconvertible(f"The video ends before frame {index + 1}")
        is_colour = pixels.samples == 3
        words = picture.to_ndarray(format="rgb24" if is_colour else "gray")
        if pixels.bits_allocated > 8:
            words = words.astype("<u2") << max(pixels.bits_stored - 8, 0)
        yield Frame(words, "RGB" if is_colour else pixels.photometric, lossy=True)


def _pictures(stream: BinaryIO, pixels: Pixels) -> Iterator[Any]:
    av = require_library()
    stream.seek(0)
    try:
        with av.open(stream, "r", container_options=_READING) as container:
            track = container.streams.video[0]
            # An encoder may have made odd sizes even.
            track.codec_context.options = {
                "max_pixels": str((pixels.rows + 64) * (pixels.columns + 64))
            }
            for picture in container.decode(track):
                if (picture.height, picture.width) != (pixels.rows, pixels.columns):
                    raise Unconvertible("The video's size is not the one in the header")
                yield picture
    except (av.FFmpegError, IndexError) as error:
        raise Unconvertible("The video cannot be decoded") from error


def encode(
    images: Iterable[Image.Image], media_type: str, rate: float, quality: int, into: BinaryIO
) -> None:
    """H.264 in MP4, or MPEG-2. That has a fixed rate, so it repeats the images of a slower one."""
    av = require_library()
    rest = iter(images)
    first = next(rest)
    width, height = first.size
    if media_type == MP4:
        width, height, repeats = width + width % 2, height + height % 2, 1
        muxer, codec, options = (
            "mp4",
            "libx264",
            {"crf": str(48 - quality // 3), "preset": "veryfast"},
        )
    else:
        repeats, rate = max(round(MPEG_RATE / rate), 1), MPEG_RATE
        step = str(max((100 - quality) * 3 // 10, 1))
        muxer, codec, options = "vob", "mpeg2video", {"qmin": step, "qmax": step}
    try:
        with av.open(into, "w", format=muxer) as container:
            track = container.add_stream(codec, Fraction(rate).limit_denominator(1001), options)
            track.width, track.height, track.pix_fmt = width, height, "yuv420p"
            for image in chain([first], rest):
                samples = np.asarray(image.convert("RGB").crop((0, 0, width, height)))
                for _ in range(repeats):
                    container.mux(track.encode(av.VideoFrame.from_ndarray(samples, "rgb24")))
            container.mux(track.encode(None))
    except av.FFmpegError as error:
        raise Unconvertible(f"The frames cannot be encoded as {media_type}: {error}") from error
