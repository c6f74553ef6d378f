"""Scale an image's stored values to another size. `resize` gives a stack of the scaled frames."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from PIL import Image

from app.dicom import resized_header, tags
from app.dicom.dataset import DataSet
from app.dicom.header import Header
from app.dicom.layout import Pixels
from app.dicom.resized_header import Size
from app.errors import Unconvertible
from app.imaging import frames
from app.imaging.decoding import FrameStack
from app.imaging.frames import Array, Frame

# These map pixel positions to the slide or to the eye, in ways that are not scaled.
_UNSCALABLE = ("TotalPixelMatrixRows", "TwoDimensionalToThreeDimensionalMapSequence")


def size_of(pixels: Pixels) -> Size:
    return Size(pixels.rows, pixels.columns)


def fit(size: Size, max_rows: int, max_columns: int) -> Size:
    """Return the largest size of the same shape that is within the bounds."""
    factor = min(max_rows / size.rows, max_columns / size.columns)
    return Size(max(round(size.rows * factor), 1), max(round(size.columns * factor), 1))


@dataclass(frozen=True)
class ResizedStack(FrameStack):
    """The frames of another stack, scaled as they are decoded."""

    source: FrameStack = field(kw_only=True)
    can_blend: bool = field(kw_only=True)
    """Whether a value between two stored values means something, as it does not for a label."""
    padding: Sequence[float] = field(kw_only=True)
    """The ends of the range of values that stand for no image, if there is one."""

    def describe(self, data_set: DataSet) -> DataSet:
        """Return the source's header as it has to be beside these frames."""
        return resized_header.resize(data_set, size_of(self.source.pixels), size_of(self.pixels))

    def check_decodable(self, index: int = 0) -> None:
        self._check_header()
        self.source.check_decodable(index)

    def frames(self, indices: Sequence[int] | None = None) -> Iterator[Frame]:
        for frame in self.source.frames(indices):
            values = frames.stored_values(frame.words, self.source.pixels)
            yield replace(frame, words=self._scale(values))

    def _scale(self, values: Array) -> Array:
        size = size_of(self.pixels)
        if not self.can_blend:
            return _nearest(values, size)
        blended = _blend(values, size)
        if values.dtype.kind != "f":
            blended = np.rint(blended, dtype="f8").clip(values.min(), values.max())
        scaled = blended.astype(values.dtype)
        if self.padding:  # blended with the image, it would give values that look real
            ends = np.array(self.padding, "i8").astype(values.dtype)  # mends a wrong sign
            is_padding = (values >= ends.min()) & (values <= ends.max())
            return np.where(_blend(is_padding, size) > 0, _nearest(values, size), scaled)
        return scaled


def resize(stack: FrameStack, header: Header, size: Size) -> ResizedStack:
    """Return a stack's frames at another size. Each word holds only its stored value."""
    if any(keyword in header for keyword in _UNSCALABLE):
        raise Unconvertible("A slide's tiles and an eye's wide-field map cannot be resized")
    pixels = replace(
        stack.pixels,
        rows=size.rows,
        columns=size.columns,
        high_bit=stack.pixels.bits_stored - 1,
        embedded_overlay=False,
    )
    if pixels.frames * pixels.frame_bits // 8 >= tags.UNDEFINED_LENGTH:
        raise Unconvertible("At that size, the pixels would pass 4 GiB")
    return ResizedStack(
        stack.layout,
        pixels,
        stack.syntax,
        stack.open,
        stack.limits,
        stack.scratch,
        chosen=stack.chosen,
        source=stack,
        can_blend=_can_blend(pixels, header),
        padding=[*header.numbers("PixelPaddingValue"), *header.numbers("PixelPaddingRangeLimit")],
    )


def _can_blend(pixels: Pixels, header: Header) -> bool:
    holds_labels = pixels.photometric.startswith("PALETTE") or "SegmentSequence" in header
    has_supplemental_palette = "RedPaletteColorLookupTableDescriptor" in header
    # Pillow blends in 32-bit floats, which 64-bit pixels may overflow.
    return 1 < pixels.bits_allocated < 64 and not holds_labels and not has_supplemental_palette


def _nearest(values: Array, size: Size) -> Array:
    """Give each new pixel the value of the old one in which its centre lies."""
    rows, columns = (
        (2 * np.arange(new) + 1) * old // (2 * new)
        for old, new in zip(values.shape[:2], size, strict=True)
    )
    nearest: Array = values[rows][:, columns]
    return nearest


def _blend(values: Array, size: Size) -> Array:
    """Interpolate linearly. When it shrinks an image, every old pixel has its share."""
    if values.ndim == 3:
        return np.dstack([_blend(plane, size) for plane in np.moveaxis(values, 2, 0)])
    image = Image.fromarray(values.astype("f4"))
    return np.asarray(image.resize((size.columns, size.rows), Image.Resampling.BILINEAR))
