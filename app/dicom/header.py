"""Read the attributes of a DICOM JSON header by keyword, whatever VR its sender chose."""

import base64
import struct
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from app.dicom import json_model, tags
from app.dicom.json_model import Attribute, Attributes

Name = str | int
"""A keyword or a tag."""

_MAX_PLAUSIBLE_NUMBER = 1e18


def _no_bulk(path: str) -> bytes:
    return b""


@dataclass(frozen=True)
class Header:
    """A tolerant view of a data set: an absent or mistyped attribute reads as empty."""

    attributes: Attributes
    read_bulk: Callable[[str], bytes] = _no_bulk
    """Reads the value that a BulkDataURI refers to."""

    def __contains__(self, name: Name) -> bool:
        return bool(self._attribute(name))

    def values(self, name: Name) -> list[Any]:
        """Return an attribute's values without the nulls. A sequence has none; see `items`."""
        attribute = self._attribute(name)
        if attribute.get("vr") == "SQ":
            return []
        return [value for value in attribute.get("Value", ()) if value is not None]

    def numbers(self, name: Name) -> list[float]:
        """Return the values that are plausible numbers, including numbers written as text."""
        numbers = []
        for value in self.values(name):
            number = json_model.parse_decimal(value) if isinstance(value, str) else value
            if isinstance(number, int | float) and abs(number) < _MAX_PLAUSIBLE_NUMBER:
                numbers.append(number)
        return numbers

    def number(self, name: Name) -> float | None:
        """Return the first of `numbers`, or None."""
        numbers = self.numbers(name)
        return numbers[0] if numbers else None

    def text(self, name: Name) -> str:
        """Return the values as DICOM writes them, joined by backslashes."""
        vr = self._attribute(name).get("vr", "")
        return "\\".join(json_model.format_value(vr, value) for value in self.values(name)).strip()

    def display_text(self, name: Name) -> str:
        """Return the values as a person would write them: `Doe, Jane` or `2030-01-31 14:30`."""
        vr = self._attribute(name).get("vr")
        text = self.text(name)
        if vr == "PN":
            return " = ".join(_format_name(group) for group in text.split("=") if group)
        if vr in ("DA", "DT") and text[:8].isdigit() and len(text) >= 8:
            return f"{text[:4]}-{text[4:6]}-{text[6:8]} {_format_time(text[8:])}".strip()
        if vr == "TM":
            return _format_time(text)
        return text

    def items(self, name: Name) -> list["Header"]:
        """Return the items of a sequence."""
        return [Header(item, self.read_bulk) for item in self._items(name)]

    def item(self, name: Name, index: int = 0) -> "Header":
        """Return one item of a sequence, or an empty header if there is no such item."""
        selected = self._items(name)[index : index + 1]
        return Header(selected[0] if selected else {}, self.read_bulk)

    def binary(self, name: Name) -> bytes:
        """Return a binary value, or a value that came as 16-bit numbers, as little-endian bytes."""
        attribute = self._attribute(name)
        if "BulkDataURI" in attribute:
            return self.read_bulk(attribute["BulkDataURI"])
        if "InlineBinary" in attribute:
            return base64.b64decode(attribute["InlineBinary"])
        words = [int(value) & 0xFFFF for value in self.numbers(name)]
        return struct.pack(f"<{len(words)}H", *words)

    def for_frame(self, index: int, macro: str) -> "Header":
        """Return the item that holds a functional group macro's attributes for one frame.

        The frame's own functional groups come first, then the shared ones, then the top level.
        """
        per_frame = self._items("PerFrameFunctionalGroupsSequence")[index : index + 1]
        shared = self._items("SharedFunctionalGroupsSequence")[:1]
        for groups in (*per_frame, *shared):
            item = Header(groups, self.read_bulk).item(macro)
            if item.attributes:
                return item
        return self

    def _attribute(self, name: Name) -> Attribute:
        key = tags.key(name) if isinstance(name, str) else f"{name:08X}"
        return self.attributes.get(key, {})

    def _items(self, name: Name) -> list[Attributes]:
        attribute = self._attribute(name)
        return attribute.get("Value", []) if attribute.get("vr") == "SQ" else []


def _format_name(group: str) -> str:
    """Turn `Doe^Jane^Ann` into `Doe, Jane Ann`."""
    family, _, rest = group.partition("^")
    other_names = " ".join(rest.replace("^", " ").split())
    return ", ".join(filter(None, (family, other_names)))


def _format_time(text: str) -> str:
    """Turn `143005.5` into `14:30:05.5`."""
    clock = text[:6]
    digit_count = len(clock) - len(clock.lstrip("0123456789"))
    if ":" in text or not digit_count:
        return text
    pairs = [text[start : start + 2] for start in range(0, digit_count, 2)]
    return ":".join(pairs) + text[digit_count:]
