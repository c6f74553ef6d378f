"""Refuse DICOM JSON or XML that passes a limit, before it is parsed.

A parser builds every object of a document at once, at up to thirty times its size. Counting the
characters that open those objects takes no memory, and a hundredth of the time. Such characters
in text values count too, which the limits leave ample room for.
"""

from app.config import Limits
from app.dicom.parser import MEMORY_OVERHEAD
from app.errors import LimitExceeded

_JSON_WHITESPACE = b" \t\r\n"
_MEMBERS_PER_ELEMENT = 3  # its tag, `vr` and `Value`


def check_json(document: bytes, limits: Limits) -> None:
    """Raise `LimitExceeded` if a JSON document has too many items, elements or values."""
    objects = document.count(b"{")
    if objects > limits.items:
        compact = document.translate(None, _JSON_WHITESPACE)
        in_lists = compact.count(b"[{") + compact.count(b",{")
        names = compact.count(b'{"Alphabetic"')
        is_in_a_list_itself = compact.startswith(b"[{")
        _check_items(in_lists - names - is_in_a_list_itself, limits)
    members = document.count(b'":')
    _check_nodes(max(objects, document.count(b"["), members // _MEMBERS_PER_ELEMENT), limits)
    # A comma stands before each list entry and each member of an object, but for the first.
    if document.count(b",") - members > limits.values:
        raise LimitExceeded("The value count", "values", limits.values)


def check_xml(document: bytes, limits: Limits) -> None:
    """Raise `LimitExceeded` if an XML document has too many items or other nodes."""
    markup = document.replace(b"\0", b"")  # which makes the ASCII of UTF-16 plain
    prefixed_items = markup.count(b":Item ") + markup.count(b":Item/")
    _check_items(markup.count(b"<Item") + prefixed_items, limits)
    _check_nodes(markup.count(b"<") - markup.count(b"</"), limits)


def _check_items(count: int, limits: Limits) -> None:
    if count > limits.items:
        raise LimitExceeded("The item count", "items", limits.items)


def _check_nodes(count: int, limits: Limits) -> None:
    if count * MEMORY_OVERHEAD > limits.header_size:
        raise LimitExceeded("The metadata", "header_size", limits.header_size)
