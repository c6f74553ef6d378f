"""A data set in memory: small values as little-endian bytes, large ones by reference."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from app.dicom import charsets, tags
from app.dicom.charsets import Charset

Extent: TypeAlias = tuple[int, int]
"""A range of bytes in a file, as an offset and a length."""


@dataclass(frozen=True, slots=True)
class Bulk:
    """A bulk value, such as pixel data, that was left in its file."""

    offset: int
    length: int
    swap: int = 0
    """The size of the value's big-endian words, or 0 if the value needs no swapping."""
    fragments: tuple[Extent, ...] | None = None
    """For an encapsulated value, its items, of which the first is the offset table."""


@dataclass(frozen=True, slots=True)
class Stream:
    """A value that is produced while it is written, such as transcoded pixel data."""

    length: int | None
    """None for an encapsulated value, whose chunks are items. Other chunks are little-endian."""
    chunks: Callable[[], Iterable[bytes]]


class Element(NamedTuple):
    """A data element without its tag. The value of a sequence is a list of items."""

    vr: str
    value: "bytes | Bulk | Stream | list[DataSet]"


DataSet: TypeAlias = dict[int, Element]
"""Elements by tag."""


def get_bytes(data_set: DataSet, tag: int) -> bytes:
    """Return a small value's bytes, or no bytes if the element is absent, bulk or a sequence."""
    element = data_set.get(tag)
    return element.value if element and isinstance(element.value, bytes) else b""


def get_text(data_set: DataSet, tag: int) -> str:
    """Return a value in the default repertoire, such as a UID or a code string, without padding."""
    return get_bytes(data_set, tag).decode("latin-1").strip(" \0")


def get_integer(data_set: DataSet, tag: int) -> int | None:
    """Return the first value of an integer attribute, whether binary or text, or else None."""
    value = get_bytes(data_set, tag)
    if not value:
        return None
    vr = data_set[tag].vr
    if vr not in tags.TEXT_VRS:
        is_signed = vr[0] == "S"  # SS, SL or SV
        return int.from_bytes(value[: tags.WORD_SIZES.get(vr, 2)], "little", signed=is_signed)
    try:
        return int(float(get_text(data_set, tag).split("\\")[0]))
    except (ValueError, OverflowError):
        return None


def get_items(data_set: DataSet, tag: int) -> list[DataSet]:
    """Return a sequence's items, or an empty list if the element is absent or no sequence."""
    element = data_set.get(tag)
    return element.value if element and isinstance(element.value, list) else []


def text_element(vr: str, value: str) -> Element:
    """Build an element from text, in UTF-8 and padded to an even length."""
    encoded = value.encode()
    if len(encoded) % 2:
        encoded += b"\0" if vr == "UI" else b" "
    return Element(vr, encoded)


def empty_element(vr: str) -> Element:
    return Element(vr, [] if vr == "SQ" else b"")


def convert_charset(
    data_set: DataSet, charset: Charset, label: str, errors: str = "strict"
) -> DataSet:
    """Return a copy of the data set with its text in the character set that `label` names.

    `charset` is what the text is in, wherever the data set does not name a character set itself.
    """

    def recode(item: DataSet, charset: Charset) -> DataSet:
        if tags.CHARACTER_SET in item:
            own_label = get_text(item, tags.CHARACTER_SET)[: charsets.MAX_LABEL_LENGTH]
            charset = charset.for_label(own_label)
        converted: DataSet = {}
        for tag, (vr, value) in item.items():
            if isinstance(value, list):
                value = [recode(nested_item, charset) for nested_item in value]
            elif vr in tags.TEXT_VRS and isinstance(value, bytes):
                value = charsets.encode(charset.decode(value), label, errors)
            if tag != tags.CHARACTER_SET:
                converted[tag] = Element(vr, value)
        return converted

    result = recode(data_set, charset)
    if label:
        result[tags.CHARACTER_SET] = text_element("CS", label)
    return result


def bulk_values(data_set: DataSet, prefix: str = "") -> Iterator[tuple[str, Bulk]]:
    """Yield each bulk value with its path, such as `7FE00010` or `54000100/1/54001010`."""
    for tag, (_, value) in data_set.items():
        if type(value) is bytes:  # by far the commonest case, so it is ruled out first
            continue
        if isinstance(value, Bulk):
            yield f"{prefix}{tag:08X}", value
        elif isinstance(value, list):
            for number, item in enumerate(value, 1):
                yield from bulk_values(item, f"{prefix}{tag:08X}/{number}/")


def word_size(tag: int, vr: str, siblings: DataSet) -> int:
    """Return the size of the words in which a value is byte-swapped, or 0 if it never is."""
    if tag == tags.PIXEL_DATA and vr == "OW":
        # As pydicom does, and the files that it is tested on. DCMTK swaps each 16-bit half.
        bits_allocated = get_integer(siblings, tags.BITS_ALLOCATED) or 0
        return bits_allocated // 8 if bits_allocated in (32, 64) else 2
    return tags.WORD_SIZES.get(vr, 0)


def swap_bytes(data: bytes, word: int) -> bytes:
    """Reverse the bytes of each word of size `word`. A partial last word is left alone."""
    if not word:
        return data
    count = len(data) // word
    return np.frombuffer(data, f"u{word}", count).byteswap().tobytes() + data[count * word :]
