"""Part 10 files (PS3.10 7.1). `read_preface` takes them as they come; `header` is strict."""

import struct
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import BinaryIO

from app import __version__
from app.config import MIB, Limits
from app.dicom import tags, transfer_syntaxes, writer
from app.dicom.dataset import Bulk, DataSet, Element, swapped, text, text_element
from app.dicom.scan import VR_CODES, Encoding, scan
from app.dicom.transfer_syntaxes import Syntax
from app.errors import Damaged, FilmroomError, LimitExceeded, NotDicom, Unreadable

IMPLEMENTATION_CLASS = "2.25.141873302694251190837425581960347118529"
IMPLEMENTATION_VERSION = f"FILMROOM_{__version__}"

MEDIA_CLASS, MEDIA_INSTANCE, _TRANSFER_SYNTAX = 0x00020002, 0x00020003, 0x00020010

Scratch = Callable[[], BinaryIO]
"""Makes an empty temporary file."""


@dataclass(frozen=True)
class Preface:
    """What comes before the data set."""

    syntax: Syntax
    start: int
    """The offset of the data set."""
    complete: bool
    """The file has a preamble, and meta information that names a syntax."""
    meta: DataSet


def header(sop_class: str, sop_instance: str, syntax_uid: str, sender: str = "") -> bytes:
    """A preamble and file meta information."""
    meta = {
        0x00020001: Element("OB", b"\0\1"),
        MEDIA_CLASS: text_element("UI", sop_class),
        MEDIA_INSTANCE: text_element("UI", sop_instance),
        _TRANSFER_SYNTAX: text_element("UI", syntax_uid),
        0x00020012: text_element("UI", IMPLEMENTATION_CLASS),
        0x00020013: text_element("SH", IMPLEMENTATION_VERSION),
    }
    if sender:
        meta[0x00020017] = text_element("AE", sender)
    group = b"".join(writer.encode(meta, transfer_syntaxes.EXPLICIT))
    return bytes(128) + b"DICM" + struct.pack("<HH2sHI", 2, 0, b"UL", 4, len(group)) + group


def claimed_uids(file: BinaryIO, limits: Limits) -> tuple[str, str]:
    """The SOP class and instance of a file that was refused, as far as they can be read."""
    sop_class = sop_instance = ""
    with suppress(FilmroomError):
        preface = read_preface(file)
        sop_class, sop_instance = (
            text(preface.meta, MEDIA_CLASS),
            text(preface.meta, MEDIA_INSTANCE),
        )
        encoding = encoding_at(file, preface.start)
        found = scan(file, preface.start, encoding, limits, last_tag=tags.SOP_INSTANCE)
        sop_class = text(found, tags.SOP_CLASS) or sop_class
        sop_instance = text(found, tags.SOP_INSTANCE) or sop_instance
    return sop_class, sop_instance


def read_preface(file: BinaryIO) -> Preface:
    file.seek(0)
    head = file.read(132)
    has_preamble = head[128:] == b"DICM"
    if has_preamble:
        file.seek(132)
    elif head.startswith(b"DICM"):
        file.seek(4)
    elif _opens_a_data_set(head):
        file.seek(0)
    else:
        raise NotDicom("Not DICOM: it has neither the DICM prefix nor a data set at its start")
    meta = _read_meta(file)
    start = file.tell()
    named = text(meta, _TRANSFER_SYNTAX)
    if not (named.replace(".", "").isascii() and named.replace(".", "").isdigit()):
        named = ""
    syntax = transfer_syntaxes.by_uid(named)
    if not named or (syntax.native and not syntax.deflated):
        # The label may be wrong, and the bytes are what a conversion has to go by.
        found = encoding_at(file, start)
        if not named or found != (syntax.implicit, syntax.big_endian):
            explicit = (
                transfer_syntaxes.BIG_ENDIAN if found.big_endian else transfer_syntaxes.EXPLICIT
            )
            syntax = transfer_syntaxes.IMPLICIT if found.implicit else explicit
    return Preface(syntax, start, has_preamble and bool(named), meta)


@contextmanager
def plain(
    file: BinaryIO, syntax: Syntax, start: int, limits: Limits, scratch: Scratch
) -> Iterator[tuple[BinaryIO, int]]:
    """A file in which the data set is not deflated, and the data set's offset in it."""
    if not syntax.deflated:
        yield file, start
        return
    file.seek(start)
    is_wrapped = file.read(2) in (b"\x78\x01", b"\x78\x9c", b"\x78\xda")  # some write zlib's header
    inflater = zlib.decompressobj(zlib.MAX_WBITS if is_wrapped else -zlib.MAX_WBITS)
    file.seek(start)
    with scratch() as inflated:
        while not inflater.eof:
            pending = inflater.unconsumed_tail or file.read(1 << 16)
            try:
                written = inflated.write(inflater.decompress(pending, MIB))
            except zlib.error as error:
                raise Unreadable(f"The deflated data set is corrupt: {error}") from error
            if not (pending or written or inflater.eof):
                raise Unreadable("The file is cut short in its deflated data set")
            if inflated.tell() > limits.inflated_size:
                raise LimitExceeded("The inflated data set", "inflated_size", limits.inflated_size)
        yield inflated, 0


def read_bulk(
    file: BinaryIO, bulk: Bulk, start: int = 0, stop: int | None = None
) -> Iterator[bytes]:
    """A bulk value, or a range of it, as little-endian chunks."""
    stop = bulk.length if stop is None else stop
    word = bulk.swap or 1
    position, end = start - start % word, min(stop + -stop % word, bulk.length)
    while position < end:
        count = min(MIB, end - position)
        file.seek(bulk.offset + position)
        chunk = file.read(count)
        if len(chunk) < count:
            raise Damaged("A stored file is shorter than when it was received")
        yield swapped(chunk, bulk.swap)[max(start - position, 0) : stop - position]
        position += count


def _opens_a_data_set(head: bytes) -> bool:
    """Every object has elements in group 0008, so it starts with that group or a lower one."""
    if len(head) < 8 or not any(head[:8]):
        return False
    is_explicit = head[4:6] in VR_CODES
    order = ">" if is_explicit and head[0] < head[1] else "<"
    group, number, length = struct.unpack(f"{order}HHI", head[:8])
    is_known = number == 0 or bool(tags.keyword(group << 16 | number))
    return group <= 8 and is_known and (is_explicit or length < 1024 or length == 0xFFFFFFFF)


def _read_meta(file: BinaryIO) -> DataSet:
    meta: DataSet = {}
    declared_end = None
    while True:
        position = file.tell()
        head = file.read(8)
        # A deflate stream may happen to begin like one more element of the group.
        ends_here = position == declared_end and head[4:6] not in VR_CODES
        if head[:2] != b"\2\0" or len(head) < 8 or ends_here:
            file.seek(position)
            return meta
        vr = VR_CODES.get(head[4:6])
        field = head[4:] if vr is None else file.read(4) if vr in tags.LONG_VRS else head[6:]
        length = int.from_bytes(field, "little")
        value = file.read(min(length, MIB))
        if len(value) < length or position > MIB:
            raise Unreadable("The file meta information is cut short or malformed")
        number = int.from_bytes(head[2:4], "little")
        meta[0x00020000 | number] = Element(vr or "UN", value)
        if number == 0:
            declared_end = file.tell() + int.from_bytes(value, "little")


def encoding_at(file: BinaryIO, start: int) -> Encoding:
    """How the data set is encoded, judging by its first element."""
    file.seek(start)
    head = file.read(6)
    if head[4:] not in VR_CODES:
        return Encoding(implicit=True, big_endian=False)
    return Encoding(implicit=False, big_endian=head[0] < head[1])
