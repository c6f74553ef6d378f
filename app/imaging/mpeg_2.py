"""Turn a cine into MPEG-2 that plays at its true speed (PS3.5 8.2.5 and 8.2.6).

DICOM allows few frame rates and sizes, and only 8 bits. So frames are repeated or left out, scaled
or padded, and windowed, as far as each is needed.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import BinaryIO

import numpy as np
import orjson
from PIL import Image

from app.dicom import cine, dataset, json_model, mpeg_2_header, part10, tags, transfer_syntaxes
from app.dicom.charsets import Charset
from app.dicom.cine import Timing
from app.dicom.dataset import DataSet
from app.dicom.header import Header
from app.dicom.layout import Pixels
from app.dicom.mpeg_2_header import EncodedCine
from app.dicom.resized_header import Size
from app.dicom.transfer_syntaxes import TransferSyntax
from app.errors import Unconvertible
from app.imaging import colour, frames, greyscale, rendering, resizing, video
from app.imaging.decoding import FrameStack
from app.imaging.greyscale import Window
from app.imaging.video import Mpeg2Level

MAIN_LEVEL = transfer_syntaxes.by_uid("1.2.840.10008.1.2.4.100")
HIGH_LEVEL = transfer_syntaxes.by_uid("1.2.840.10008.1.2.4.101")


@dataclass(frozen=True)
class _Format:
    """A size of frame that a transfer syntax allows, and its frame rates."""

    size: Size
    rates: tuple[int, ...]


# The smaller first. At Main Level a size is a maximum, and at High Level it is exact.
_FORMATS = {
    MAIN_LEVEL: (_Format(Size(480, 720), (25, 30)), _Format(Size(576, 720), (25,))),
    HIGH_LEVEL: (_Format(Size(720, 1280), (25, 30, 50, 60)), _Format(Size(1080, 1920), (25, 30))),
}
_LEVELS = {
    MAIN_LEVEL: Mpeg2Level(code=8, bit_rate=15_000_000, buffer_bits=1_835_008),
    HIGH_LEVEL: Mpeg2Level(code=4, bit_rate=80_000_000, buffer_bits=9_781_248),
}
SYNTAXES = tuple(_FORMATS)

# Classes whose frames are slices, tiles or measurements, and whose IODs rule out such pixels.
_NEVER_CINES = {
    f"1.2.840.10008.5.1.4.1.1.{suffix}"
    for suffix in (
        *("2.1", "2.2", "128.1", "130"),  # enhanced CT and PET
        *("13.1.1", "13.1.2", "13.1.3"),  # X-ray 3D and breast tomosynthesis
        *("30", "66.4", "77.1.6", "481.2"),  # parametric map, segmentation, slide and RT dose
    )
}
_FRAMES_TO_ESTIMATE_FROM = 5


def check_encodable(pixels: Pixels, syntax: TransferSyntax, as_one_value: bool) -> None:
    """Refuse frames that cannot become a video."""
    video.require_library()
    if not as_one_value or pixels.frames < 2:
        raise Unconvertible(f"{syntax.name} holds only whole cines")
    if pixels.tag != tags.PIXEL_DATA or pixels.bits_allocated == 1 or pixels.samples not in (1, 3):
        raise Unconvertible(f"{syntax.name} holds only grey or colour pictures")


def check_sop_class(sop_class: str, syntax: TransferSyntax) -> None:
    """Refuse a kind of object whose frames are no cine."""
    if sop_class in _NEVER_CINES:
        raise Unconvertible(f"{syntax.name} cannot hold a volume, a slide or a map")


def convert(
    data_set: DataSet, stack: FrameStack, syntax: TransferSyntax, quality: int, into: BinaryIO
) -> DataSet:
    """Write the stream to a file, and return the data set as it has to be beside that stream."""
    encoded = encode(_as_header(data_set, stack), stack, syntax, quality, into)
    return mpeg_2_header.describe(data_set, stack.pixels, encoded)


def encode(
    header: Header, stack: FrameStack, syntax: TransferSyntax, quality: int, into: BinaryIO
) -> EncodedCine:
    """Write a cine to a file as an MPEG-2 stream, and tell what became of its frames."""
    pixels = stack.pixels
    video_format, picture_size = _choose_format(_size_in_square_pixels(header, pixels), syntax)
    frame_size = video_format.size if syntax == HIGH_LEVEL else picture_size
    timing = cine.true_timing(header) or Timing.at_rate(video.MPEG_RATE)
    rate = cine.choose_rate(set(timing.durations), video_format.rates)
    has_grey_values = pixels.samples == 1 and not pixels.photometric.startswith("PALETTE")
    is_grey = has_grey_values and syntax == MAIN_LEVEL  # High Level is always labelled as colour
    is_windowed = has_grey_values and not (is_grey and _can_keep_values(pixels))
    source_indices = []

    def timed_pictures() -> Iterator[tuple[tuple[int, Image.Image], float]]:
        for index, picture in enumerate(_pictures(header, stack, is_windowed)):
            scaled = picture.resize(picture_size[::-1], Image.Resampling.BICUBIC)
            # Padding at the right and the bottom leaves every position in the picture true.
            padded = scaled.crop((0, 0, frame_size.columns, frame_size.rows))
            yield (index, padded), timing.duration_of(index)

    def video_frames() -> Iterator[Image.Image]:
        for index, picture in cine.at_constant_rate(timed_pictures(), rate):
            source_indices.append(index)
            yield picture

    video.encode_at_level(video_frames(), _LEVELS[syntax], rate, quality, into)
    return EncodedCine(source_indices, rate, picture_size, frame_size, is_grey, is_windowed)


def _size_in_square_pixels(header: Header, pixels: Pixels) -> Size:
    aspect = rendering.pixel_aspect_ratio(header, 0)
    return Size(round(pixels.rows * max(aspect, 1)), round(pixels.columns * max(1 / aspect, 1)))


def _choose_format(size: Size, syntax: TransferSyntax) -> tuple[_Format, Size]:
    """Return the smallest format that holds a frame, and the frame's size, shrunk if need be."""
    formats = _FORMATS[syntax]
    largest = formats[-1].size
    if size.rows > largest.rows or size.columns > largest.columns:
        size = resizing.fit(size, *largest)
    fitting = (
        each
        for each in formats
        if size.rows <= each.size.rows and size.columns <= each.size.columns
    )
    return next(fitting), size


def _can_keep_values(pixels: Pixels) -> bool:
    """Tell whether grey values can go into the stream as stored, so that the header's LUTs hold."""
    return (
        pixels.bits_allocated == pixels.bits_stored == 8
        and not pixels.signed
        and pixels.photometric == "MONOCHROME2"
    )


def _pictures(header: Header, stack: FrameStack, is_windowed: bool) -> Iterator[Image.Image]:
    """Yield each frame in 8 bits, without its overlays."""
    pixels = stack.pixels
    estimated_window = None
    for index, frame in enumerate(stack.frames()):
        if is_windowed:
            pipeline = greyscale.read_pipeline(header, pixels, index)
            if pipeline.voi is None:
                estimated_window = estimated_window or _estimate_window(header, stack)
                pipeline = replace(pipeline, voi=estimated_window)
            yield Image.fromarray(greyscale.apply_pipeline(frame.words, pixels, pipeline))
            continue
        values = frames.stored_values(frame.words, pixels)
        if pixels.samples == 1 and pixels.photometric.startswith("PALETTE"):
            yield colour.apply_palette(values, header, pixels)
        else:
            yield colour.to_rgb(values, frame.photometric, pixels.bits_stored)


def _estimate_window(header: Header, stack: FrameStack) -> Window:
    """Estimate one window from frames all along a cine, as the first may precede the contrast."""
    pixels = stack.pixels
    spread = np.linspace(0, pixels.frames - 1, _FRAMES_TO_ESTIMATE_FROM)
    indices = sorted({round(position) for position in spread})
    words = np.concatenate([frame.words for frame in stack.frames(indices)])
    pipeline = greyscale.read_pipeline(header, pixels, 0)
    return greyscale.estimate_window(words, header, pixels, pipeline)


def _as_header(data_set: DataSet, stack: FrameStack) -> Header:
    """Return a data set as a header, of which only numbers, codes and tables are to be read."""
    bulk_by_path = dict(dataset.bulk_values(data_set))

    def read_bulk(path: str) -> bytes:
        value = bulk_by_path[path]
        limit = stack.limits.frame_size
        if value.length > limit:
            raise Unconvertible(f"A table passes limits.frame_size = {limit}")
        with stack.open() as file:
            return b"".join(part10.read_bulk(file, value))

    return Header(orjson.loads(json_model.encode(data_set, Charset(None, "latin-1"))), read_bulk)
