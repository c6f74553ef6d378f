"""Encode a data set as a stream of chunks, in any transfer syntax (PS3.5 7)."""

import struct
import zlib
from collections.abc import Callable, Iterable, Iterator

from app.dicom import tags
from app.dicom.dataset import Bulk, DataSet, Stream, swap_bytes, word_size
from app.dicom.tags import ITEM, ITEM_END, SEQUENCE_END, UNDEFINED_LENGTH
from app.dicom.transfer_syntaxes import TransferSyntax

BulkReader = Callable[[Bulk], Iterable[bytes]]
"""A function that reads a bulk value from its file, as little-endian chunks."""

_MAX_SHORT_LENGTH = 0xFFFE  # the longest even value that a 2-byte length can describe


def _no_file(bulk: Bulk) -> Iterable[bytes]:
    raise ValueError("A data set with bulk values needs a reader for them")


def encode(
    data_set: DataSet, syntax: TransferSyntax, read_bulk: BulkReader = _no_file
) -> Iterator[bytes]:
    """Encode a data set, without file meta information.

    Group lengths are dropped, as they would be wrong in the new encoding.
    """
    chunks = _Writer(syntax, read_bulk).encode_data_set(data_set)
    return _deflate(chunks) if syntax.deflated else chunks


def item_header(length: int) -> bytes:
    """Encode the tag and the length that go before a little-endian item or fragment."""
    return struct.pack("<HHI", ITEM >> 16, ITEM & 0xFFFF, length)


class _Writer:
    def __init__(self, syntax: TransferSyntax, read_bulk: BulkReader) -> None:
        self.syntax = syntax
        self.read_bulk = read_bulk
        self.byte_order = ">" if syntax.big_endian else "<"

    def encode_data_set(self, data_set: DataSet) -> Iterator[bytes]:
        for tag, (vr, value) in sorted(data_set.items()):
            if tag & 0xFFFF == 0:  # a group length
                continue
            if isinstance(value, list):
                yield self._head(tag, "SQ", UNDEFINED_LENGTH)
                for item in value:
                    yield self._head(ITEM, None, UNDEFINED_LENGTH)
                    yield from self.encode_data_set(item)
                    yield self._head(ITEM_END, None, 0)
                yield self._head(SEQUENCE_END, None, 0)
                continue
            length, chunks = self._length_and_chunks(value)
            if length is None:  # encapsulated
                yield self._head(tag, vr, UNDEFINED_LENGTH)
                yield from chunks
                yield self._head(SEQUENCE_END, None, 0)
                continue
            if length > _MAX_SHORT_LENGTH and vr not in tags.LONG_VRS:
                vr = "UN"  # PS3.5 6.2.2
            swap = word_size(tag, vr, data_set) if self.syntax.big_endian else 0
            yield self._head(tag, vr, length + length % 2)
            yield from (swap_bytes(chunk, swap) for chunk in chunks)
            if length % 2:
                yield b" " if vr in tags.TEXT_VRS and vr != "UI" else b"\0"

    def _length_and_chunks(
        self, value: bytes | Bulk | Stream
    ) -> tuple[int | None, Iterable[bytes]]:
        """Return a value's length, which is None if it is encapsulated, and its bytes."""
        if isinstance(value, Stream):
            return value.length, value.chunks()
        if isinstance(value, Bulk):
            length = value.length if value.fragments is None else None
            return length, self.read_bulk(value)
        return len(value), [value]

    def _head(self, tag: int, vr: str | None, length: int) -> bytes:
        """Encode what goes before a value (PS3.5 7.1). Items and delimiters have no VR."""
        group, number = divmod(tag, 0x10000)
        if vr is None or self.syntax.implicit:
            return struct.pack(f"{self.byte_order}HHI", group, number, length)
        layout = "HH2s2xI" if vr in tags.LONG_VRS else "HH2sH"
        return struct.pack(self.byte_order + layout, group, number, vr.encode(), length)


def _deflate(chunks: Iterable[bytes]) -> Iterator[bytes]:
    deflater = zlib.compressobj(wbits=-zlib.MAX_WBITS)
    length = 0
    for chunk in chunks:
        if deflated := deflater.compress(chunk):
            length += len(deflated)
            yield deflated
    last_chunk = deflater.flush()
    if (length + len(last_chunk)) % 2:
        last_chunk += b"\0"  # the stream is padded to an even length, PS3.5 A.5
    yield last_chunk
