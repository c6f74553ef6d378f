"""Format a header as text for people to read."""

import base64
from collections.abc import Iterator

from app.dicom import json_model, tags
from app.dicom.json_model import Attribute, Attributes

_BYTES_SHOWN = 16


def dump(attributes: Attributes) -> str:
    """Return a line for each attribute, with the items of sequences indented."""
    return "".join(f"{printable(line).rstrip()}\n" for line in _lines(attributes, indent=""))


def printable(text: str) -> str:
    """Replace control characters, which a terminal would obey, with spaces."""
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else " " for char in text)


def _lines(attributes: Attributes, indent: str) -> Iterator[str]:
    for key, attribute in attributes.items():
        label = f"{indent}({key[:4]},{key[4:]}) {attribute['vr']} {tags.keyword(int(key, 16))}"
        if attribute["vr"] == "SQ":
            yield label
            for number, item in enumerate(attribute.get("Value", ()), 1):
                yield f"{indent}  Item {number}"
                yield from _lines(item, indent + "    ")
        else:
            yield f"{label:<52} {_format_value(attribute)}"


def _format_value(attribute: Attribute) -> str:
    if "BulkDataURI" in attribute:
        return "(bulk data)"
    if "InlineBinary" in attribute:
        data = base64.b64decode(attribute["InlineBinary"])
        if len(data) > _BYTES_SHOWN:
            return f"{data[:_BYTES_SHOWN].hex(' ')} ... ({len(data)} bytes)"
        return data.hex(" ")
    values = attribute.get("Value", ())
    return "\\".join(json_model.format_value(attribute["vr"], value) for value in values)
