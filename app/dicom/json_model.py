"""The DICOM JSON model (PS3.18 F.2), from a data set and back."""

import base64
import math
import re
import struct
from collections.abc import Callable
from functools import lru_cache
from typing import Any, TypeAlias

import orjson

from app.dicom import charsets, tags
from app.dicom.charsets import Charset
from app.dicom.dataset import DataSet, Element, Stream, text, text_element
from app.errors import LimitExceeded, Unreadable

Attribute: TypeAlias = dict[str, Any]
"""One element: `vr`, and at most one of `Value`, `InlineBinary` and `BulkDataURI`."""
Attributes: TypeAlias = dict[str, Attribute]
"""A data set, keyed by eight hex digits."""

NAME_GROUPS = ("Alphabetic", "Ideographic", "Phonetic")

_URI = b'"BulkDataURI":"'
_DECIMAL = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_NOT_FINITE = {"nan": "NaN", "inf": "Infinity", "-inf": "-Infinity"}
_SAFE_INTEGER = 2**53  # beyond this a JavaScript reader would round


def encode(data_set: DataSet, charset: Charset, prefix: str = "") -> bytes:
    """JSON text, in which each BulkDataURI is a path within the instance."""
    if tags.CHARACTER_SET in data_set:
        charset = charset.named(text(data_set, tags.CHARACTER_SET)[:128])
    codec, fallback = charset.codec, charset.fallback
    members = []
    for tag, (vr, value) in sorted(data_set.items()):
        if isinstance(value, bytes):
            convert = _remembered_member if len(value) <= 256 else _member
            if member := convert(tag, vr, value, codec, fallback):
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
            members.append(b'"%08X":{"vr":"%b",%b%b"}' % (tag, vr.encode(), _URI, path))
    return b"{%b}" % b",".join(members)


def with_bulk_base(header: bytes, base: str, query: str = "") -> bytes:
    """Put `base` before each BulkDataURI, and `query` after it.

    Quotes in values are escaped, so none can match.
    """
    if query:
        header = re.sub(_URI + rb'[^"]*', lambda found: found[0] + query.encode(), header)
    return header.replace(_URI, _URI + orjson.dumps(base)[1:-1])


def attribute(vr: str, *values: Any) -> Attribute:
    return {"vr": vr, "Value": list(values)} if values else {"vr": vr}


def by_keyword(**values: Any) -> Attributes:
    """Attributes from keywords. A list is several values or items, and None is an empty value."""
    built = {}
    for keyword, value in values.items():
        listed = value if isinstance(value, list) else [] if value in (None, "") else [value]
        built[tags.key(keyword)] = attribute(tags.dictionary_vr(tags.tag(keyword)), *listed)
    return dict(sorted(built.items()))


def values_of(attributes: Attributes, key: str) -> list[Any]:
    return attributes.get(key, {}).get("Value", [])  # type: ignore[no-any-return]


def decimal(written: str) -> int | float | None:
    """The number in a DS or IS value, allowing a decimal comma; None if there is none."""
    written = written.strip(" \0").replace(",", ".")
    if len(written) > 64 or not _DECIMAL.fullmatch(written):
        return None
    number = float(written)
    if not math.isfinite(number):
        return None
    is_integer = written.lstrip("+-").isdigit() and abs(number) < _SAFE_INTEGER
    return int(number) if is_integer else number


def _member(tag: int, vr: str, value: bytes, codec: str | None, fallback: str) -> bytes:
    if tag & 0xFFFF == 0 or tag >> 16 == 2 or tag == tags.TRAILING_PADDING:
        return b""
    if tag == tags.CHARACTER_SET:
        converted = attribute("CS", charsets.UTF_8)
    elif vr in tags.BINARY_VRS and value:
        converted = {"vr": vr, "InlineBinary": base64.b64encode(value).decode()}
    else:
        found = _values(vr, value, Charset(codec, fallback)) if value else []
        converted = attribute(vr, *found) if any(v is not None for v in found) else attribute(vr)
    return b'"%08X":%b' % (tag, orjson.dumps(converted))


# Most elements of one slice are the same in the next.
_remembered_member = lru_cache(maxsize=16384)(_member)


def _values(vr: str, value: bytes, charset: Charset) -> list[Any]:
    if vr == "AT":
        pairs = struct.iter_unpack("<HH", value[: len(value) // 4 * 4])
        return [f"{group:04X}{number:04X}" for group, number in pairs]
    if code := tags.NUMBER_FORMATS.get(vr):
        numbers = struct.unpack_from(f"<{len(value) // tags.WORD_SIZES[vr]}{code}", value)
        if vr in ("FL", "FD"):
            return [n if math.isfinite(n) else _NOT_FINITE[str(n)] for n in numbers]
        return [n if abs(n) < _SAFE_INTEGER else str(n) for n in numbers]
    decoded = charset.decode(value)
    parts = [decoded] if vr in tags.SINGLE_TEXT_VRS else decoded.split("\\")
    if vr == "DS":
        return [decimal(part) for part in parts]
    if vr == "IS":
        return [_whole(decimal(part)) for part in parts]
    if vr == "PN":
        return [_name(part) for part in parts]
    if vr in ("UI", "AE"):
        return [part.strip(" \0") or None for part in parts]
    return [part.rstrip(" \0") or None for part in parts]


def _whole(number: float | None) -> int | None:
    is_whole = number is not None and number % 1 == 0 and abs(number) < _SAFE_INTEGER
    return int(number or 0) if is_whole else None


def _name(written: str) -> dict[str, str] | None:
    groups = (group.rstrip(" \0") for group in written.split("=", 2))
    return {name: group for name, group in zip(NAME_GROUPS, groups, strict=False) if group} or None


def decode(
    attributes: Any, fetch: Callable[[int, str], Stream] | None = None, max_depth: int = 64
) -> DataSet:
    """The data set, in UTF-8, that a sender described. `fetch` resolves a tag's BulkDataURI."""

    def data_set(described: Any, depth: int) -> DataSet:
        if depth > max_depth:
            raise LimitExceeded("The nesting of sequences", "sequence_depth", max_depth)
        if not isinstance(described, dict):
            raise Unreadable("A data set in the metadata is not an object")
        built: DataSet = {}
        for key, member in described.items():
            tag = tags.parse(key)
            if tag is None or tag >> 16 == 0xFFFE:
                raise Unreadable(f"{key[:64]!r} in the metadata is not a tag")
            try:
                built[tag] = element(tag, member, depth)
            except (ValueError, TypeError, AttributeError, OverflowError, struct.error) as error:
                raise Unreadable(f"{tags.describe(tag)} in the metadata is malformed") from error
        if depth == 0 or tags.CHARACTER_SET in built:
            built[tags.CHARACTER_SET] = text_element("CS", charsets.UTF_8)
        return built

    def element(tag: int, member: Attribute, depth: int) -> Element:
        vr = member.get("vr") or tags.dictionary_vr(tag).split()[-1]
        values = member.get("Value") or []
        if vr not in tags.VRS or not isinstance(values, list):
            raise ValueError(vr)
        if vr == "SQ":
            return Element(vr, [data_set(item or {}, depth + 1) for item in values])
        if uri := member.get("BulkDataURI"):
            if fetch is None:
                raise ValueError("there is no bulk data to refer to")
            stream = fetch(tag, _only(uri))
            return Element("OB" if stream.length is None else vr, stream)
        if inline := member.get("InlineBinary"):
            return Element(vr, base64.b64decode("".join(_only(inline).split()), validate=True))
        return _from_values(vr, values)

    return data_set(attributes, 0)


def elements(**values: Any) -> DataSet:
    """Like `by_keyword`, as elements. They are to be ASCII, which fits any character set."""
    data_set = decode(by_keyword(**values))
    del data_set[tags.CHARACTER_SET]
    return data_set


def _only(value: Any) -> str:
    """Early editions of the standard wrapped these strings in a list."""
    (only,) = value if isinstance(value, list) else [value]
    return str(only)


def _from_values(vr: str, values: list[Any]) -> Element:
    if vr == "AT":
        return Element(vr, b"".join(struct.pack("<HH", *divmod(int(v, 16), 65536)) for v in values))
    if code := tags.NUMBER_FORMATS.get(vr):
        numbers = map(float, values) if vr in ("FL", "FD") else (int(str(v)) for v in values)
        return Element(vr, struct.pack(f"<{len(values)}{code}", *numbers))
    if vr in tags.BINARY_VRS and values:
        raise ValueError("binary values go in InlineBinary or BulkDataURI")
    return text_element(vr, "\\".join(written(vr, value) for value in values))


def written(vr: str, value: Any) -> str:
    """One JSON value as it is written in a data set."""
    if value is None:
        return ""
    if vr == "PN" and isinstance(value, dict):
        return "=".join(value.get(group) or "" for group in NAME_GROUPS).rstrip("=")
    if isinstance(value, dict | list):
        raise ValueError("expected a string or a number")
    if vr in ("DS", "IS") and isinstance(value, float):  # PS3.5 allows 16 characters
        forms = (f"{value:.{digits}g}" for digits in range(16, 0, -1))
        return next(form for form in (repr(value).removesuffix(".0"), *forms) if len(form) <= 16)
    return str(value)
