"""Pictures in the formats that browsers and office programs read (PS3.18 8.7.4)."""

import io
from collections.abc import Iterable, Iterator

import imagecodecs
import numpy as np
from PIL import GifImagePlugin, Image, ImageOps

from app.errors import Unconvertible

JPEG, PNG, GIF, JP2 = "image/jpeg", "image/png", "image/gif", "image/jp2"
STILLS = (JPEG, PNG, GIF, JP2)

_LARGEST_SIDE = 65500


def still(image: Image.Image, media_type: str, quality: int | None) -> bytes:
    """PNG never loses anything, and JPEG 2000 only if a quality below 100 is named."""
    if media_type in (JPEG, GIF) and max(image.size) > _LARGEST_SIDE:
        raise Unconvertible(f"The picture is too large for {media_type}; give a viewport")
    if media_type == JP2:
        decibels = 20 + quality * 3 // 10 if quality and quality < 100 else None
        samples = np.asarray(image)
        return bytes(imagecodecs.jpeg2k_encode(samples, decibels, codecformat="jp2", planar=False))
    file = io.BytesIO()
    options = {"quality": quality or 90, "subsampling": 0, "compress_level": 1}
    image.save(file, media_type.removeprefix("image/"), **options)
    return file.getvalue()


def of_one_size(images: Iterable[Image.Image]) -> Iterator[Image.Image]:
    """Each image fitted into the size of the first."""
    size = None
    for image in images:
        size = size or image.size
        yield image if image.size == size else ImageOps.pad(image, size)


def animation(images: Iterable[Image.Image], rate: float) -> Iterator[bytes]:
    """A looping GIF, written a frame at a time, where `Image.save` would hold them all."""
    delay = max(round(1000 / rate), 20)  # browsers slow down anything quicker
    for number, image in enumerate(of_one_size(images)):
        indexed = image.convert("P") if image.mode == "L" else image.quantize()
        if number == 0:
            yield from GifImagePlugin.getheader(indexed.copy(), info={"loop": 0})[0]
        yield from GifImagePlugin.getdata(indexed, duration=delay, include_color_table=True)
    yield b";"
