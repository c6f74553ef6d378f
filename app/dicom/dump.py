"""A header as text for people to read."""

import base64
from collections.abc import Iterator

from app.dicom import json_model, tags
from app.dicom.json_model import Attribute, Attributes


def dump(attributes: Attributes) -> str:
    return "".join(f"{printable(line).rstrip()}\n" for line in _lines(attributes, ""))


def printable(text: str) -> str:
    """The text without whatever a terminal would obey."""
    return text if text.isprintable() else "".join(c if c.isprintable() else " " for c in text)


def _lines(attributes: Attributes, indent: str) -> Iterator[str]:
    for key, attribute in attributes.items():
        label = f"{indent}({key[:4]},{key[4:]}) {attribute['vr']} {tags.keyword(int(key, 16))}"
        if attribute["vr"] == "SQ":
            yield label
            for number, item in enumerate(attribute.get("Value", ()), 1):
                yield f"{indent}  Item {number}"
                yield from _lines(item, indent + "    ")
        else:
            yield f"{label:<52} {_value(attribute)}"


def _value(attribute: Attribute) -> str:
    if "BulkDataURI" in attribute:
        return "(bulk data)"
    if "InlineBinary" in attribute:
        data = base64.b64decode(attribute["InlineBinary"])
        return data[:16].hex(" ") + (f" ... ({len(data)} bytes)" if len(data) > 16 else "")
    return "\\".join(json_model.written(attribute["vr"], v) for v in attribute.get("Value", ()))
