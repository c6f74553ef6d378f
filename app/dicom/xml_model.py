"""Convert between the JSON model and XML in the Native DICOM Model (PS3.19 A.1)."""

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
_PRIVATE_BLOCKS = [f"{block:02X}" for block in range(0x10, 0x100)]  # PS3.5 7.8.1


def encode(attributes: Attributes) -> bytes:
    """Encode attributes as an XML document. A character that XML forbids becomes U+FFFD."""
    document = f"{_OPENING}{''.join(_write_data_set(attributes))}</NativeDicomModel>"
    return _NOT_XML.sub("\ufffd", document).encode()


def _write_data_set(attributes: Attributes) -> Iterator[str]:
    for key, attribute in attributes.items():
        tag = int(key, 16)
        label = ""
        if keyword := tags.keyword(tag):
            label = f' keyword="{keyword}"'
        elif tags.is_private(tag) and tag & 0xFFFF >= 0x1000:
            creators = values_of(attributes, f"{tags.creator_of(tag):08X}")
            if creators and isinstance(creators[0], str):
                # The creator stands in for the block number, PS3.19 table A.1.5-2.
                key = f"{tag & 0xFFFF00FF:08X}"
                label = f" privateCreator={quoteattr(creators[0])}"
        yield f'<DicomAttribute tag="{key}" vr="{attribute["vr"]}"{label}>'
        yield from _write_values(attribute)
        yield "</DicomAttribute>"


def _write_values(attribute: Attribute) -> Iterator[str]:
    if "BulkDataURI" in attribute:
        yield f"<BulkData uri={quoteattr(attribute['BulkDataURI'])}/>"
    if "InlineBinary" in attribute:
        yield f"<InlineBinary>{attribute['InlineBinary']}</InlineBinary>"
    for number, value in enumerate(attribute.get("Value", ()), 1):
        if attribute["vr"] == "SQ":
            node_name = "Item"
            content = "".join(_write_data_set(value))
        elif attribute["vr"] == "PN":
            node_name = "PersonName"
            groups = value or {}
            content = "".join(_write_name_group(group, text) for group, text in groups.items())
        else:
            node_name = "Value"
            content = "" if value is None else escape(str(value), {"\r": "&#13;"})
        yield f'<{node_name} number="{number}">{content}</{node_name}>'


def _write_name_group(group: str, text: str) -> str:
    components = zip(_NAME_PARTS, text.split("^", 4), strict=False)
    content = "".join(f"<{part}>{escape(value)}</{part}>" for part, value in components if value)
    return f"<{group}>{content}</{group}>"


def decode(document: bytes, max_depth: int) -> Attributes:
    """Parse a sender's XML document into the form that `json_model.decode` takes and checks."""
    try:
        root = ElementTree.fromstring(document)
    except (ParseError, DefusedXmlException, LookupError, ValueError) as error:
        raise Unreadable(f"The metadata is not acceptable XML: {error}") from error
    name_without_namespace = root.tag.rpartition("}")[2]
    if name_without_namespace != "NativeDicomModel":
        raise Unreadable("The metadata's root element is not NativeDicomModel")
    return _read_data_set(root, depth=0, max_depth=max_depth)


def _read_data_set(parent: Node, depth: int, max_depth: int) -> Attributes:
    if depth > max_depth:
        raise LimitExceeded("The nesting of sequences", "sequence_depth", max_depth)
    attributes: Attributes = {}
    # Creators that are spelt out claim their blocks before any block is handed out.
    for node in sorted(parent.findall("{*}DicomAttribute"), key=_has_creator):
        key = node.get("tag", "").upper()
        if _has_creator(node):
            key = _assign_private_block(attributes, key, node.attrib["privateCreator"])
        values: list[Any] = [
            *(value.text for value in node.findall("{*}Value")),
            *(_read_name(name) for name in node.findall("{*}PersonName")),
            *(_read_data_set(item, depth + 1, max_depth) for item in node.findall("{*}Item")),
        ]
        attribute: Attribute = {"vr": node.get("vr"), "Value": values}
        bulk = node.find("{*}BulkData")
        if bulk is not None:
            attribute["BulkDataURI"] = bulk.get("uri") or f"urn:uuid:{bulk.get('uuid')}"
        attribute["InlineBinary"] = node.findtext("{*}InlineBinary")
        attributes[key] = attribute
    return attributes


def _has_creator(node: Node) -> bool:
    return bool(node.get("privateCreator"))


def _assign_private_block(attributes: Attributes, key: str, creator: str) -> str:
    """Return a private element's key in its creator's block, reserving a block if there is none."""
    group, stated_block, element = key[:4], key[4:6], key[6:]
    blocks = _PRIVATE_BLOCKS
    if stated_block >= "10":  # the sender's own choice of block is tried first
        blocks = [stated_block, *blocks]
    reserved = (
        block for block in blocks if values_of(attributes, f"{group}00{block}") == [creator]
    )
    free = (block for block in blocks if f"{group}00{block}" not in attributes)
    block = next(reserved, None) or next(free, None)
    if block is None:
        raise Unreadable(f"Group {group} in the metadata has more than 240 private creators")
    attributes[f"{group}00{block}"] = {"vr": "LO", "Value": [creator]}
    return f"{group}{block}{element}"


def _read_name(node: Node) -> dict[str, str]:
    name = {}
    for group in NAME_GROUPS:
        components = [node.findtext(f"{{*}}{group}/{{*}}{part}", "") for part in _NAME_PARTS]
        name[group] = "^".join(components).rstrip("^")
    return name
