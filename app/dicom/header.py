"""Read a stored header by keyword, whatever VR its sender chose."""

import base64
import struct
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from app.dicom import json_model, tags
from app.dicom.json_model import Attribute, Attributes

Name = str | int
"""A keyword or a tag."""


_ABSURD = 1e18


def _no_bulk(path: str) -> bytes:
    return b""


@dataclass(frozen=True)
class Header:
    attributes: Attributes
    read_bulk: Callable[[str], bytes] = _no_bulk

    def __contains__(self, name: Name) -> bool:
        return bool(self._attribute(name))

    def values(self, name: Name) -> list[Any]:
        found = self._attribute(name)
        return (
            [] if found.get("vr") == "SQ" else [v for v in found.get("Value", ()) if v is not None]
        )

    def numbers(self, name: Name) -> list[float]:
        found = (json_model.decimal(v) if isinstance(v, str) else v for v in self.values(name))
        return [v for v in found if isinstance(v, int | float) and abs(v) < _ABSURD]

    def number(self, name: Name) -> float | None:
        return next(iter(self.numbers(name)), None)

    def text(self, name: Name) -> str:
        """The values as DICOM writes them."""
        vr = self._attribute(name).get("vr", "")
        return "\\".join(json_model.written(vr, value) for value in self.values(name)).strip()

    def shown(self, name: Name) -> str:
        """The values as a person would write them."""
        vr, text = self._attribute(name).get("vr"), self.text(name)
        if vr == "PN":
            return " = ".join(_name(group) for group in text.split("=") if group)
        if vr in ("DA", "DT") and text[:8].isdigit() and len(text) >= 8:
            return f"{text[:4]}-{text[4:6]}-{text[6:8]} {_time(text[8:])}".strip()
        return _time(text) if vr == "TM" else text

    def items(self, name: Name) -> list["Header"]:
        return [Header(item, self.read_bulk) for item in self._items(name)]

    def item(self, name: Name, index: int = 0) -> "Header":
        """One item of a sequence; an empty one if there is no such item."""
        return Header(next(iter(self._items(name)[index : index + 1]), {}), self.read_bulk)

    def binary(self, name: Name) -> bytes:
        """A binary value, or one that came as 16-bit numbers, as little-endian bytes."""
        found = self._attribute(name)
        if "BulkDataURI" in found:
            return self.read_bulk(found["BulkDataURI"])
        if "InlineBinary" in found:
            return base64.b64decode(found["InlineBinary"])
        words = [int(value) & 0xFFFF for value in self.numbers(name)]
        return struct.pack(f"<{len(words)}H", *words)

    def for_frame(self, index: int, macro: str) -> "Header":
        """Where a macro's attributes are: with the frame, shared, or at the top level."""
        own = self._items("PerFrameFunctionalGroupsSequence")[index : index + 1]
        for group in (*own, *self._items("SharedFunctionalGroupsSequence")[:1]):
            if (found := Header(group, self.read_bulk).item(macro)).attributes:
                return found
        return self

    def _attribute(self, name: Name) -> Attribute:
        return self.attributes.get(tags.key(name) if isinstance(name, str) else f"{name:08X}", {})

    def _items(self, name: Name) -> list[Attributes]:
        found = self._attribute(name)
        return found.get("Value", []) if found.get("vr") == "SQ" else []


def _name(group: str) -> str:
    family, _, rest = group.partition("^")
    return ", ".join(filter(None, (family, " ".join(rest.replace("^", " ").split()))))


def _time(text: str) -> str:
    digits = len(text[:6]) - len(text[:6].lstrip("0123456789"))
    if ":" in text or not digits:
        return text
    return ":".join(text[start : start + 2] for start in range(0, digits, 2)) + text[digits:]
