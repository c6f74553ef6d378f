"""Read and write the parts of a Part 10 file (PS3.10 7.1) that surround its data set.

Reading, with `read_file_meta`, takes files as they come. Writing, with `encode_file_meta`, is
strict.
"""

import struct
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import BinaryIO, NamedTuple

from app import __version__
from app.config import MIB, Dicom, Limits
from app.dicom import tags, transfer_syntaxes, writer
from app.dicom.dataset import Bulk, DataSet, Element, get_text, swap_bytes, text_element
from app.dicom.parser import VR_CODES, Encoding, parse_data_set
from app.dicom.transfer_syntaxes import TransferSyntax
from app.errors import Damaged, FilmroomError, LimitExceeded, NotDicom, Unreadable

IMPLEMENTATION_CLASS = "2.25.141873302694251190837425581960347118529"
IMPLEMENTATION_VERSION = f"FILMROOM_{__version__}"

# The elements of the file meta information, PS3.10 table 7.1-1.
_META_VERSION = 0x00020001
MEDIA_STORAGE_SOP_CLASS = 0x00020002
MEDIA_STORAGE_SOP_INSTANCE = 0x00020003
_TRANSFER_SYNTAX = 0x00020010
_IMPLEMENTATION_CLASS_UID = 0x00020012
_IMPLEMENTATION_VERSION_NAME = 0x00020013
_SENDING_AE_TITLE = 0x00020017

_PREAMBLE_LENGTH = 128
_PREFIX = b"DICM"
_META_GROUP_BYTES = b"\2\0"
_ZLIB_HEADERS = (b"\x78\x01", b"\x78\x9c", b"\x78\xda")
_DEFLATED_CHUNK_SIZE = 1 << 16
_MAX_FIRST_ELEMENT_LENGTH = 1024

Scratch = Callable[[], BinaryIO]
"""A function that opens an empty temporary file."""


@dataclass(frozen=True)
class FileMeta:
    """A file's meta information, and where and how its data set is encoded."""

    syntax: TransferSyntax
    start: int
    """The offset of the data set."""
    complete: bool
    """The file has a preamble, and meta information that names a transfer syntax."""
    meta: DataSet


class Implementation(NamedTuple):
    """How an archive identifies its software, in files and in associations (PS3.7 D.3.3.2)."""

    class_uid: str
    version_name: str


def implementation_of(settings: Dicom | None) -> Implementation:
    """Return the identification that an archive's settings give, or else Filmroom's own."""
    if settings is None:
        return Implementation(IMPLEMENTATION_CLASS, IMPLEMENTATION_VERSION)
    return Implementation(
        settings.implementation_class_uid or IMPLEMENTATION_CLASS,
        settings.implementation_version_name or IMPLEMENTATION_VERSION,
    )


def encode_file_meta(
    sop_class: str,
    sop_instance: str,
    syntax_uid: str,
    sender: str = "",
    *,
    settings: Dicom | None = None,
) -> bytes:
    """Encode the preamble and the file meta information that go before a data set.

    `settings` are those of the archive that writes the file, and name its implementation.
    """
    implementation = implementation_of(settings)
    meta = {
        _META_VERSION: Element("OB", b"\0\1"),
        MEDIA_STORAGE_SOP_CLASS: text_element("UI", sop_class),
        MEDIA_STORAGE_SOP_INSTANCE: text_element("UI", sop_instance),
        _TRANSFER_SYNTAX: text_element("UI", syntax_uid),
        _IMPLEMENTATION_CLASS_UID: text_element("UI", implementation.class_uid),
        _IMPLEMENTATION_VERSION_NAME: text_element("SH", implementation.version_name),
    }
    if sender:
        meta[_SENDING_AE_TITLE] = text_element("AE", sender)
    group = b"".join(writer.encode(meta, transfer_syntaxes.EXPLICIT))
    group_length_element = struct.pack("<HH2sHI", tags.FILE_META_GROUP, 0, b"UL", 4, len(group))
    return bytes(_PREAMBLE_LENGTH) + _PREFIX + group_length_element + group


def claimed_uids(file: BinaryIO, limits: Limits) -> tuple[str, str]:
    """Return the SOP Class and SOP Instance UIDs of a refused file, as far as they can be read."""
    sop_class = sop_instance = ""
    with suppress(FilmroomError):
        file_meta = read_file_meta(file)
        sop_class = get_text(file_meta.meta, MEDIA_STORAGE_SOP_CLASS)
        sop_instance = get_text(file_meta.meta, MEDIA_STORAGE_SOP_INSTANCE)
        encoding = encoding_at(file, file_meta.start)
        data_set = parse_data_set(
            file, file_meta.start, encoding, limits, last_tag=tags.SOP_INSTANCE
        )
        sop_class = get_text(data_set, tags.SOP_CLASS) or sop_class
        sop_instance = get_text(data_set, tags.SOP_INSTANCE) or sop_instance
    return sop_class, sop_instance


def read_file_meta(file: BinaryIO) -> FileMeta:
    """Read the file meta information, and work out the data set's transfer syntax.

    The preamble, the DICM prefix and the meta information may each be missing.
    """
    file.seek(0)
    head = file.read(_PREAMBLE_LENGTH + len(_PREFIX))
    has_preamble = head[_PREAMBLE_LENGTH:] == _PREFIX
    if has_preamble:
        file.seek(_PREAMBLE_LENGTH + len(_PREFIX))
    elif head.startswith(_PREFIX):
        file.seek(len(_PREFIX))
    elif _starts_like_a_data_set(head):
        file.seek(0)
    else:
        raise NotDicom("Not DICOM: it has neither the DICM prefix nor a data set at its start")
    meta = _read_meta_group(file)
    start = file.tell()
    declared_uid = _declared_syntax_uid(meta)
    syntax = transfer_syntaxes.by_uid(declared_uid)
    if not declared_uid or (syntax.native and not syntax.deflated):
        # The declared syntax may be wrong, and the bytes are what a conversion has to go by.
        encoding = encoding_at(file, start)
        if not declared_uid or encoding != (syntax.implicit, syntax.big_endian):
            syntax = _native_syntax(encoding)
    return FileMeta(syntax, start, complete=has_preamble and bool(declared_uid), meta=meta)


@contextmanager
def open_inflated(
    file: BinaryIO, syntax: TransferSyntax, start: int, limits: Limits, scratch: Scratch
) -> Iterator[tuple[BinaryIO, int]]:
    """Yield a file in which the data set is not deflated, and the data set's offset in that file.

    A deflated data set is inflated into a temporary file. Any other stays in `file`.
    """
    if not syntax.deflated:
        yield file, start
        return
    file.seek(start)
    has_zlib_header = file.read(2) in _ZLIB_HEADERS  # the standard has none, but some write it
    inflater = zlib.decompressobj(zlib.MAX_WBITS if has_zlib_header else -zlib.MAX_WBITS)
    file.seek(start)
    with scratch() as inflated:
        while not inflater.eof:
            deflated = inflater.unconsumed_tail or file.read(_DEFLATED_CHUNK_SIZE)
            try:
                bytes_written = inflated.write(inflater.decompress(deflated, MIB))
            except zlib.error as error:
                raise Unreadable(f"The deflated data set is corrupt: {error}") from error
            if not (deflated or bytes_written or inflater.eof):
                raise Unreadable("The file is cut short in its deflated data set")
            if inflated.tell() > limits.inflated_size:
                raise LimitExceeded("The inflated data set", "inflated_size", limits.inflated_size)
        yield inflated, 0


def read_bulk(
    file: BinaryIO, bulk: Bulk, start: int = 0, stop: int | None = None
) -> Iterator[bytes]:
    """Yield a bulk value, or its bytes from `start` to `stop`, as little-endian chunks."""
    if stop is None:
        stop = bulk.length
    # Only whole words can be swapped, so the range is widened to words and trimmed afterwards.
    word_size = bulk.swap or 1
    position = start - start % word_size
    end = min(stop + -stop % word_size, bulk.length)
    while position < end:
        count = min(MIB, end - position)
        file.seek(bulk.offset + position)
        chunk = file.read(count)
        if len(chunk) < count:
            raise Damaged("A stored file is shorter than when it was received")
        yield swap_bytes(chunk, bulk.swap)[max(start - position, 0) : stop - position]
        position += count


def encoding_at(file: BinaryIO, start: int) -> Encoding:
    """Return how the data set at `start` is encoded, judging by its first element."""
    file.seek(start)
    head = file.read(6)
    if head[4:] not in VR_CODES:
        return Encoding(implicit=True, big_endian=False)
    # The first group's number is low, so its smaller byte is the high one.
    return Encoding(implicit=False, big_endian=head[0] < head[1])


def _starts_like_a_data_set(head: bytes) -> bool:
    """Tell whether a file with no DICM prefix begins with a plausible element.

    Every object has elements in group 0008, so it starts with that group or a lower one.
    """
    if len(head) < 8 or not any(head[:8]):
        return False
    is_explicit = head[4:6] in VR_CODES
    byte_order = ">" if is_explicit and head[0] < head[1] else "<"
    group, number, length = struct.unpack(f"{byte_order}HHI", head[:8])
    is_known_tag = number == 0 or bool(tags.keyword(group << 16 | number))
    is_plausible_length = length < _MAX_FIRST_ELEMENT_LENGTH or length == tags.UNDEFINED_LENGTH
    return group <= 0x0008 and is_known_tag and (is_explicit or is_plausible_length)


def _read_meta_group(file: BinaryIO) -> DataSet:
    """Read the elements of group 0002, and leave the file at the start of the data set."""
    meta: DataSet = {}
    declared_end = None
    while True:
        position = file.tell()
        head = file.read(8)
        # A deflate stream may happen to begin like one more element of the group.
        ends_here = position == declared_end and head[4:6] not in VR_CODES
        if head[:2] != _META_GROUP_BYTES or len(head) < 8 or ends_here:
            file.seek(position)
            return meta
        vr = VR_CODES.get(head[4:6])
        if vr is None:  # implicit VR
            length_bytes = head[4:]
        elif vr in tags.LONG_VRS:
            length_bytes = file.read(4)
        else:
            length_bytes = head[6:]
        length = int.from_bytes(length_bytes, "little")
        value = file.read(min(length, MIB))
        if len(value) < length or position > MIB:
            raise Unreadable("The file meta information is cut short or malformed")
        number = int.from_bytes(head[2:4], "little")
        meta[tags.FILE_META_GROUP << 16 | number] = Element(vr or "UN", value)
        if number == 0:  # the group length
            declared_end = file.tell() + int.from_bytes(value, "little")


def _declared_syntax_uid(meta: DataSet) -> str:
    """Return the Transfer Syntax UID, or an empty string if it is absent or is not a UID."""
    uid = get_text(meta, _TRANSFER_SYNTAX)
    digits = uid.replace(".", "")
    return uid if digits.isascii() and digits.isdigit() else ""


def _native_syntax(encoding: Encoding) -> TransferSyntax:
    if encoding.implicit:
        return transfer_syntaxes.IMPLICIT
    if encoding.big_endian:
        return transfer_syntaxes.BIG_ENDIAN
    return transfer_syntaxes.EXPLICIT
