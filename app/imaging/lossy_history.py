"""Record in a header the lossy compressions that its pixels have had (PS3.3 C.7.6.1.1.5)."""

from collections.abc import Sequence
from itertools import zip_longest

from app.dicom import dataset, tags
from app.dicom.dataset import DataSet, text_element
from app.dicom.layout import Pixels
from app.dicom.transfer_syntaxes import TransferSyntax
from app.imaging import codecs
from app.imaging.decoding import FrameStack
from app.imaging.frames import native_size

_LOSSY = tags.tag("LossyImageCompression")
_LOSSY_RATIO = tags.tag("LossyImageCompressionRatio")
_LOSSY_METHOD = tags.tag("LossyImageCompressionMethod")
_VIDEO_METHODS = {"MPEG-2": "ISO_13818_2", "H.264": "ISO_14496_10", "H.265": "ISO_23008_2"}
"""The Lossy Image Compression Method of a video syntax, by a word in its name."""

Step = tuple[str, str]
"""The ratio and the method of one lossy compression."""


def describe(steps: Sequence[Step] = ()) -> DataSet:
    """Return the attributes that mark pixels as lossy, and list the steps if any are given."""
    attributes = {_LOSSY: text_element("CS", "01")}
    if steps:
        ratios, methods = zip(*steps, strict=True)
        attributes[_LOSSY_RATIO] = text_element("DS", "\\".join(ratios))
        attributes[_LOSSY_METHOD] = text_element("CS", "\\".join(methods))
    return attributes


def new_step(pixels: Pixels, syntax: TransferSyntax, compressed_size: int) -> Step:
    """Return the step that has compressed all these frames to so many bytes."""
    return _ratio(pixels, compressed_size), _method_of(syntax)


def earlier_steps(data_set: DataSet, stack: FrameStack) -> list[Step]:
    """Return the ratio and the method of each lossy compression so far.

    What the header leaves out of the last one is taken from the stored pixel data.
    """
    ratios, methods = (
        text.split("\\") if (text := dataset.get_text(data_set, tag)) else []
        for tag in (_LOSSY_RATIO, _LOSSY_METHOD)
    )
    steps = list(zip_longest(ratios, methods, fillvalue=""))
    stored_pixels, stored_value = stack.layout.pixels, stack.layout.pixel_data
    if stack.syntax.lossy and stored_pixels and stored_value:
        ratio, method = steps.pop() if steps else ("", "")
        stored_ratio = _ratio(stored_pixels, stored_value.length)
        steps.append((ratio or stored_ratio, method or _method_of(stack.syntax)))
    return steps


def _method_of(syntax: TransferSyntax) -> str:
    """Return a syntax's Lossy Image Compression Method, or nothing if it is not known."""
    if syntax in codecs.ENCODERS:
        return codecs.ENCODERS[syntax].method
    return next((method for word, method in _VIDEO_METHODS.items() if word in syntax.name), "")


def _ratio(pixels: Pixels, compressed_size: int) -> str:
    return f"{native_size(pixels, pixels.frames) / compressed_size:.3f}"
