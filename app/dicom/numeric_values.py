"""Read and build a data set's elements of numbers, whether their VR is binary or text."""

import struct
from collections.abc import Sequence

from app.dicom import dataset, json_model, tags
from app.dicom.dataset import DataSet, Element, text_element

_MAX_PLAUSIBLE_NUMBER = 1e18


def get(data_set: DataSet, keyword: str) -> list[float]:
    """Return an attribute's numbers, as `read` does."""
    return read(data_set.get(tags.tag(keyword)))


def read(element: Element | None) -> list[float]:
    """Return an element's numbers, or nothing if any value is not a plausible number."""
    if element is None or not isinstance(element.value, bytes):
        return []
    vr, value = element.vr, element.value
    parsed: Sequence[float | None]
    if number_format := tags.NUMBER_FORMATS.get(vr):
        parsed = struct.unpack_from(f"<{len(value) // tags.WORD_SIZES[vr]}{number_format}", value)
    else:
        parsed = [json_model.parse_decimal(part) for part in value.decode("latin-1").split("\\")]
    numbers = [
        number for number in parsed if number is not None and abs(number) < _MAX_PLAUSIBLE_NUMBER
    ]
    return numbers if len(numbers) == len(parsed) else []


def build(vr: str, values: Sequence[float]) -> Element:
    """Build an element of numbers. It is empty if its VR cannot hold them."""
    if vr not in ("DS", "FL", "FD"):
        values = [round(value) for value in values]
    if vr in ("DS", "IS"):
        return text_element(vr, "\\".join(json_model.format_value(vr, value) for value in values))
    try:
        return Element(vr, struct.pack(f"<{len(values)}{tags.NUMBER_FORMATS[vr]}", *values))
    except (KeyError, struct.error):
        return dataset.empty_element(vr)
