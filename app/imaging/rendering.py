"""Render a decoded frame for display. `Renderer.render` runs all the steps."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from PIL import Image

from app.dicom.header import Header
from app.dicom.layout import Pixels
from app.errors import BadRequest
from app.imaging import annotation, colour, frames, greyscale, overlays
from app.imaging.frames import Frame
from app.imaging.greyscale import Window

MAX_SIDE = 8192
"""The longest side, in pixels, to which an image is scaled up."""

_SPACING_KEYWORDS = ("PixelSpacing", "ImagerPixelSpacing", "NominalScannedPixelSpacing")
_MAX_ASPECT_RATIO = 16
_SQUARE_TOLERANCE = 0.01


@dataclass(frozen=True)
class Region:
    """A part of a frame. A negative size flips the part, and None runs to the frame's edge."""

    left: float = 0
    top: float = 0
    width: float | None = None
    height: float | None = None
    relative: bool = False
    """Whether the numbers are fractions of the frame, and not pixels."""


@dataclass(frozen=True)
class View:
    """How a frame is to be rendered.

    The image is scaled to fit `width` and `height`, and keeps its shape.
    """

    width: int | None = None
    height: int | None = None
    region: Region | None = None
    window: Window | None = None
    """A window to use in place of the header's."""
    annotations: frozenset[str] = frozenset()
    """Keys of `annotation.ANNOTATIONS`."""


def _without_cache(index: int, estimate: Callable[[], Window]) -> Window:
    return estimate()


class Renderer:
    """Renders the frames of one instance.

    A window that had to be estimated is used for later frames too, so a cine does not flicker.
    """

    def __init__(
        self,
        header: Header,
        pixels: Pixels,
        view: View,
        remember: Callable[[int, Callable[[], Window]], Window] = _without_cache,
    ) -> None:
        """`remember` may cache windows. It gets a frame's index and a function that estimates."""
        self._header = header
        self._pixels = pixels
        self._view = view
        self._remember = remember
        self._estimated_window: Window | None = None

    def render(self, frame: Frame, index: int) -> Image.Image:
        """Render a frame in 8 bits, with its overlays, cropped, scaled and annotated."""
        header = self._header
        pixels = self._pixels
        window = None
        if pixels.samples > 1:
            values = frames.stored_values(frame.words, pixels)
            image = colour.to_rgb(values, frame.photometric, pixels.bits_stored)
        elif frame.photometric.startswith("PALETTE"):
            image = colour.apply_palette(frames.stored_values(frame.words, pixels), header, pixels)
        else:
            pipeline = self.greyscale_pipeline(frame, index)
            image = Image.fromarray(greyscale.apply_pipeline(frame.words, pixels, pipeline))
            if isinstance(pipeline.voi, Window):
                window = pipeline.voi
        image = overlays.draw(image, frame.words, header, pixels, index)
        aspect = pixel_aspect_ratio(header, index)
        if self._view.region:
            image = _crop(image, self._view.region)
        image = _scale(image, self._view, aspect)
        return annotation.annotate(image, self._view.annotations, header, window)

    def greyscale_pipeline(self, frame: Frame, index: int) -> greyscale.GreyscalePipeline:
        """Return a frame's greyscale pipeline.

        Its VOI is the view's window, or else the header's, or else an estimated window.
        """
        pipeline = greyscale.read_pipeline(self._header, self._pixels, index)
        voi = self._view.window or pipeline.voi or self._estimated_window
        if voi is None:
            estimate = partial(
                greyscale.estimate_window, frame.words, self._header, self._pixels, pipeline
            )
            voi = self._remember(index, estimate)
            self._estimated_window = voi
        return replace(pipeline, voi=voi)


def pixel_aspect_ratio(header: Header, index: int) -> float:
    """Return a pixel's height over its width. An absurd ratio, or one close to 1, counts as 1."""
    measures = header.for_frame(index, "PixelMeasuresSequence")
    candidates = [header.numbers("PixelAspectRatio")]
    candidates += [measures.numbers(keyword) for keyword in _SPACING_KEYWORDS]
    for sizes in candidates:
        if len(sizes) == 2 and min(sizes) > 0:
            height, width = sizes
            ratio = height / width
            is_credible = 1 / _MAX_ASPECT_RATIO <= ratio <= _MAX_ASPECT_RATIO
            return ratio if is_credible and abs(ratio - 1) > _SQUARE_TOLERANCE else 1
    return 1


def _scale(image: Image.Image, view: View, aspect: float) -> Image.Image:
    """Make the pixels square, and fit the image into the view's width and height."""
    width = image.width * max(1 / aspect, 1)
    height = image.height * max(aspect, 1)
    fitting_scales = []
    if view.width:
        fitting_scales.append(view.width / width)
    if view.height:
        fitting_scales.append(view.height / height)
    max_scale = max(MAX_SIDE, image.width, image.height) / max(width, height)
    scale = min(min(fitting_scales, default=1), max_scale)
    size = (max(round(width * scale), 1), max(round(height * scale), 1))
    if size == image.size:
        return image
    return image.resize(size, Image.Resampling.BICUBIC, reducing_gap=3)


def _crop(image: Image.Image, region: Region) -> Image.Image:
    """Cut the region out of the image, and flip it on each axis where its size is negative."""

    def pixel_range(start: float, size: float | None, side: int) -> tuple[int, int]:
        """Return where the region starts and ends on one axis. It covers at least one pixel."""
        unit = side if region.relative else 1
        exact_start = abs(start) * unit
        if exact_start >= side:
            raise BadRequest(
                f"The region lies outside the frame of {image.width} by {image.height}"
            )
        exact_end = side if size is None else min(exact_start + abs(size) * unit, side)
        first_pixel = min(round(exact_start), side - 1)
        return first_pixel, max(round(exact_end), first_pixel + 1)

    left, right = pixel_range(region.left, region.width, image.width)
    top, bottom = pixel_range(region.top, region.height, image.height)
    cropped = image.crop((left, top, right, bottom))
    if region.width is not None and region.width < 0:
        cropped = cropped.transpose(Image.Transpose.FLIP_LEFT_RIGHT)
    if region.height is not None and region.height < 0:
        cropped = cropped.transpose(Image.Transpose.FLIP_TOP_BOTTOM)
    return cropped
