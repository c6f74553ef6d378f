"""Map stored values to grey levels: Modality LUT, VOI and inversion (PS3.3 C.11, PS3.4 N.2.1)."""

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from app.dicom import tags
from app.dicom.header import Header
from app.dicom.layout import Pixels
from app.imaging import frames, luts
from app.imaging.frames import Array
from app.imaging.luts import Lut

VoiFunction = Literal["linear", "linear-exact", "sigmoid"]
"""A VOI LUT Function (0028,1056), spelled as in the `window` parameter of DICOMweb."""

_VOI_FUNCTIONS: dict[str, VoiFunction] = {"LINEAR_EXACT": "linear-exact", "SIGMOID": "sigmoid"}
_ANGIOGRAPHY_UID_PREFIX = "1.2.840.10008.5.1.4.1.1.12."

_SAMPLE_SIZE = 1 << 14
"""About how many pixels are looked at to estimate a window."""
_OUTLIER_SHARE = 0.001
"""The share of those pixels that is ignored at each end of their range."""


@dataclass(frozen=True)
class Window:
    """A VOI window."""

    center: float
    width: float
    function: VoiFunction = "linear"

    def apply(self, values: Array) -> Array:
        """Map values to levels from 0 to 1 (PS3.3 C.11.2.1.2 and C.11.2.1.3)."""
        center = self.center
        width = self.width
        if self.function == "sigmoid":
            return 0.5 + np.tanh(2 * (values - center) / width) / 2
        if self.function == "linear" and width >= 1:
            center = center - 0.5
            width = width - 1
        if width == 0:  # the window is a threshold
            return np.where(values > center, 1.0, 0.0)
        return np.clip((values - center) / width + 0.5, 0, 1)


class _Range(NamedTuple):
    low: float
    high: float


@dataclass(frozen=True)
class GreyscalePipeline:
    """The greyscale pipeline of a frame, which takes a stored value to a grey level."""

    modality: Lut | tuple[float, float]
    """A Modality LUT, or the Rescale Slope and the Rescale Intercept."""
    voi: Lut | Window | None
    """None if the header has neither. It has to be set before levels are asked for."""
    inverted: bool

    def rescale(self, values: Array) -> Array:
        """Map stored values to the modality's units, such as Hounsfield units."""
        if isinstance(self.modality, Lut):
            return self.modality.apply(values).astype("f8")
        slope, intercept = self.modality
        return np.asarray(values.astype("f8") * slope + intercept)

    def apply(self, values: Array) -> Array:
        """Map stored values to 8-bit grey."""
        return np.asarray(np.rint(self.levels(values) * 255), "u1")

    def levels(self, values: Array) -> Array:
        """Map stored values to levels from 0 for black to 1 for white."""
        assert self.voi
        with np.errstate(all="ignore"):
            levels = self.voi.apply(self.rescale(values))
        if isinstance(self.voi, Lut):
            levels = levels / _white_level(self.voi)
        if self.inverted:
            levels = 1 - levels
        return np.asarray(np.fmax(levels, 0))  # NaN is black


def read_pipeline(header: Header, pixels: Pixels, index: int) -> GreyscalePipeline:
    """Read a frame's greyscale pipeline from the header.

    The frame's own functional groups come first, then the shared ones, then the top level.
    """
    modality = _read_modality_transform(header, pixels, index)
    inverted = (
        pixels.photometric == "MONOCHROME1" or header.text("PresentationLUTShape") == "INVERSE"
    )
    voi_attributes = header.for_frame(index, "FrameVOILUTSequence")
    pipeline = GreyscalePipeline(modality, _first_window(voi_attributes, pixels), inverted)
    if "VOILUTSequence" not in voi_attributes:
        return pipeline
    lut = _first_lut(voi_attributes, "VOILUTSequence", _can_be_negative(pipeline, pixels))
    if lut is None:
        return pipeline
    return replace(pipeline, voi=lut)


def _read_modality_transform(
    header: Header, pixels: Pixels, index: int
) -> Lut | tuple[float, float]:
    attributes = header.for_frame(index, "PixelValueTransformationSequence")
    slope = attributes.number("RescaleSlope") or 1
    intercept = attributes.number("RescaleIntercept") or 0
    # In angiography the table is for measuring, not for display (PS3.3 C.8.7.1.1.2).
    if not header.text("SOPClassUID").startswith(_ANGIOGRAPHY_UID_PREFIX):
        lut = _first_lut(attributes, "ModalityLUTSequence", pixels.signed)
        if lut is not None:
            return lut
    return slope, intercept


def _can_be_negative(pipeline: GreyscalePipeline, pixels: Pixels) -> bool:
    """Tell whether the modality transform can give the VOI LUT a negative input."""
    sign_bit = 1 << (pixels.bits_stored - 1)
    lowest = -sign_bit if pixels.signed else 0
    highest = 2.0**pixels.bits_stored - 1
    return bool(pipeline.rescale(np.array([lowest, highest])).min() < 0)


def _first_lut(attributes: Header, sequence: str, is_signed: bool) -> Lut | None:
    """Return the first table in the sequence that can be read."""
    for item in attributes.items(sequence):
        lut = luts.read(item, is_signed)
        if lut is not None:
            return lut
    return None


def _first_window(attributes: Header, pixels: Pixels) -> Window | None:
    """Return the first window that has a positive width."""
    # LINEAR is defined for integers. It would turn a window from 0.0 to 1.0 into a threshold.
    default: VoiFunction = "linear" if pixels.tag == tags.PIXEL_DATA else "linear-exact"
    function = _VOI_FUNCTIONS.get(attributes.text("VOILUTFunction"), default)
    centers = attributes.numbers("WindowCenter")
    widths = attributes.numbers("WindowWidth")
    for center, width in zip(centers, widths, strict=False):
        if width > 0:
            return Window(center, width, function)
    return None


def _white_level(lut: Lut) -> int:
    """Return the output of a VOI LUT that stands for white.

    The declared depth decides, unless the entries overflow it or plainly have a lesser one.
    """
    bits_used = max(int(lut.entries.max()).bit_length(), 8)
    is_credible = bits_used <= lut.bits < bits_used + 4
    bits = lut.bits if is_credible else bits_used
    return (1 << bits) - 1


def estimate_window(
    words: Array, header: Header, pixels: Pixels, pipeline: GreyscalePipeline
) -> Window:
    """Estimate a window for a frame whose header has none.

    Eight-bit pixels are shown as they are. For deeper ones the window spans the values that occur,
    apart from padding and outliers.
    """
    is_meant_for_display = pixels.bits_allocated <= 8 and not pixels.signed
    if pixels.bits_stored == 1 or (is_meant_for_display and header.text("Modality") != "SEG"):
        low, high = sorted(pipeline.rescale(np.array([0, 2**pixels.bits_stored - 1])))
    else:
        values = _sample_values(words, pixels)
        if not is_meant_for_display:
            values = _without_padding(values, header)
        rescaled = pipeline.rescale(values[np.isfinite(values)])
        if len(rescaled) == 0:
            return Window(0.5, 1, "linear-exact")
        low, high = _range_without_outliers(rescaled)
    if low == high:  # a blank frame is black if it is zero
        low, high = sorted((0, float(high) or 1))
    return Window(float(low / 2 + high / 2), float(high - low), "linear-exact")


def _sample_values(words: Array, pixels: Pixels) -> Array:
    """Return the stored values on an even grid over the frame."""
    stride = max(int((words.size / _SAMPLE_SIZE) ** 0.5), 1)
    return frames.stored_values(words[::stride, ::stride], pixels).ravel()


def _without_padding(values: Array, header: Header) -> Array:
    """Drop the values that the header declares to be padding."""
    padding = header.number("PixelPaddingValue")
    if padding is None:
        return values
    range_limit = header.number("PixelPaddingRangeLimit")
    if range_limit is None:
        range_limit = padding
    # The cast wraps a value that was written with the wrong sign.
    bounds = np.array([padding, range_limit], "i8").astype(values.dtype)
    is_image: Array = (values < bounds.min()) | (values > bounds.max())
    return values[is_image]


def _range_without_outliers(values: Array) -> _Range:
    """Return the range of all but the extreme values, or the full range if the rest are equal."""
    outliers = int(len(values) * _OUTLIER_SHARE)
    low = _value_at_rank(values, outliers)
    high = _value_at_rank(values, -1 - outliers)
    if low == high:
        return _Range(values.min(), values.max())
    return _Range(low, high)


def _value_at_rank(values: Array, rank: int) -> float:
    """Return the value that sorting would put at `rank`. This reorders the array.

    NumPy uses vector instructions only when it is asked for a single rank.
    """
    values.partition(rank)
    return float(values[rank])


def apply_pipeline(words: Array, pixels: Pixels, pipeline: GreyscalePipeline) -> Array:
    """Run a frame's words through the pipeline, and return 8-bit grey."""
    if words.itemsize > 2:
        return pipeline.apply(frames.stored_values(words, pixels))
    # One table does the whole pipeline. It is filled in only for the range of words that occurs.
    occurring = np.arange(int(words.min()), int(words.max()) + 1).astype(words.dtype)
    table = np.empty(256**words.itemsize, "u1")
    table[frames.as_unsigned(occurring)] = pipeline.apply(frames.stored_values(occurring, pixels))
    return table.take(frames.as_unsigned(words), mode="clip")
