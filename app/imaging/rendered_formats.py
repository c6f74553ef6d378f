"""Encode rendered images in the formats that browsers and office programs read (PS3.18 8.7.4)."""

import io
from collections.abc import Iterable, Iterator
from itertools import repeat

import imagecodecs
import numpy as np
from PIL import GifImagePlugin, Image, ImageOps

from app.errors import Unconvertible

JPEG = "image/jpeg"
PNG = "image/png"
GIF = "image/gif"
JP2 = "image/jp2"
STILL_MEDIA_TYPES = (JPEG, PNG, GIF, JP2)

_MAX_SIDE = 65500
"""The longest side of a JPEG or a GIF, in pixels."""
_DEFAULT_JPEG_QUALITY = 90
_GIF_TICK_MS = 10
_MIN_GIF_DELAY_MS = 20
"""Browsers slow down any animation that is quicker."""
_GIF_TRAILER = b";"


def encode_still(image: Image.Image, media_type: str, quality: int | None) -> bytes:
    """Encode a single image.

    PNG is always lossless. JPEG 2000 is lossless unless a quality below 100 is given.
    """
    if media_type in (JPEG, GIF) and max(image.size) > _MAX_SIDE:
        raise Unconvertible(f"The picture is too large for {media_type}; give a viewport")
    if media_type == JP2:
        return _encode_jp2(image, quality)
    file = io.BytesIO()
    image.save(  # each format ignores the options of the others
        file,
        media_type.removeprefix("image/"),
        quality=quality or _DEFAULT_JPEG_QUALITY,
        subsampling=0,
        compress_level=1,
    )
    return file.getvalue()


def _encode_jp2(image: Image.Image, quality: int | None) -> bytes:
    psnr = None
    if quality and quality < 100:
        psnr = 20 + quality * 3 // 10  # from 20 to 49 decibels
    samples = np.asarray(image)
    return bytes(imagecodecs.jpeg2k_encode(samples, psnr, codecformat="jp2", planar=False))


def fit_to_first(images: Iterable[Image.Image]) -> Iterator[Image.Image]:
    """Yield the images, each scaled and padded to the size of the first."""
    size = None
    for image in images:
        if size is None:
            size = image.size
        yield image if image.size == size else ImageOps.pad(image, size)


def encode_animated_gif(images: Iterable[Image.Image], rate: float) -> Iterator[bytes]:
    """Encode a looping GIF with `rate` frames a second."""
    return encode_timed_gif(zip(fit_to_first(images), repeat(1000 / rate)))


def encode_timed_gif(timed_images: Iterable[tuple[Image.Image, float]]) -> Iterator[bytes]:
    """Encode a looping GIF of images of one size, each with its duration in milliseconds.

    A GIF's delays are coarse, so each makes up for the error so far, and an image whose time has
    passed is left out. It is written a frame at a time, since `Image.save` would hold all frames.
    """
    elapsed_ms = 0.0
    written_ms = 0
    for image, duration in timed_images:
        elapsed_ms += duration
        due_ms = round(elapsed_ms / _GIF_TICK_MS) * _GIF_TICK_MS
        if written_ms and due_ms <= written_ms:
            continue
        indexed = image.convert("P") if image.mode == "L" else image.quantize()
        if not written_ms:
            header_chunks, _ = GifImagePlugin.getheader(indexed.copy(), info={"loop": 0})
            yield from header_chunks
        delay_ms = max(due_ms - written_ms, _MIN_GIF_DELAY_MS)
        written_ms += delay_ms
        yield from GifImagePlugin.getdata(indexed, duration=delay_ms, include_color_table=True)
    yield _GIF_TRAILER
