"""Render a frame for a DICOM printer: in up to 12 bits of grey, or in RGB (PS3.3 C.13.5)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from PIL import Image

from app.dicom.header import Header
from app.dicom.layout import Pixels
from app.imaging import frames, overlays
from app.imaging.film_composition import Composition, compose_to_fill
from app.imaging.film_layout import Size
from app.imaging.frames import Array, Frame
from app.imaging.rendering import Renderer, View, pixel_aspect_ratio

_TRANSPARENT = 128
"""The grey of a canvas where nothing has been drawn."""
_COLOUR_BITS = 8


@dataclass(frozen=True)
class Hardcopy:
    """The pixels for one image box of a film."""

    words: Array
    """Rows of MONOCHROME2 pixels, or of RGB pixels of 8 bits a sample."""
    aspect: float
    """A pixel's height over its width."""
    true_size: Size | None = None
    """The size, with the band, at which the picture is true. None lets the printer scale it."""
    warnings: Sequence[str] = ()

    @property
    def is_colour(self) -> bool:
        return self.words.ndim == 3

    def in_grey(self, bits: int) -> "Hardcopy":
        """Return the image for a grey printer. `bits` is the depth that grey was rendered in."""
        if not self.is_colour:
            return self
        levels = np.asarray(Image.fromarray(self.words).convert("L")) / 255
        return replace(self, words=_quantize(levels, bits))

    def in_colour(self, bits: int) -> "Hardcopy":
        """Return the image for a colour printer. `bits` is the depth that grey was rendered in."""
        if self.is_colour:
            return self
        grey = _quantize(self.words / (2**bits - 1), _COLOUR_BITS)
        return replace(self, words=np.dstack([grey] * 3))


def render_hardcopy(
    frame: Frame,
    index: int,
    header: Header,
    pixels: Pixels,
    view: View,
    bits: int,
    *,
    colour: bool = False,
    composition: Composition | None = None,
) -> Hardcopy:
    """Render a frame with its overlays: in `bits` bits of grey, unless its `colour` is to be kept.

    Without a composition, the frame gets a band of text if the view has any annotation.
    """
    renderer = Renderer(header, pixels, View(window=view.window))
    if pixels.samples > 1 or frame.photometric.startswith("PALETTE"):
        picture = renderer.render(frame, index).convert("RGB" if colour else "L")
        levels = np.asarray(picture) / 255
        aspect = 1.0  # the renderer has made the pixels square
        if colour:
            bits = _COLOUR_BITS
    else:
        pipeline = renderer.greyscale_pipeline(frame, index)
        levels = pipeline.levels(frames.stored_values(frame.words, pixels))
        canvas = overlays.draw(_blank_canvas(levels), frame.words, header, pixels, index)
        levels = _burn_in(levels, canvas)
        aspect = pixel_aspect_ratio(header, index)
    if composition is None and view.annotations:
        composition = compose_to_fill(header, pixels, index, annotate=True)
    if composition is None:
        return Hardcopy(_quantize(levels, bits), aspect)
    true_size = composition.size if composition.pixel_mm else None
    return Hardcopy(_assemble(levels, composition, bits), 1.0, true_size, _warnings(composition))


def _assemble(levels: Array, composition: Composition, bits: int) -> Array:
    """Put the picture, scaled and cropped, over its band."""
    if levels.ndim == 3:
        planes = [_assemble(plane, composition, bits) for plane in np.moveaxis(levels, 2, 0)]
        return np.dstack(planes)
    scaled_columns, scaled_rows = composition.scaled
    if levels.shape != (scaled_rows, scaled_columns):
        image = Image.fromarray(levels.astype("f4"))
        levels = np.asarray(image.resize(composition.scaled, Image.Resampling.BILINEAR))
    columns, rows = composition.shown
    top = (scaled_rows - rows) // 2
    left = (scaled_columns - columns) // 2
    picture = _quantize(levels[top : top + rows, left : left + columns], bits)
    if composition.band is None:
        return picture
    spare = composition.columns - columns
    padded = np.pad(picture, ((0, 0), (spare // 2, spare - spare // 2)))
    return np.vstack([padded, _quantize(np.asarray(composition.band.draw()) / 255, bits)])


def _warnings(composition: Composition) -> list[str]:
    warnings = list(composition.band.warnings) if composition.band else []
    if composition.is_cropped:
        warnings.append("The edges of an image were cut off, to fit the film at true size")
    return warnings


def _quantize(levels: Array, bits: int) -> Array:
    """Turn levels from 0 to 1 into words of that many bits."""
    words: Array = np.rint(levels * (2**bits - 1)).astype("u1" if bits == 8 else "<u2")
    return words


def _blank_canvas(levels: Array) -> Image.Image:
    rows, columns = levels.shape
    return Image.new("L", (columns, rows), _TRANSPARENT)


def _burn_in(levels: Array, canvas: Image.Image) -> Array:
    """Lay what is drawn on a canvas over the grey levels.

    Overlays are drawn in 8 bits. Drawing them apart lets the frame keep its depth.
    """
    drawn = np.asarray(canvas.convert("L"))
    return np.where(drawn == _TRANSPARENT, levels, drawn / 255)
