"""Convert a data set to the DICOM JSON model (PS3.18 F.2) and back, and build JSON attributes."""

import base64
import math
import re
import struct
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, TypeAlias

import orjson

from app.config import Limits
from app.dicom import charsets, tags
from app.dicom.charsets import Charset
from app.dicom.dataset import DataSet, Element, Stream, get_text, text_element
from app.errors import LimitExceeded, Unreadable

Attribute: TypeAlias = dict[str, Any]
"""One element: `vr`, and at most one of `Value`, `InlineBinary` and `BulkDataURI`."""
Attributes: TypeAlias = dict[str, Attribute]
"""A data set, keyed by eight hex digits."""

NAME_GROUPS = ("Alphabetic", "Ideographic", "Phonetic")

_URI_OPENING = b'"BulkDataURI":"'
_DECIMAL = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_NOT_FINITE = {"nan": "NaN", "inf": "Infinity", "-inf": "-Infinity"}
_MAX_SAFE_INTEGER = 2**53  # beyond this a JavaScript reader would round
_MAX_CACHED_LENGTH = 256
_MAX_DECIMAL_READ = 64  # characters
_MAX_DECIMAL_WRITTEN = 16  # characters, PS3.5 6.2


# Building and reading attributes


def attribute(vr: str, *values: Any) -> Attribute:
    """Build an attribute. With no values it is empty."""
    return {"vr": vr, "Value": list(values)} if values else {"vr": vr}


def by_keyword(**values: Any) -> Attributes:
    """Build attributes from keywords. A list is several values or items; None is an empty value."""
    attributes = {}
    for keyword, value in values.items():
        vr = tags.dictionary_vr(tags.tag(keyword))
        attributes[tags.key(keyword)] = attribute(vr, *as_value_list(value))
    return dict(sorted(attributes.items()))


def elements_by_keyword(**values: Any) -> DataSet:
    """Build elements from keywords, like `by_keyword`.

    The values must be ASCII, which fits the character set of any data set that they are put into.
    """
    data_set = decode(by_keyword(**values))
    del data_set[tags.CHARACTER_SET]
    return data_set


def as_value_list(value: Any) -> list[Any]:
    """Wrap a single value in a list. None and the empty string are no value at all."""
    if isinstance(value, list):
        return value
    if value in (None, ""):
        return []
    return [value]


def values_of(attributes: Attributes, key: str) -> list[Any]:
    """Return an attribute's values or items, or an empty list if it is absent or empty."""
    return attributes.get(key, {}).get("Value", [])  # type: ignore[no-any-return]


def parse_decimal(value: str) -> int | float | None:
    """Parse a DS or IS value, allowing a decimal comma. Return None if it is not a number."""
    digits = value.strip(" \0").replace(",", ".")
    if len(digits) > _MAX_DECIMAL_READ or not _DECIMAL.fullmatch(digits):
        return None
    number = float(digits)
    if not math.isfinite(number):
        return None
    is_integer = digits.lstrip("+-").isdigit() and abs(number) < _MAX_SAFE_INTEGER
    return int(number) if is_integer else number


def format_value(vr: str, value: Any) -> str:
    """Return one JSON value as the text that a data set holds for it."""
    if value is None:
        return ""
    if vr == "PN" and isinstance(value, dict):
        return "=".join(value.get(group) or "" for group in NAME_GROUPS).rstrip("=")
    if isinstance(value, dict | list):
        raise ValueError("expected a string or a number")
    if vr in ("DS", "IS") and isinstance(value, float):
        return _format_decimal(value)
    return str(value)


def _format_decimal(number: float) -> str:
    """Return the most precise form of a number that fits in a DS value."""
    exact = repr(number).removesuffix(".0")
    rounded = (f"{number:.{digits}g}" for digits in range(_MAX_DECIMAL_WRITTEN, 0, -1))
    return next(form for form in (exact, *rounded) if len(form) <= _MAX_DECIMAL_WRITTEN)


# From a data set to JSON


def encode(data_set: DataSet, charset: Charset, prefix: str = "") -> bytes:
    """Encode a data set as JSON text, in which each BulkDataURI is a path within the instance.

    `charset` applies unless the data set names its own. `prefix` is the path of a sequence item.
    """
    if tags.CHARACTER_SET in data_set:
        label = get_text(data_set, tags.CHARACTER_SET)[: charsets.MAX_LABEL_LENGTH]
        charset = charset.for_label(label)
    codec, fallback = charset.codec, charset.fallback
    members = []
    for tag, (vr, value) in sorted(data_set.items()):
        if isinstance(value, bytes):
            is_short = len(value) <= _MAX_CACHED_LENGTH
            encode_member = _encode_member_cached if is_short else _encode_member
            if member := encode_member(tag, vr, value, codec, fallback):
                members.append(member)
        elif isinstance(value, list):
            items = b",".join(
                encode(item, charset, f"{prefix}{tag:08X}/{number}/")
                for number, item in enumerate(value, 1)
            )
            content = b',"Value":[%b]' % items if items else b""
            members.append(b'"%08X":{"vr":"SQ"%b}' % (tag, content))
        elif tag != tags.TRAILING_PADDING:
            path = f"{prefix}{tag:08X}".encode()
            members.append(b'"%08X":{"vr":"%b",%b%b"}' % (tag, vr.encode(), _URI_OPENING, path))
    return b"{%b}" % b",".join(members)


def with_bulk_base(header: bytes, base: str, query: str = "") -> bytes:
    """Put `base` before each BulkDataURI in JSON text, and `query` after it.

    The text need not be parsed: quotes in values are escaped, so no value can look like the key.
    """
    if query:
        header = re.sub(_URI_OPENING + rb'[^"]*', lambda uri: uri[0] + query.encode(), header)
    escaped_base = orjson.dumps(base)[1:-1]
    return header.replace(_URI_OPENING, _URI_OPENING + escaped_base)


def _encode_member(tag: int, vr: str, value: bytes, codec: str | None, fallback: str) -> bytes:
    """Encode one element as `"TAG":{...}`. Group lengths, file meta and padding give nothing."""
    is_group_length = tag & 0xFFFF == 0
    if is_group_length or tag >> 16 == tags.FILE_META_GROUP or tag == tags.TRAILING_PADDING:
        return b""
    if tag == tags.CHARACTER_SET:
        member = attribute("CS", charsets.UTF_8)
    elif vr in tags.BINARY_VRS and value:
        member = {"vr": vr, "InlineBinary": base64.b64encode(value).decode()}
    else:
        values = _parse_values(vr, value, Charset(codec, fallback)) if value else []
        has_value = any(parsed is not None for parsed in values)
        member = attribute(vr, *values) if has_value else attribute(vr)
    return b'"%08X":%b' % (tag, orjson.dumps(member))


# Most elements of one slice are the same in the next.
_encode_member_cached = lru_cache(maxsize=16384)(_encode_member)


def _parse_values(vr: str, value: bytes, charset: Charset) -> list[Any]:
    """Parse an element's bytes into JSON values. An empty or malformed value becomes None."""
    if vr == "AT":
        pairs = struct.iter_unpack("<HH", value[: len(value) // 4 * 4])
        return [f"{group:04X}{number:04X}" for group, number in pairs]
    if number_format := tags.NUMBER_FORMATS.get(vr):
        count = len(value) // tags.WORD_SIZES[vr]
        numbers = struct.unpack_from(f"<{count}{number_format}", value)
        # A number that JSON cannot hold goes as a string.
        if vr in ("FL", "FD"):
            return [
                number if math.isfinite(number) else _NOT_FINITE[str(number)] for number in numbers
            ]
        return [number if abs(number) < _MAX_SAFE_INTEGER else str(number) for number in numbers]
    decoded = charset.decode(value)
    parts = [decoded] if vr in tags.SINGLE_TEXT_VRS else decoded.split("\\")
    if vr == "DS":
        return [parse_decimal(part) for part in parts]
    if vr == "IS":
        return [_as_integer(parse_decimal(part)) for part in parts]
    if vr == "PN":
        return [_parse_name(part) for part in parts]
    if vr in ("UI", "AE"):
        return [part.strip(" \0") or None for part in parts]
    return [part.rstrip(" \0") or None for part in parts]


def _as_integer(number: float | None) -> int | None:
    if number is not None and number % 1 == 0 and abs(number) < _MAX_SAFE_INTEGER:
        return int(number)
    return None


def _parse_name(name: str) -> dict[str, str] | None:
    groups = (group.rstrip(" \0") for group in name.split("=", 2))
    by_kind = {kind: group for kind, group in zip(NAME_GROUPS, groups, strict=False) if group}
    return by_kind or None


# From JSON to a data set


def decode(
    attributes: Any, fetch: Callable[[int, str], Stream] | None = None, max_depth: int = 64
) -> DataSet:
    """Build a data set, in UTF-8, from a sender's parsed JSON, and refuse JSON that is malformed.

    `fetch` takes a tag and its BulkDataURI, and returns the value.
    """
    return _Decoder(fetch, max_depth).decode_data_set(attributes, depth=0)


def decode_within(
    limits: Limits, attributes: Any, fetch: Callable[[int, str], Stream] | None = None
) -> DataSet:
    """Build a data set as `decode` does, and refuse one that passes a limit."""
    return _Decoder(fetch, limits.sequence_depth, limits).decode_data_set(attributes, depth=0)


@dataclass
class _Decoder:
    fetch: Callable[[int, str], Stream] | None
    max_depth: int
    limits: Limits | None = None
    item_count: int = 0

    def decode_data_set(self, attributes: Any, depth: int) -> DataSet:
        if depth > self.max_depth:
            raise LimitExceeded("The nesting of sequences", "sequence_depth", self.max_depth)
        if not isinstance(attributes, dict):
            raise Unreadable("A data set in the metadata is not an object")
        if self.limits and len(attributes) > self.limits.elements:
            raise LimitExceeded("The element count", "elements", self.limits.elements)
        data_set: DataSet = {}
        for key, member in attributes.items():
            tag = tags.parse(key)
            if tag is None or tag >> 16 == tags.ITEM_GROUP:
                raise Unreadable(f"{key[:64]!r} in the metadata is not a tag")
            try:
                data_set[tag] = self._decode_element(tag, member, depth)
            except (ValueError, TypeError, AttributeError, OverflowError, struct.error) as error:
                raise Unreadable(f"{tags.describe(tag)} in the metadata is malformed") from error
        if depth == 0 or tags.CHARACTER_SET in data_set:
            data_set[tags.CHARACTER_SET] = text_element("CS", charsets.UTF_8)
        return data_set

    def _decode_element(self, tag: int, member: Attribute, depth: int) -> Element:
        # Of a choice in the dictionary, such as `OB or OW`, the last is taken.
        vr = member.get("vr") or tags.dictionary_vr(tag).split()[-1]
        values = member.get("Value") or []
        if vr not in tags.VRS or not isinstance(values, list):
            raise ValueError(vr)
        if vr == "SQ":
            self.item_count += len(values)
            if self.limits and self.item_count > self.limits.items:
                raise LimitExceeded("The item count", "items", self.limits.items)
            return Element(vr, [self.decode_data_set(item or {}, depth + 1) for item in values])
        if uri := member.get("BulkDataURI"):
            if self.fetch is None:
                raise ValueError("there is no bulk data to refer to")
            stream = self.fetch(tag, _unwrap_string(uri))
            is_encapsulated = stream.length is None
            return Element("OB" if is_encapsulated else vr, stream)
        if inline := member.get("InlineBinary"):
            without_spaces = "".join(_unwrap_string(inline).split())
            return Element(vr, base64.b64decode(without_spaces, validate=True))
        return _element_from_values(vr, values)


def _unwrap_string(value: Any) -> str:
    """Return a BulkDataURI or InlineBinary, which early editions of the standard put in a list."""
    if isinstance(value, list):
        (value,) = value
    return str(value)


def _element_from_values(vr: str, values: list[Any]) -> Element:
    if vr == "AT":
        return Element(vr, tags.pack(int(value, 16) for value in values))
    if number_format := tags.NUMBER_FORMATS.get(vr):
        is_float = vr in ("FL", "FD")
        numbers = [float(value) if is_float else int(str(value)) for value in values]
        return Element(vr, struct.pack(f"<{len(values)}{number_format}", *numbers))
    if vr in tags.BINARY_VRS and values:
        raise ValueError("binary values go in InlineBinary or BulkDataURI")
    return text_element(vr, "\\".join(format_value(vr, value) for value in values))
