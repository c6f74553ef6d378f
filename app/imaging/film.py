"""Render a frame for a DICOM printer: grey, windowed, and up to 12 bits deep (PS3.3 C.13.5)."""

from dataclasses import dataclass

import numpy as np
from PIL import Image

from app.dicom.header import Header
from app.dicom.layout import Pixels
from app.imaging import annotation, frames, overlays
from app.imaging.frames import Array, Frame
from app.imaging.rendering import Renderer, View, pixel_aspect_ratio

_TRANSPARENT = 128
"""The grey of a canvas where nothing has been drawn."""
_LEGIBLE_SIDE = 512
"""A small frame is enlarged towards this many pixels, so that text on it can be read."""


@dataclass(frozen=True)
class Hardcopy:
    """The pixels for one image box of a film."""

    words: Array
    """Rows of MONOCHROME2 pixels."""
    aspect: float
    """A pixel's height over its width."""


def render_hardcopy(
    frame: Frame, index: int, header: Header, pixels: Pixels, view: View, bits: int
) -> Hardcopy:
    """Render a frame in `bits` bits of grey, with its overlays and the view's annotations."""
    renderer = Renderer(header, pixels, View(window=view.window))
    if pixels.samples > 1 or frame.photometric.startswith("PALETTE"):
        levels = np.asarray(renderer.render(frame, index).convert("L")) / 255
        aspect = 1.0  # the renderer has made the pixels square
    else:
        pipeline = renderer.greyscale_pipeline(frame, index)
        levels = pipeline.levels(frames.stored_values(frame.words, pixels))
        canvas = overlays.draw(_blank_canvas(levels), frame.words, header, pixels, index)
        levels = _burn_in(levels, canvas)
        aspect = pixel_aspect_ratio(header, index)
    if view.annotations:
        levels = _enlarge_for_text(levels)
        canvas = annotation.annotate(_blank_canvas(levels), view.annotations, header, None)
        levels = _burn_in(levels, canvas)
    white = 2**bits - 1
    words = np.rint(levels * white).astype("u1" if bits == 8 else "<u2")
    return Hardcopy(words, aspect)


def _enlarge_for_text(levels: Array) -> Array:
    scale = _LEGIBLE_SIDE // max(levels.shape)
    if scale <= 1:
        return levels
    rows, columns = levels.shape
    image = Image.fromarray(levels.astype("f4"))
    return np.asarray(image.resize((columns * scale, rows * scale), Image.Resampling.BILINEAR))


def _blank_canvas(levels: Array) -> Image.Image:
    rows, columns = levels.shape
    return Image.new("L", (columns, rows), _TRANSPARENT)


def _burn_in(levels: Array, canvas: Image.Image) -> Array:
    """Lay what is drawn on a canvas over the grey levels.

    Overlays and text are drawn in 8 bits. Drawing them apart lets the frame keep its depth.
    """
    drawn = np.asarray(canvas.convert("L"))
    return np.where(drawn == _TRANSPARENT, levels, drawn / 255)
