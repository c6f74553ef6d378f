"""Format a header as text or HTML for people to read."""

import base64
from collections.abc import Iterator
from html import escape
from typing import NamedTuple

from app.dicom import json_model, tags
from app.dicom.json_model import Attribute, Attributes

_BYTES_SHOWN = 16
_STYLE = (
    ":root{color-scheme:light dark}body{font:14px/1.4 system-ui,sans-serif;margin:2em}"
    "th,td{text-align:left;vertical-align:top;padding-right:1.5em}"
    "td:first-child{white-space:pre;font-family:monospace}td:last-child{overflow-wrap:anywhere}"
)


class _Row(NamedTuple):
    """An attribute, or the heading of an item."""

    tag: str
    """Indented by its depth in sequences."""
    vr: str = ""
    keyword: str = ""
    value: str = ""


def dump(attributes: Attributes) -> str:
    """Return a line for each attribute, with the items of sequences indented."""
    lines = (
        f"{f'{row.tag} {row.vr} {row.keyword}':<52} {row.value}"
        for row in _rows(attributes, indent="")
    )
    return "".join(f"{printable(line).rstrip()}\n" for line in lines)


def as_html(attributes: Attributes) -> str:
    """Return a whole HTML page with a table row for each attribute, and for each item."""
    rows = "".join(
        f"<tr>{''.join(f'<td>{escape(printable(cell))}</td>' for cell in row)}</tr>\n"
        for row in _rows(attributes, indent="")
    )
    return (
        f"<!doctype html>\n<html><head><title>DICOM header</title><style>{_STYLE}</style></head>\n"
        "<body><table><tr><th>Tag</th><th>VR</th><th>Keyword</th><th>Value</th></tr>\n"
        f"{rows}</table></body></html>\n"
    )


def printable(text: str) -> str:
    """Replace control characters, which a terminal would obey, with spaces."""
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else " " for char in text)


def _rows(attributes: Attributes, indent: str) -> Iterator[_Row]:
    for key, attribute in attributes.items():
        row = _Row(f"{indent}({key[:4]},{key[4:]})", attribute["vr"], tags.keyword(int(key, 16)))
        if attribute["vr"] == "SQ":
            yield row
            for number, item in enumerate(attribute.get("Value", ()), 1):
                yield _Row(f"{indent}  Item {number}")
                yield from _rows(item, indent + "    ")
        else:
            yield row._replace(value=_format_value(attribute))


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
