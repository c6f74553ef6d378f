"""Parse a data set from a file, and check that it is whole, without reading its bulk values.

pydicom is not used here for two reasons: it only warns about a file that is cut short, and
converting its elements costs several times the rest of an ingest. The tests compare the two.
"""

import io
from struct import Struct
from typing import BinaryIO, NamedTuple

from app.config import Limits
from app.dicom import tags
from app.dicom.dataset import Bulk, DataSet, Element, Extent, integer, raw, swapped, word_size
from app.dicom.tags import ITEM, ITEM_END, SEQUENCE_END, UNDEFINED_LENGTH
from app.errors import LimitExceeded, Unreadable

BULK_THRESHOLD = 1024
"""Binary values longer than this stay in the file, as pixel data always does."""

VR_CODES = {vr.encode(): vr for vr in tags.VRS}
_OVERHEAD = 32  # an element or an item takes more in memory than its 8 bytes in the file
_TEXT_OR_NUMBER_VRS = tags.TEXT_VRS.union(tags.NUMBER_FORMATS)
_PIXEL_GROUP = tags.PIXEL_DATA >> 16
_ITEM_BYTES = b"\xfe\xff\x00\xe0"
_PIXEL_REPRESENTATION = 0x00280103
_LUT_DESCRIPTOR, _LUT_DATA = 0x00283002, 0x00283006
_US_OR_SS = "US or SS"
_EXPLICIT_HEADS = {False: Struct("<HH2sH"), True: Struct(">HH2sH")}
_IMPLICIT_HEADS = {False: Struct("<HHI"), True: Struct(">HHI")}


class Encoding(NamedTuple):
    implicit: bool
    big_endian: bool


def scan(
    file: BinaryIO, start: int, encoding: Encoding, limits: Limits, last_tag: int = 0xFFFFFFFF
) -> DataSet:
    """The data set that runs from `start` to the end of the file, or only as far as `last_tag`."""
    scanner = _Scanner(file, limits)
    file.seek(start)
    data_set = scanner.data_set(scanner.size, encoding, depth=0, last_tag=last_tag)
    if scanner.sign_is_open:
        _settle_signs(data_set, signed=False)
    return data_set


class _Scanner:
    """Each method reads from the file's position, and leaves it after what was read."""

    def __init__(self, file: BinaryIO, limits: Limits) -> None:
        self.file = file
        self.limits = limits
        self.size = file.seek(0, io.SEEK_END)
        self.allowance: int = limits.header_size
        self.sign_is_open = False

    def data_set(
        self,
        end: int,
        encoding: Encoding,
        depth: int,
        delimited: bool = False,
        last_tag: int = 0xFFFFFFFF,
    ) -> DataSet:
        """Elements up to `end`, or up to an item delimiter before it."""
        found: DataSet = {}
        read, position = self.file.read, self.file.tell()
        implicit, big_endian = encoding
        explicit_head = _EXPLICIT_HEADS[big_endian].unpack
        implicit_head = _IMPLICIT_HEADS[big_endian].unpack
        as_they_are = tags.TEXT_VRS if big_endian else _TEXT_OR_NUMBER_VRS
        while position < end:
            head = read(8)
            if len(head) < 8:
                if depth == 0 and not head.strip(b"\0\r\n "):
                    break
                raise self._overrun("an element's header", position + 8, end)
            group, number, code, length = explicit_head(head)
            tag = group << 16 | number
            if tag > last_tag:
                break
            may_be_trailer = not depth and (not tag or tags.PIXEL_DATA in found)
            if may_be_trailer and self._is_trailer(tag, head, found, implicit):
                break
            position += 8
            # Some writers slip implicit elements into an explicit data set.
            vr = None if implicit or group == 0xFFFE else VR_CODES.get(code)
            if vr is None:
                length = implicit_head(head)[2]
            elif vr in tags.LONG_VRS:
                length = int.from_bytes(read(4), "big" if big_endian else "little")
                position += 4
            if group == 0xFFFE:
                if tag == ITEM_END and delimited:
                    return found
                if tag == SEQUENCE_END and delimited:  # the last item's own delimiter is missing
                    self.file.seek(position - 8)
                    return found
                if tag == ITEM or length:
                    raise Unreadable(f"An item tag is outside any sequence at byte {position - 8}")
                continue
            if position + (0 if length == UNDEFINED_LENGTH else length) > end:
                raise self._overrun(tags.describe(tag), position + length, end)
            if vr in as_they_are and length != UNDEFINED_LENGTH and group != _PIXEL_GROUP:
                self._spend(length + _OVERHEAD)
                found[tag] = tuple.__new__(Element, (vr, read(length)))  # half of Element()'s cost
                position += length
            else:
                found[tag] = self._element(tag, vr, length, found, end, encoding, depth)
                position = self.file.tell()
        if delimited:
            raise self._overrun("a sequence item", position + 8, end)
        return found

    def _is_trailer(self, tag: int, head: bytes, found: DataSet, implicit: bool) -> bool:
        """Whether this is the zero fill or the junk that some media leave after a data set."""
        if tags.PIXEL_DATA in found:
            is_element = bool(tag and tags.keyword(tag)) if implicit else head[4:6] in VR_CODES
            if not is_element and self._peek(124)[120:] == b"DICM":
                raise Unreadable("Another file follows this one; send each as a part of its own")
            return not is_element and not tags.PIXEL_DATA <= tag < 0xFFFF0000
        if tag or any(head):
            return False
        resume = self.file.tell()
        while chunk := self.file.read(1 << 16):
            if chunk.strip(b"\0"):
                raise Unreadable(f"The data set is interrupted by zeros at byte {resume - 8}")
        return True

    def _element(
        self,
        tag: int,
        vr: str | None,
        length: int,
        siblings: DataSet,
        end: int,
        encoding: Encoding,
        depth: int,
    ) -> Element:
        self._spend(_OVERHEAD)
        start = self.file.tell()
        guessed = vr is None or vr == "UN"
        if vr == "UN":  # holds little-endian bytes whatever the syntax, PS3.5 6.2.2
            encoding = Encoding(implicit=False, big_endian=False)
        if vr is None or vr == "UN":
            vr = self._guess_vr(tag, length, siblings)
        if length == UNDEFINED_LENGTH:
            if vr != "SQ" and (tag == tags.PIXEL_DATA or not guessed):
                return Element("OB", self._fragments(tag, end, encoding))
            return Element("SQ", self._items(tag, end, encoding, depth, guessed, delimited=True))
        if vr == "SQ" or (vr == "UN" and self._peek(min(length, 4)) == _ITEM_BYTES):
            try:
                return Element("SQ", self._items(tag, start + length, encoding, depth, guessed))
            except Unreadable:
                if not guessed:
                    raise
                vr = "UN"
                self.file.seek(start)
        swap = word_size(tag, vr, siblings) if encoding.big_endian else 0
        if length > (0 if tag in tags.ANY_PIXEL_DATA else BULK_THRESHOLD) and (
            vr in tags.BINARY_VRS or tag in tags.ANY_PIXEL_DATA
        ):
            self.file.seek(start + length)
            return Element(vr, Bulk(start, length, swap))
        self._spend(length)
        return Element(vr, swapped(self.file.read(length), swap))

    def _guess_vr(self, tag: int, length: int, siblings: DataSet) -> str:
        """One VR for an element that came without one (PS3.5 A.1)."""
        creator = raw(siblings, tags.creator_of(tag))[:64] if tags.is_private(tag) else b""
        vr = tags.dictionary_vr(tag, creator)
        if vr == _US_OR_SS and length % 2 == 0:
            self.sign_is_open = True
            return vr
        if tag == _LUT_DATA and integer(siblings, _LUT_DESCRIPTOR) == 1:
            return "US"
        if vr not in tags.VRS:
            return "OW" if vr.endswith("OW") else "UN"
        return "UN" if vr in tags.NUMBER_FORMATS and length % tags.WORD_SIZES[vr] else vr

    def _items(
        self,
        tag: int,
        end: int,
        encoding: Encoding,
        depth: int,
        guessed: bool,
        delimited: bool = False,
    ) -> list[DataSet]:
        if depth >= self.limits.sequence_depth:
            raise LimitExceeded("The nesting of sequences", "sequence_depth", depth)
        found = []
        while delimited or self.file.tell() < end:
            length = self._next_item(tag, end, encoding)
            if length is None:
                break
            inner = encoding
            if guessed and not encoding.implicit:
                inner = Encoding(self._peek(6)[4:] not in VR_CODES, encoding.big_endian)
            if length == UNDEFINED_LENGTH:
                found.append(self.data_set(end, inner, depth + 1, delimited=True))
            else:
                found.append(self.data_set(self.file.tell() + length, inner, depth + 1))
        if not delimited:
            self.file.seek(end)
        return found

    def _fragments(self, tag: int, end: int, encoding: Encoding) -> Bulk:
        start = self.file.tell()
        found: list[Extent] = []
        while (length := self._next_item(tag, end, encoding)) is not None:
            if length == UNDEFINED_LENGTH:
                raise Unreadable(f"A fragment of {tags.describe(tag)} has no length")
            found.append((self.file.tell(), length))
            self.file.seek(length, io.SEEK_CUR)
        return Bulk(start, self.file.tell() - 8 - start, fragments=tuple(found))

    def _next_item(self, owner: int, end: int, encoding: Encoding) -> int | None:
        """The length of the next item, or None at the sequence delimiter."""
        self._spend(_OVERHEAD)
        start = self.file.tell() + 8
        if start > end:
            raise self._overrun(tags.describe(owner), start, end)
        group, number, length = _IMPLICIT_HEADS[encoding.big_endian].unpack(self.file.read(8))
        tag = group << 16 | number
        if tag == SEQUENCE_END:
            return None
        if tag != ITEM:
            raise Unreadable(
                f"{tags.describe(owner)} has no item where one is due, at byte {start}"
            )
        if length != UNDEFINED_LENGTH and start + length > end:
            raise self._overrun(tags.describe(owner), start + length, end)
        return int(length)

    def _peek(self, count: int) -> bytes:
        data = self.file.read(count)
        self.file.seek(-len(data), io.SEEK_CUR)
        return data

    def _spend(self, count: int) -> None:
        self.allowance -= count
        if self.allowance < 0:
            raise LimitExceeded("The header", "header_size", self.limits.header_size)

    def _overrun(self, what: str, needed: int, end: int) -> Unreadable:
        if end == self.size:
            return Unreadable(
                f"The file is cut short in {what}: it has {end} bytes of at least {needed}"
            )
        return Unreadable(f"{what} runs to byte {needed}, past the end of its container at {end}")


def _settle_signs(data_set: DataSet, signed: bool) -> None:
    """Choose between US and SS by the nearest Pixel Representation, which may have come later."""
    if _PIXEL_REPRESENTATION in data_set:
        signed = bool(integer(data_set, _PIXEL_REPRESENTATION))
    for tag, (vr, value) in data_set.items():
        if vr == _US_OR_SS:
            data_set[tag] = Element("SS" if signed else "US", value)
        elif isinstance(value, list):
            for item in value:
                _settle_signs(item, signed)
