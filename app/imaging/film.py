"""A frame as a printer takes it: grey, windowed, and up to 12 bits deep (PS3.3 C.13.5)."""

from dataclasses import dataclass

import numpy as np
from PIL import Image

from app.dicom.header import Header
from app.dicom.layout import Pixels
from app.imaging import frames, lettering, overlays
from app.imaging.frames import Array, Frame
from app.imaging.picture import Painter, View, aspect_of

_UNMARKED = 128
_LEGIBLE = 512


@dataclass(frozen=True)
class Hardcopy:
    words: Array
    """Rows of MONOCHROME2."""
    aspect: float
    """A pixel's height over its width."""


def hardcopy(
    frame: Frame, index: int, header: Header, pixels: Pixels, view: View, bits: int
) -> Hardcopy:
    painter, aspect = Painter(header, pixels, View(window=view.window)), 1.0
    if pixels.samples > 1 or frame.photometric.startswith("PALETTE"):
        levels = np.asarray(painter.paint(frame, index).convert("L")) / 255
    else:
        levels = painter.tone(frame, index).levels(frames.values(frame.words, pixels))
        levels = _marked(levels, overlays.draw(_canvas(levels), frame.words, header, pixels, index))
        aspect = aspect_of(header, index)
    if view.annotations:
        if (scale := _LEGIBLE // max(levels.shape)) > 1:
            image, size = Image.fromarray(levels.astype("f4")), np.array(levels.shape[::-1]) * scale
            levels = np.asarray(image.resize(tuple(size), Image.Resampling.BILINEAR))
        levels = _marked(
            levels, lettering.annotate(_canvas(levels), view.annotations, header, None)
        )
    return Hardcopy(np.rint(levels * (2**bits - 1)).astype("u1" if bits == 8 else "<u2"), aspect)


def _canvas(levels: Array) -> Image.Image:
    return Image.new("L", (levels.shape[1], levels.shape[0]), _UNMARKED)


def _marked(levels: Array, canvas: Image.Image) -> Array:
    """Overlays and text are drawn in 8 bits, so they are drawn apart and then laid on."""
    marks = np.asarray(canvas.convert("L"))
    return np.where(marks == _UNMARKED, levels, marks / 255)
