"""The Native DICOM Model (PS3.19 A.1), converted to and from the JSON model."""

import re
from collections.abc import Iterator
from typing import Any
from xml.etree.ElementTree import Element as Node
from xml.etree.ElementTree import ParseError
from xml.sax.saxutils import escape, quoteattr

from defusedxml import DefusedXmlException, ElementTree

from app.dicom import tags
from app.dicom.json_model import NAME_GROUPS, Attribute, Attributes, values_of
from app.errors import LimitExceeded, Unreadable

_OPENING = (
    '<?xml version="1.0" encoding="UTF-8"?>\n<NativeDicomModel'
    ' xmlns="http://dicom.nema.org/PS3.19/models/NativeDICOM" xml:space="preserve">'
)
_NAME_PARTS = ("FamilyName", "GivenName", "MiddleName", "NamePrefix", "NameSuffix")
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


def encode(attributes: Attributes) -> bytes:
    document = f"{_OPENING}{''.join(_data_set(attributes))}</NativeDicomModel>"
    return _NOT_XML.sub("\ufffd", document).encode()


def _data_set(attributes: Attributes) -> Iterator[str]:
    for key, attribute in attributes.items():
        tag, label = int(key, 16), ""
        if keyword := tags.keyword(tag):
            label = f' keyword="{keyword}"'
        elif tags.is_private(tag) and tag & 0xFFFF >= 0x1000:
            creators = values_of(attributes, f"{tags.creator_of(tag):08X}")
            if creators and isinstance(creators[0], str):
                # The creator stands in for the block number, PS3.19 table A.1.5-2.
                key, label = f"{tag & 0xFFFF00FF:08X}", f" privateCreator={quoteattr(creators[0])}"
        yield f'<DicomAttribute tag="{key}" vr="{attribute["vr"]}"{label}>'
        yield from _content(attribute)
        yield "</DicomAttribute>"


def _content(attribute: Attribute) -> Iterator[str]:
    if "BulkDataURI" in attribute:
        yield f"<BulkData uri={quoteattr(attribute['BulkDataURI'])}/>"
    if "InlineBinary" in attribute:
        yield f"<InlineBinary>{attribute['InlineBinary']}</InlineBinary>"
    for number, value in enumerate(attribute.get("Value", ()), 1):
        if attribute["vr"] == "SQ":
            node, inner = "Item", "".join(_data_set(value))
        elif attribute["vr"] == "PN":
            node, inner = "PersonName", "".join(_name(*group) for group in (value or {}).items())
        else:
            node, inner = "Value", "" if value is None else escape(str(value), {"\r": "&#13;"})
        yield f'<{node} number="{number}">{inner}</{node}>'


def _name(group: str, written: str) -> str:
    parts = zip(_NAME_PARTS, written.split("^", 4), strict=False)
    return f"<{group}>{''.join(f'<{n}>{escape(p)}</{n}>' for n, p in parts if p)}</{group}>"


def decode(document: bytes, max_depth: int) -> Attributes:
    try:
        root = ElementTree.fromstring(document)
    except (ParseError, DefusedXmlException, LookupError, ValueError) as error:
        raise Unreadable(f"The metadata is not acceptable XML: {error}") from error
    if root.tag.rpartition("}")[2] != "NativeDicomModel":
        raise Unreadable("The metadata's root element is not NativeDicomModel")
    return _read_data_set(root, 0, max_depth)


def _read_data_set(parent: Node, depth: int, max_depth: int) -> Attributes:
    if depth > max_depth:
        raise LimitExceeded("The nesting of sequences", "sequence_depth", max_depth)
    attributes: Attributes = {}
    # Creators that are spelt out claim their blocks before any block is handed out.
    for node in sorted(parent.findall("{*}DicomAttribute"), key=_has_creator):
        key = node.get("tag", "").upper()
        if _has_creator(node):
            key = _place_private(attributes, key, node.attrib["privateCreator"])
        values: list[Any] = [
            *(value.text for value in node.findall("{*}Value")),
            *(_read_name(name) for name in node.findall("{*}PersonName")),
            *(_read_data_set(item, depth + 1, max_depth) for item in node.findall("{*}Item")),
        ]
        attribute: Attribute = {"vr": node.get("vr"), "Value": values}
        if (bulk := node.find("{*}BulkData")) is not None:
            attribute["BulkDataURI"] = bulk.get("uri") or f"urn:uuid:{bulk.get('uuid')}"
        attribute["InlineBinary"] = node.findtext("{*}InlineBinary")
        attributes[key] = attribute
    return attributes


def _has_creator(node: Node) -> bool:
    return bool(node.get("privateCreator"))


def _place_private(attributes: Attributes, key: str, creator: str) -> str:
    """The tag of a private element, in its creator's block or in a newly reserved one."""
    group, named = key[:4], key[4:6]
    blocks = [named] * (named >= "10") + [f"{block:02X}" for block in range(0x10, 0x100)]
    own = (block for block in blocks if values_of(attributes, f"{group}00{block}") == [creator])
    free = (block for block in blocks if f"{group}00{block}" not in attributes)
    block = next(own, None) or next(free, None)
    if block is None:
        raise Unreadable(f"Group {group} in the metadata has more than 240 private creators")
    attributes[f"{group}00{block}"] = {"vr": "LO", "Value": [creator]}
    return f"{group}{block}{key[6:]}"


def _read_name(node: Node) -> dict[str, str]:
    return {
        group: "^".join(node.findtext(f"{{*}}{group}/{{*}}{p}", "") for p in _NAME_PARTS).rstrip(
            "^"
        )
        for group in NAME_GROUPS
    }
