"""The grey pipeline: modality LUT, VOI and inversion (PS3.3 C.11, PS3.4 N.2.1)."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from app.dicom import tags
from app.dicom.header import Header
from app.dicom.layout import Pixels
from app.imaging import frames, luts
from app.imaging.frames import Array
from app.imaging.luts import Lut

Function = Literal["linear", "linear-exact", "sigmoid"]

_FUNCTIONS: dict[str, Function] = {"LINEAR_EXACT": "linear-exact", "SIGMOID": "sigmoid"}
_ANGIOGRAPHY = "1.2.840.10008.5.1.4.1.1.12."
_SAMPLED = 1 << 14
_OUTLIERS = 0.001


@dataclass(frozen=True)
class Window:
    center: float
    width: float
    function: Function = "linear"

    def apply(self, values: Array) -> Array:
        """From 0 to 1 (PS3.3 C.11.2.1.2 and C.11.2.1.3)."""
        center, width = self.center, self.width
        if self.function == "sigmoid":
            return 0.5 + np.tanh(2 * (values - center) / width) / 2
        if self.function == "linear" and width >= 1:
            center, width = center - 0.5, width - 1
        return np.clip((values - center) / width + 0.5, 0, 1) if width else 1.0 * (values > center)


@dataclass(frozen=True)
class Tone:
    """Everything that takes a stored value to a grey level."""

    modality: Lut | tuple[float, float]
    """A table, or a slope and an intercept."""
    voi: Lut | Window | None
    inverted: bool

    def rescale(self, values: Array) -> Array:
        if isinstance(self.modality, Lut):
            return self.modality.apply(values).astype("f8")
        slope, intercept = self.modality
        return np.asarray(values.astype("f8") * slope + intercept)

    def apply(self, values: Array) -> Array:
        return np.asarray(np.rint(self.levels(values) * 255), "u1")

    def levels(self, values: Array) -> Array:
        """From 0 for black to 1 for white."""
        assert self.voi
        with np.errstate(all="ignore"):
            level = self.voi.apply(self.rescale(values))
        if isinstance(self.voi, Lut):
            level = level / _white(self.voi)
        return np.asarray(np.fmax(1 - level if self.inverted else level, 0))  # NaN is black


def tone_of(header: Header, pixels: Pixels, index: int) -> Tone:
    """The frame's own values, or else the shared ones, or else those at the top level."""
    source = header.for_frame(index, "PixelValueTransformationSequence")
    modality: Lut | tuple[float, float] = (
        source.number("RescaleSlope") or 1,
        source.number("RescaleIntercept") or 0,
    )
    # In angiography the table is for measuring, not for display (PS3.3 C.8.7.1.1.2).
    if not header.text("SOPClassUID").startswith(_ANGIOGRAPHY):
        modality = _first_lut(source, "ModalityLUTSequence", pixels.signed) or modality
    inverted = (
        pixels.photometric == "MONOCHROME1" or header.text("PresentationLUTShape") == "INVERSE"
    )
    source = header.for_frame(index, "FrameVOILUTSequence")
    tone = Tone(modality, _window(source, pixels), inverted)
    if "VOILUTSequence" not in source:
        return tone
    ends = np.array([-(1 << pixels.bits_stored - 1) * pixels.signed, 2.0**pixels.bits_stored - 1])
    can_be_negative = bool(tone.rescale(ends).min() < 0)
    return replace(tone, voi=_first_lut(source, "VOILUTSequence", can_be_negative) or tone.voi)


def automatic_window(words: Array, header: Header, pixels: Pixels, tone: Tone) -> Window:
    """Eight bits are shown as they are. Anything deeper is spread, less padding and outliers."""
    is_meant_for_display = pixels.bits_allocated <= 8 and not pixels.signed
    if pixels.bits_stored == 1 or (is_meant_for_display and header.text("Modality") != "SEG"):
        low, high = sorted(tone.rescale(np.array([0, 2**pixels.bits_stored - 1])))
    else:
        stride = int((words.size / _SAMPLED) ** 0.5) or 1
        values = frames.values(words[::stride, ::stride], pixels).ravel()
        if (padding := header.number("PixelPaddingValue")) is not None and not is_meant_for_display:
            limit = header.number("PixelPaddingRangeLimit")
            ends = np.array([padding, padding if limit is None else limit], "i8").astype(
                values.dtype
            )
            values = values[(values < ends.min()) | (values > ends.max())]
        found = tone.rescale(values[np.isfinite(values)])
        if not len(found):
            return Window(0.5, 1, "linear-exact")
        cut = int(len(found) * _OUTLIERS)
        low, high = _ranked(found, cut), _ranked(found, -1 - cut)
        if low == high:
            low, high = found.min(), found.max()
    if low == high:  # a blank frame is black if it is zero
        low, high = sorted((0, float(high) or 1))
    return Window(float(low / 2 + high / 2), float(high - low), "linear-exact")


def to_grey(words: Array, pixels: Pixels, tone: Tone) -> Array:
    if words.itemsize > 2:
        return tone.apply(frames.values(words, pixels))
    # One table for the whole pipeline, filled in only for the range of words that occurs.
    occurring = np.arange(int(words.min()), int(words.max()) + 1).astype(words.dtype)
    table = np.empty(256**words.itemsize, "u1")
    table[frames.unsigned(occurring)] = tone.apply(frames.values(occurring, pixels))
    return table.take(frames.unsigned(words), mode="clip")


def _ranked(values: Array, rank: int) -> float:
    """Reorders the values. NumPy uses vector instructions only when asked for a single rank."""
    values.partition(rank)
    return float(values[rank])


def _first_lut(source: Header, sequence: str, is_signed: bool) -> Lut | None:
    return next(filter(None, (luts.read(item, is_signed) for item in source.items(sequence))), None)


def _window(source: Header, pixels: Pixels) -> Window | None:
    # LINEAR is drawn for integers. It would make a step of a window from 0.0 to 1.0.
    usual: Function = "linear" if pixels.tag == tags.PIXEL_DATA else "linear-exact"
    function = _FUNCTIONS.get(source.text("VOILUTFunction"), usual)
    pairs = zip(source.numbers("WindowCenter"), source.numbers("WindowWidth"), strict=False)
    return next((Window(center, width, function) for center, width in pairs if width > 0), None)


def _white(lut: Lut) -> int:
    """By the declared depth, unless the entries overflow it or plainly have a lesser one."""
    used = max(int(lut.entries.max()).bit_length(), 8)
    return (1 << (lut.bits if used <= lut.bits < used + 4 else used)) - 1
