"""Work out where a frame and its band of text go in an image box. No pixel is read for that."""

import math
from dataclasses import dataclass, replace

from app.dicom.header import Header
from app.dicom.layout import Pixels
from app.errors import BadRequest
from app.imaging import film_band
from app.imaging.film_band import Band
from app.imaging.film_layout import Size
from app.imaging.pixel_spacing import Spacing, read_spacing
from app.imaging.rendering import MAX_SIDE, pixel_aspect_ratio

_LEGIBLE_SIDE = 512
"""A small frame is enlarged towards this many pixels, and no band is narrower."""
_MAX_PADDED_COLUMNS = 2048
_MAX_PICTURE_SIDE = 60_000
"""This leaves room for the band within the 16 bits of Rows."""
_MIN_FONT_SIZE = 14
_FONT_SIZES_PER_BAND = 44

# At true size, the text has a real size too.
_FONT_MM = 3
_MIN_BAND_MM = 80


@dataclass(frozen=True)
class Composition:
    """A picture of square pixels, centred over a band. Sizes are columns and rows."""

    scaled: tuple[int, int]
    """The size to which the frame is brought."""
    shown: tuple[int, int]
    """How much of that, about its centre, is printed."""
    band: Band | None = None
    pixel_mm: float | None = None
    """At true size, the side of a pixel."""

    @property
    def columns(self) -> int:
        return self.band.columns if self.band else self.shown[0]

    @property
    def rows(self) -> int:
        return self.shown[1] + (self.band.rows if self.band else 0)

    @property
    def size(self) -> Size:
        """The size of the whole: in mm at true size, and otherwise in pixels."""
        unit = self.pixel_mm or 1
        return Size(self.columns * unit, self.rows * unit)

    @property
    def is_cropped(self) -> bool:
        return self.shown != self.scaled


def compose_to_fill(header: Header, pixels: Pixels, index: int, annotate: bool) -> Composition:
    """Compose an image that the printer is to scale to its box."""
    aspect = pixel_aspect_ratio(header, index)
    frame = Size(pixels.columns * max(1 / aspect, 1), pixels.rows * max(aspect, 1))
    enlargement = max(_LEGIBLE_SIDE // max(frame), 1)
    scale = min(enlargement, _max_scale(frame, pixels))
    scaled = _whole_pixels(frame, scale)
    if not annotate:
        return Composition(scaled, scaled)
    # Under a narrow image the band is wider than the picture, or its text would be tiny.
    columns = max(scaled[0], _LEGIBLE_SIDE, min(scaled[1] // 2, _MAX_PADDED_COLUMNS))
    font_size = max(columns // _FONT_SIZES_PER_BAND, _MIN_FONT_SIZE)
    return Composition(scaled, scaled, film_band.lay_out_band(header, columns, font_size))


def compose_true_size(
    header: Header, pixels: Pixels, index: int, annotate: bool, crop_to: Size | None = None
) -> Composition:
    """Compose an image at its real size. The picture is cut down until all fits `crop_to`."""
    spacing = read_spacing(header, index, pixels.rows, pixels.columns)
    if spacing is None:
        raise BadRequest(
            f"Image {header.text('SOPInstanceUID')} has no usable pixel spacing, so its true size "
            "is not known. Leave it out, or print with true_size=false"
        )
    frame = Size(pixels.columns * spacing.width, pixels.rows * spacing.height)
    pixel_mm = min(spacing.width, spacing.height)
    if annotate or spacing.width != spacing.height:
        # Finer pixels keep the text legible, and a side that is rounded to them true.
        pixel_mm /= math.ceil(pixel_mm * _MIN_FONT_SIZE / _FONT_MM)
    pixel_mm = max(pixel_mm, 1 / _max_scale(frame, pixels))
    scaled = _whole_pixels(frame, 1 / pixel_mm)
    band = _true_size_band(header, scaled[0], pixel_mm, spacing) if annotate else None
    whole = Composition(scaled, scaled, band, pixel_mm)
    if crop_to is None or whole.size.scale_to_fit(crop_to) >= 1:
        return whole

    columns = min(scaled[0], int(crop_to.width / pixel_mm))
    if annotate:
        band = _true_size_band(header, columns, pixel_mm, spacing, "Edges cut off to fit the film")
    rows = min(scaled[1], int(crop_to.height / pixel_mm) - (band.rows if band else 0))
    if min(columns, rows) < 1:
        return whole
    return replace(whole, shown=(columns, rows), band=band)


def _true_size_band(
    header: Header, picture_columns: int, pixel_mm: float, spacing: Spacing, *notes: str
) -> Band:
    columns = max(picture_columns, round(_MIN_BAND_MM / pixel_mm))
    font_size = round(_FONT_MM / pixel_mm)
    scale = film_band.describe_scale(spacing.plane)
    return film_band.lay_out_band(header, columns, font_size, [*notes, scale], pixel_mm)


def _max_scale(frame: Size, pixels: Pixels) -> float:
    """Return the factor beyond which enlarging a frame would cost too much memory."""
    longest_side = min(max(MAX_SIDE, pixels.rows, pixels.columns), _MAX_PICTURE_SIDE)
    return longest_side / max(frame)


def _whole_pixels(frame: Size, scale: float) -> tuple[int, int]:
    return max(round(frame.width * scale), 1), max(round(frame.height * scale), 1)
