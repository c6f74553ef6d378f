"""Parse a data set from a file, and check that it is complete, without reading its bulk values.

pydicom is not used here for two reasons: it only warns about a file that is cut short, and
converting its elements costs several times the rest of an ingest. The tests compare the two.
"""

import io
from struct import Struct
from typing import BinaryIO, NamedTuple

from app.config import Limits
from app.dicom import tags
from app.dicom.dataset import (
    Bulk,
    DataSet,
    Element,
    Extent,
    get_bytes,
    get_integer,
    swap_bytes,
    word_size,
)
from app.dicom.tags import ITEM, ITEM_END, ITEM_GROUP, SEQUENCE_END, UNDEFINED_LENGTH
from app.errors import LimitExceeded, Unreadable

BULK_THRESHOLD = 1024
"""Binary values longer than this stay in the file, as pixel data always does."""

VR_CODES = {vr.encode(): vr for vr in tags.VRS}
"""Each VR by the two bytes that stand for it in a file."""

MEMORY_OVERHEAD = 32
"""What an element or an item counts toward `limits.header_size`, beyond its value."""

_SHORTEST_COUNTED_VALUE = 33  # counting the values in shorter elements would only slow ingest
_TEXT_OR_NUMBER_VRS = tags.TEXT_VRS.union(tags.NUMBER_FORMATS)
_US_OR_SS = "US or SS"
_MAX_CREATOR_LENGTH = 64
_CHUNK_SIZE = 1 << 16

_PIXEL_REPRESENTATION = 0x00280103
_LUT_DESCRIPTOR = 0x00283002
_LUT_DATA = 0x00283006
_PIXEL_GROUP = tags.PIXEL_DATA >> 16
_START_OF_GROUP_FFFF = 0xFFFF0000  # no element may be in this group
_HIGHEST_TAG = 0xFFFFFFFF
_ITEM_TAG_BYTES = b"\xfe\xff\x00\xe0"

# The first 8 bytes of an element (PS3.5 7.1), by whether the data set is big-endian.
_EXPLICIT_HEADS = {False: Struct("<HH2sH"), True: Struct(">HH2sH")}
_IMPLICIT_HEADS = {False: Struct("<HHI"), True: Struct(">HHI")}
_ITEM_DELIMITERS = {
    is_big_endian: head.pack(ITEM_GROUP, ITEM_END & 0xFFFF, 0)
    for is_big_endian, head in _IMPLICIT_HEADS.items()
}


class Encoding(NamedTuple):
    """How a data set's elements are written: with or without VRs, and in which byte order."""

    implicit: bool
    big_endian: bool


def parse_data_set(
    file: BinaryIO, start: int, encoding: Encoding, limits: Limits, last_tag: int = _HIGHEST_TAG
) -> DataSet:
    """Parse the data set from `start` to the end of the file, or only as far as `last_tag`."""
    parser = _Parser(file, limits)
    file.seek(start)
    data_set = parser.read_data_set(parser.file_size, encoding, depth=0, last_tag=last_tag)
    if parser.has_us_or_ss:
        _resolve_us_or_ss(data_set, signed=False)
    return data_set


class _Parser:
    """The state of one parse.

    Each `read` method starts at the file's position, and leaves the position after what it read.
    """

    def __init__(self, file: BinaryIO, limits: Limits) -> None:
        self.file = file
        self.limits = limits
        self.file_size = file.seek(0, io.SEEK_END)
        self.memory_left: int = limits.header_size
        self.items_left = limits.items
        self.values_left = limits.values
        self.has_us_or_ss = False

    def read_data_set(
        self,
        end: int,
        encoding: Encoding,
        depth: int,
        delimited: bool = False,
        last_tag: int = _HIGHEST_TAG,
    ) -> DataSet:
        """Read elements up to `end` or, if `delimited`, up to an item delimiter before `end`.

        The loop runs for every element of every received file. It is not split into steps because
        each call would slow down ingest.
        """
        data_set: DataSet = {}
        read = self.file.read
        position = self.file.tell()
        implicit, big_endian = encoding
        unpack_explicit = _EXPLICIT_HEADS[big_endian].unpack
        unpack_implicit = _IMPLICIT_HEADS[big_endian].unpack
        verbatim_vrs = tags.TEXT_VRS if big_endian else _TEXT_OR_NUMBER_VRS
        elements_left = self.limits.elements
        while position < end:
            # Read the tag, and stop if the data set ends here.
            head = read(8)
            if len(head) < 8:
                if depth == 0 and not head.strip(b"\0\r\n "):
                    break
                raise self._overrun_error("an element's header", position + 8, end)
            group, number, vr_code, length = unpack_explicit(head)
            tag = group << 16 | number
            if tag > last_tag:
                break
            may_be_trailer = depth == 0 and (tag == 0 or tags.PIXEL_DATA in data_set)
            if may_be_trailer and self._is_trailer(tag, head, data_set, implicit):
                break
            position += 8

            # Read the VR and the length. Some writers slip implicit elements into an explicit
            # data set.
            vr = None if implicit or group == ITEM_GROUP else VR_CODES.get(vr_code)
            if vr is None:
                length = unpack_implicit(head)[2]
            elif vr in tags.LONG_VRS:
                length = int.from_bytes(read(4), "big" if big_endian else "little")
                position += 4

            # A delimiter ends the item. A stray one is skipped.
            if group == ITEM_GROUP:
                if tag == ITEM_END and delimited:
                    return data_set
                if tag == SEQUENCE_END and delimited:  # the last item's own delimiter is missing
                    self.file.seek(position - 8)
                    return data_set
                if tag == ITEM or length:
                    raise Unreadable(f"An item tag is outside any sequence at byte {position - 8}")
            elements_left -= 1
            if elements_left < 0:
                raise LimitExceeded("The element count", "elements", self.limits.elements)
            if group == ITEM_GROUP:
                self._count_memory(MEMORY_OVERHEAD)
                continue

            # Read the value. Most are text or numbers whose bytes need no conversion.
            if position + (0 if length == UNDEFINED_LENGTH else length) > end:
                raise self._overrun_error(tags.describe(tag), position + length, end)
            if vr in verbatim_vrs and length != UNDEFINED_LENGTH and group != _PIXEL_GROUP:
                self._count_memory(length + MEMORY_OVERHEAD)
                value = read(length)
                if length >= _SHORTEST_COUNTED_VALUE:
                    self._count_values(vr, value)
                # The same as Element(vr, value), at half the cost.
                data_set[tag] = tuple.__new__(Element, (vr, value))
                position += length
            else:
                data_set[tag] = self._read_element(tag, vr, length, data_set, end, encoding, depth)
                position = self.file.tell()
        if delimited:
            raise self._overrun_error("a sequence item", position + 8, end)
        return data_set

    def _is_trailer(self, tag: int, head: bytes, data_set: DataSet, implicit: bool) -> bool:
        """Tell whether `head` is the zero fill or junk that some media leave after a data set."""
        if tags.PIXEL_DATA in data_set:
            is_element = bool(tag and tags.keyword(tag)) if implicit else head[4:6] in VR_CODES
            # If `head` is the first 8 bytes of a preamble, the prefix comes 120 bytes later.
            if not is_element and self._peek(124)[120:] == b"DICM":
                raise Unreadable("Another file follows this one; send each as a part of its own")
            return not is_element and not tags.PIXEL_DATA <= tag < _START_OF_GROUP_FFFF
        if tag or any(head):
            return False
        after_head = self.file.tell()
        while chunk := self.file.read(_CHUNK_SIZE):
            if chunk.strip(b"\0"):
                raise Unreadable(f"The data set is interrupted by zeros at byte {after_head - 8}")
        return True

    def _read_element(
        self,
        tag: int,
        vr: str | None,
        length: int,
        siblings: DataSet,
        end: int,
        encoding: Encoding,
        depth: int,
    ) -> Element:
        """Read a value that needs work: a sequence, or a binary, big-endian or VR-less value."""
        self._count_memory(MEMORY_OVERHEAD)
        start = self.file.tell()
        is_vr_guessed = vr is None or vr == "UN"
        if vr == "UN":  # holds little-endian bytes whatever the syntax, PS3.5 6.2.2
            encoding = Encoding(implicit=False, big_endian=False)
        if vr is None or vr == "UN":
            vr = self._guess_vr(tag, length, siblings)

        if length == UNDEFINED_LENGTH:
            if vr != "SQ" and (tag == tags.PIXEL_DATA or not is_vr_guessed):
                return Element("OB", self._read_fragments(tag, end, encoding))
            items = self._read_items(tag, end, encoding, depth, is_vr_guessed, delimited=True)
            return Element("SQ", items)
        if vr == "SQ" or (vr == "UN" and self._peek(min(length, 4)) == _ITEM_TAG_BYTES):
            try:
                items = self._read_items(tag, start + length, encoding, depth, is_vr_guessed)
                return Element("SQ", items)
            except Unreadable:
                if not is_vr_guessed:
                    raise
                vr = "UN"  # the guess was wrong, so the value is kept as bytes
                self.file.seek(start)

        swap = word_size(tag, vr, siblings) if encoding.big_endian else 0
        if tag in tags.ANY_PIXEL_DATA:
            is_bulk = length > 0
        else:
            is_bulk = length > BULK_THRESHOLD and vr in tags.BINARY_VRS
        if is_bulk:
            self.file.seek(start + length)
            return Element(vr, Bulk(start, length, swap))
        self._count_memory(length)
        value = self.file.read(length)
        if length >= _SHORTEST_COUNTED_VALUE:
            self._count_values(vr, value)
        return Element(vr, swap_bytes(value, swap))

    def _guess_vr(self, tag: int, length: int, siblings: DataSet) -> str:
        """Choose a VR for an element that came without one (PS3.5 A.1).

        `US or SS` is left open until the whole data set has been read.
        """
        creator = b""
        if tags.is_private(tag):
            creator = get_bytes(siblings, tags.creator_of(tag))[:_MAX_CREATOR_LENGTH]
        vr = tags.dictionary_vr(tag, creator)
        if vr == _US_OR_SS and length % 2 == 0:
            self.has_us_or_ss = True
            return vr
        if tag == _LUT_DATA and get_integer(siblings, _LUT_DESCRIPTOR) == 1:
            return "US"
        if vr not in tags.VRS:  # a choice, such as `OB or OW`
            return "OW" if vr.endswith("OW") else "UN"
        if vr in tags.NUMBER_FORMATS and length % tags.WORD_SIZES[vr]:
            return "UN"
        return vr

    def _read_items(
        self,
        tag: int,
        end: int,
        encoding: Encoding,
        depth: int,
        is_vr_guessed: bool,
        delimited: bool = False,
    ) -> list[DataSet]:
        """Read a sequence's items up to `end` or, if `delimited`, up to the sequence delimiter."""
        if depth >= self.limits.sequence_depth:
            raise LimitExceeded("The nesting of sequences", "sequence_depth", depth)
        items: list[DataSet] = []
        item_delimiter = _ITEM_DELIMITERS[encoding.big_endian]
        position = self.file.tell()  # which is a system call, so it is not made for each item
        while delimited or position < end:
            position += 8
            length = self._read_item_length(tag, position, end, encoding)
            if length is None:
                break
            self.items_left -= 1
            if self.items_left < 0:
                raise LimitExceeded("The item count", "items", self.limits.items)
            if length == 0:
                items.append({})
                continue
            if length == UNDEFINED_LENGTH and position + 8 <= end and self._skip(item_delimiter):
                items.append({})
                position += 8
                continue
            item_encoding = encoding
            if is_vr_guessed and not encoding.implicit:
                # The items of a UN sequence may be in either form. The first element shows which.
                is_implicit = self._peek(6)[4:] not in VR_CODES
                item_encoding = Encoding(is_implicit, encoding.big_endian)
            if length == UNDEFINED_LENGTH:
                item = self.read_data_set(end, item_encoding, depth + 1, delimited=True)
            else:
                item = self.read_data_set(position + length, item_encoding, depth + 1)
            items.append(item)
            position = self.file.tell()
        if not delimited:
            self.file.seek(end)
        return items

    def _read_fragments(self, tag: int, end: int, encoding: Encoding) -> Bulk:
        """Skip over an encapsulated value (PS3.5 A.4), noting where each fragment lies."""
        start = self.file.tell()
        fragments: list[Extent] = []
        position = start
        while (length := self._read_item_length(tag, position + 8, end, encoding)) is not None:
            if length == UNDEFINED_LENGTH:
                raise Unreadable(f"A fragment of {tags.describe(tag)} has no length")
            if len(fragments) > self.limits.items:  # the first is the offset table
                raise LimitExceeded("The fragment count", "items", self.limits.items)
            fragments.append((position + 8, length))
            position += 8 + length
            if length:
                self.file.seek(position)
        return Bulk(start, position - start, fragments=tuple(fragments))

    def _read_item_length(
        self, parent_tag: int, start: int, end: int, encoding: Encoding
    ) -> int | None:
        """Read the next item's header and return its length, or None at the sequence delimiter.

        `start` is where the header ends, and the item's content starts.
        """
        self._count_memory(MEMORY_OVERHEAD)
        if start > end:
            raise self._overrun_error(tags.describe(parent_tag), start, end)
        group, number, length = _IMPLICIT_HEADS[encoding.big_endian].unpack(self.file.read(8))
        tag = group << 16 | number
        if tag == SEQUENCE_END:
            return None
        if tag != ITEM:
            raise Unreadable(
                f"{tags.describe(parent_tag)} has no item where one is due, at byte {start}"
            )
        if length != UNDEFINED_LENGTH and start + length > end:
            raise self._overrun_error(tags.describe(parent_tag), start + length, end)
        return int(length)

    def _skip(self, expected: bytes) -> bool:
        """Move past some bytes if they come next, and tell whether they did."""
        data = self.file.read(len(expected))
        if data != expected:
            self.file.seek(-len(data), io.SEEK_CUR)
        return data == expected

    def _peek(self, count: int) -> bytes:
        data = self.file.read(count)
        self.file.seek(-len(data), io.SEEK_CUR)
        return data

    def _count_memory(self, size: int) -> None:
        """Count bytes against the `header_size` limit, and refuse a header that exceeds it."""
        self.memory_left -= size
        if self.memory_left < 0:
            raise LimitExceeded("The header", "header_size", self.limits.header_size)

    def _count_values(self, vr: str, value: bytes) -> None:
        """Count an element's values, each of which becomes an object when the header is indexed."""
        if vr in tags.TEXT_VRS:
            self.values_left -= 1 if vr in tags.SINGLE_TEXT_VRS else value.count(b"\\") + 1
        elif vr not in tags.BINARY_VRS:
            self.values_left -= len(value) // tags.WORD_SIZES.get(vr, 2)
        if self.values_left < 0:
            raise LimitExceeded("The value count", "values", self.limits.values)

    def _overrun_error(self, what: str, needed: int, end: int) -> Unreadable:
        """Return the error for something that runs past the end of the file or of its container."""
        if end == self.file_size:
            return Unreadable(
                f"The file is cut short in {what}: it has {end} bytes of at least {needed}"
            )
        return Unreadable(f"{what} runs to byte {needed}, past the end of its container at {end}")


def _resolve_us_or_ss(data_set: DataSet, signed: bool) -> None:
    """Choose between US and SS by the nearest Pixel Representation, which may have come later."""
    if _PIXEL_REPRESENTATION in data_set:
        signed = bool(get_integer(data_set, _PIXEL_REPRESENTATION))
    for tag, (vr, value) in data_set.items():
        if vr == _US_OR_SS:
            data_set[tag] = Element("SS" if signed else "US", value)
        elif isinstance(value, list):
            for item in value:
                _resolve_us_or_ss(item, signed)
