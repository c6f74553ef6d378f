"""Write compressed frames as the fragments of an encapsulated Pixel Data value (PS3.5 A.4)."""

import io
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import BinaryIO

from app.dicom import part10, writer
from app.dicom.dataset import Bulk, DataSet, Stream

_FRAGMENT_INDEX_TAGS = (
    0x7FE00001,  # Extended Offset Table
    0x7FE00002,  # Extended Offset Table Lengths
    0x7FE00003,  # Encapsulated Pixel Data Value Total Length
)


def encapsulate(fragments: Iterable[bytes]) -> Iterator[bytes]:
    """Yield an empty Basic Offset Table, and then each fragment as an item of even length."""
    yield writer.item_header(0)
    for fragment in fragments:
        padding = b"\0" if len(fragment) % 2 else b""
        yield writer.item_header(len(fragment) + len(padding))
        yield fragment + padding


def stream_from_scratch(scratch: BinaryIO, as_fragment: bool = False) -> Stream:
    """Return the scratch file, padded to even length, as a value of Pixel Data.

    With `as_fragment` the file holds one bare fragment. Otherwise it is encapsulated already.
    """
    if scratch.seek(0, io.SEEK_END) % 2:
        scratch.write(b"\0")
    size = scratch.tell()
    item_headers = [writer.item_header(0), writer.item_header(size)] if as_fragment else []
    return Stream(None, lambda: chain(item_headers, part10.read_bulk(scratch, Bulk(0, size))))


def without_fragment_index(data_set: DataSet) -> DataSet:
    """Copy the data set without the attributes that describe the stored fragments."""
    return {tag: element for tag, element in data_set.items() if tag not in _FRAGMENT_INDEX_TAGS}
