"""A data set in memory: small values as little-endian bytes, large ones by reference."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from app.dicom import charsets, tags
from app.dicom.charsets import Charset

Extent: TypeAlias = tuple[int, int]
"""An offset and a length."""


@dataclass(frozen=True, slots=True)
class Bulk:
    """A value that was left in its file."""

    offset: int
    length: int
    swap: int = 0
    """The size of the big-endian words that it is made of, or 0 if it needs no swapping."""
    fragments: tuple[Extent, ...] | None = None
    """For an encapsulated value, its items, of which the first is the offset table."""


@dataclass(frozen=True, slots=True)
class Stream:
    """A value that is produced while it is written: little-endian, or items if it has no length."""

    length: int | None
    chunks: Callable[[], Iterable[bytes]]


class Element(NamedTuple):
    vr: str
    value: "bytes | Bulk | Stream | list[DataSet]"


DataSet: TypeAlias = dict[int, Element]


def raw(data_set: DataSet, tag: int) -> bytes:
    """A small value's bytes; empty if it is absent."""
    element = data_set.get(tag)
    return element.value if element and isinstance(element.value, bytes) else b""


def text(data_set: DataSet, tag: int) -> str:
    """A value in the default repertoire, such as a UID or a code string, without its padding."""
    return raw(data_set, tag).decode("latin-1").strip(" \0")


def integer(data_set: DataSet, tag: int) -> int | None:
    """The first value of an integer attribute, whether binary or text."""
    value = raw(data_set, tag)
    if not value:
        return None
    vr = data_set[tag].vr
    if vr not in tags.TEXT_VRS:
        return int.from_bytes(value[: tags.WORD_SIZES.get(vr, 2)], "little", signed=vr[0] == "S")
    try:
        return int(float(text(data_set, tag).split("\\")[0]))
    except (ValueError, OverflowError):
        return None


def items(data_set: DataSet, tag: int) -> list[DataSet]:
    element = data_set.get(tag)
    return element.value if element and isinstance(element.value, list) else []


def text_element(vr: str, value: str) -> Element:
    encoded = value.encode()
    return Element(vr, encoded + (b"\0" if vr == "UI" else b" ") * (len(encoded) % 2))


def recoded(data_set: DataSet, charset: Charset, label: str, errors: str = "strict") -> DataSet:
    """The data set with its text in another character set."""

    def recode(item: DataSet, charset: Charset) -> DataSet:
        if tags.CHARACTER_SET in item:
            charset = charset.named(text(item, tags.CHARACTER_SET)[:128])
        converted: DataSet = {}
        for tag, (vr, value) in item.items():
            if isinstance(value, list):
                value = [recode(each, charset) for each in value]
            elif vr in tags.TEXT_VRS and isinstance(value, bytes):
                value = charsets.encode(charset.decode(value), label, errors)
            if tag != tags.CHARACTER_SET:
                converted[tag] = Element(vr, value)
        return converted

    named = {tags.CHARACTER_SET: text_element("CS", label)} if label else {}
    return recode(data_set, charset) | named


def bulk_values(data_set: DataSet, prefix: str = "") -> Iterator[tuple[str, Bulk]]:
    """Each bulk value with its path, such as `7FE00010` or `54000100/1/54001010`."""
    for tag, (_, value) in data_set.items():
        if type(value) is bytes:
            continue
        if isinstance(value, Bulk):
            yield f"{prefix}{tag:08X}", value
        elif isinstance(value, list):
            for number, item in enumerate(value, 1):
                yield from bulk_values(item, f"{prefix}{tag:08X}/{number}/")


def word_size(tag: int, vr: str, siblings: DataSet) -> int:
    """The unit in which a value's byte order changes; 0 if it has none."""
    if tag == tags.PIXEL_DATA and vr == "OW":
        # As pydicom does, and the files that it is tested on. DCMTK swaps each 16-bit half.
        return {32: 4, 64: 8}.get(integer(siblings, tags.BITS_ALLOCATED) or 0, 2)
    return tags.WORD_SIZES.get(vr, 0)


def swapped(data: bytes, word: int) -> bytes:
    """The bytes in the other byte order. A partial last word is left alone."""
    if not word:
        return data
    count = len(data) // word
    return np.frombuffer(data, f"u{word}", count).byteswap().tobytes() + data[count * word :]
