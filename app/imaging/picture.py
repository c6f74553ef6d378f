"""From a frame to a picture for people. `Painter.paint` runs the whole pipeline."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from PIL import Image

from app.dicom.header import Header
from app.dicom.layout import Pixels
from app.errors import BadRequest
from app.imaging import colour, frames, grey, lettering, overlays
from app.imaging.frames import Frame
from app.imaging.grey import Window

LARGEST_SIDE = 8192
"""Of a picture that is scaled up."""

_SPACINGS = ("PixelSpacing", "ImagerPixelSpacing", "NominalScannedPixelSpacing")
_MOST_ELONGATED = 16


@dataclass(frozen=True)
class Region:
    """A part of a frame. A negative size flips it, and None runs to the edge."""

    left: float = 0
    top: float = 0
    width: float | None = None
    height: float | None = None
    relative: bool = False
    """The numbers are fractions of the frame, not pixels."""


@dataclass(frozen=True)
class View:
    width: int | None = None
    height: int | None = None
    """The picture is scaled to fit these, and keeps its shape."""
    region: Region | None = None
    window: Window | None = None
    annotations: frozenset[str] = frozenset()


class Painter:
    """Paints one instance's frames. It keeps an automatic window, so a cine does not flicker."""

    def __init__(
        self,
        header: Header,
        pixels: Pixels,
        view: View,
        remember: Callable[[int, Callable[[], Window]], Window] = lambda _, find: find(),
    ) -> None:
        """`remember` may keep the automatic window of the frame with that index."""
        self._header = header
        self._pixels = pixels
        self._view = view
        self._remember = remember
        self._automatic: Window | None = None

    def paint(self, frame: Frame, index: int) -> Image.Image:
        header, pixels, window = self._header, self._pixels, None
        if pixels.samples > 1:
            values = frames.values(frame.words, pixels)
            image = colour.to_rgb(values, frame.photometric, pixels.bits_stored)
        elif frame.photometric.startswith("PALETTE"):
            image = colour.through_palette(frames.values(frame.words, pixels), header, pixels)
        else:
            tone = self.tone(frame, index)
            image = Image.fromarray(grey.to_grey(frame.words, pixels, tone))
            window = tone.voi if isinstance(tone.voi, Window) else None
        image = overlays.draw(image, frame.words, header, pixels, index)
        image = _fit(image, self._view, aspect_of(header, index))
        return lettering.annotate(image, self._view.annotations, header, window)

    def tone(self, frame: Frame, index: int) -> grey.Tone:
        tone = grey.tone_of(self._header, self._pixels, index)
        voi = self._view.window or tone.voi or self._automatic
        if voi is None:
            find = partial(grey.automatic_window, frame.words, self._header, self._pixels, tone)
            voi = self._automatic = self._remember(index, find)
        return replace(tone, voi=voi)


def aspect_of(header: Header, index: int) -> float:
    """A pixel's height over its width."""
    measures = header.for_frame(index, "PixelMeasuresSequence")
    for sizes in (header.numbers("PixelAspectRatio"), *map(measures.numbers, _SPACINGS)):
        if len(sizes) == 2 and min(sizes) > 0:
            ratio = sizes[0] / sizes[1]
            is_credible = 1 / _MOST_ELONGATED <= ratio <= _MOST_ELONGATED
            return ratio if is_credible and abs(ratio - 1) > 0.01 else 1
    return 1


def _fit(image: Image.Image, view: View, aspect: float) -> Image.Image:
    if view.region:
        image = _crop(image, view.region)
    width, height = image.width * max(1 / aspect, 1), image.height * max(aspect, 1)
    scales = [bound / side for bound, side in ((view.width, width), (view.height, height)) if bound]
    scale = min(min(scales, default=1), max(LARGEST_SIDE, *image.size) / max(width, height))
    size = max(round(width * scale), 1), max(round(height * scale), 1)
    return (
        image
        if size == image.size
        else image.resize(size, Image.Resampling.BICUBIC, reducing_gap=3)
    )


def _crop(image: Image.Image, region: Region) -> Image.Image:
    def span(start: float, size: float | None, whole: int) -> tuple[int, int]:
        unit = whole if region.relative else 1
        first = abs(start) * unit
        if first >= whole:
            raise BadRequest(
                f"The region lies outside the frame of {image.width} by {image.height}"
            )
        last = whole if size is None else min(first + abs(size) * unit, whole)
        begin = min(round(first), whole - 1)
        return begin, max(round(last), begin + 1)

    left, right = span(region.left, region.width, image.width)
    top, bottom = span(region.top, region.height, image.height)
    image = image.crop((left, top, right, bottom))
    if (region.width or 0) < 0:
        image = image.transpose(Image.Transpose.FLIP_LEFT_RIGHT)
    return image.transpose(Image.Transpose.FLIP_TOP_BOTTOM) if (region.height or 0) < 0 else image
