"""Read gzip streams and the members of ZIPs, in bounded memory whatever they inflate to."""

import bz2
import copy
import io
import lzma
import struct
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from typing import IO

from app.config import KIB, MIB, Limits
from app.errors import LimitExceeded, Unreadable

CORRUPTION_ERRORS = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, struct.error)

_INPUT_SIZE = 64 * KIB
_GZIP_WINDOW_BITS = 31  # the largest window, with a gzip header and trailer
_LEAST_COST_OF_GZIP_MEMBER = 32 * KIB  # or a stream of empty members would have no end

_ENCRYPTED_FLAG = 0x1
_DIRECTORY_ENTRY_SIGNATURE = b"PK\1\2"
_ROOM_FOR_DIRECTORY_ENTRY = 512
_ROOM_FOR_END_RECORD = 128 * KIB
# The version and the length of the properties, then lc, lp and pb in one byte, and the dictionary's
# size (APPNOTE 5.8.8).
_LZMA_HEADER = struct.Struct("<4xBI")
_LEAST_LZMA_DICTIONARY = 4 * KIB


def inflate(chunks: Iterable[bytes], limit: int) -> Iterator[bytes]:
    """Yield the content of a gzip stream. Raises `LimitExceeded` past `limit` bytes.

    The `gzip` module is not used, as it reads names and padding a byte at a time.
    """
    inflater = zlib.decompressobj(_GZIP_WINDOW_BITS)
    total = member_start = 0
    for data in _in_pieces(chunks):
        is_output_pending = False
        while data or is_output_pending:
            if inflater.eof:  # another member may follow, after zeros
                if not (data := data.lstrip(b"\0")):
                    break
                inflater = zlib.decompressobj(_GZIP_WINDOW_BITS)
                total = member_start = max(total, member_start + _LEAST_COST_OF_GZIP_MEMBER)
            try:
                content = inflater.decompress(data, MIB)
            except zlib.error as error:
                raise Unreadable("The compressed stream is cut short or corrupt") from error
            total += len(content)
            if total > limit:
                raise LimitExceeded("The inflated gzip stream", "inflated_size", limit)
            if content:
                yield content
            data = inflater.unused_data if inflater.eof else inflater.unconsumed_tail
            is_output_pending = len(content) == MIB
    if not inflater.eof:
        raise Unreadable("The compressed stream is cut short or corrupt")


def _in_pieces(chunks: Iterable[bytes]) -> Iterator[bytes]:
    """Cut large chunks up, as zlib copies whatever it has not read yet after each call."""
    for chunk in chunks:
        for start in range(0, len(chunk), _INPUT_SIZE):
            yield chunk[start : start + _INPUT_SIZE]


def open_zip(file: IO[bytes], limits: Limits) -> zipfile.ZipFile:
    """Open a ZIP, unless its directory shows too many members, or members that overlap."""
    size = file.seek(0, io.SEEK_END)
    guarded = _DirectoryGuard(file, size, limits.zip_members)
    zip_file = zipfile.ZipFile(guarded)
    guarded.is_directory_read = True
    if sum(member.compress_size for member in zip_file.infolist()) > size:
        raise zipfile.BadZipFile("its members take more room than it has")
    return zip_file


class _DirectoryGuard:
    """A ZIP's file, which counts the entries of the directory before `zipfile` parses them.

    The count in the ZIP's end record may be false, and `zipfile` does not go by it.
    """

    def __init__(self, file: IO[bytes], size: int, max_members: int) -> None:
        self.is_directory_read = False
        self.seek = file.seek
        self.tell = file.tell
        self.seekable = file.seekable
        self._file = file
        self._size = size
        self._max_members = max_members

    def read(self, size: int = -1, /) -> bytes:
        if self.is_directory_read:
            return self._file.read(size)
        left = self._size - self.tell()
        size = left if size < 0 else min(size, left)
        if size <= _ROOM_FOR_END_RECORD + self._max_members * _ROOM_FOR_DIRECTORY_ENTRY:
            data = self._file.read(size)
            if data.count(_DIRECTORY_ENTRY_SIGNATURE) <= self._max_members:
                return data
        raise LimitExceeded("The ZIP's directory", "zip_members", self._max_members)


def read_member(
    zip_file: zipfile.ZipFile, member: zipfile.ZipInfo, limits: Limits
) -> Iterator[bytes]:
    """Yield a member's content, and no more of it than the ZIP's directory declares."""
    if member.flag_bits & _ENCRYPTED_FLAG:
        raise Unreadable("It is encrypted")
    try:
        if member.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            with zip_file.open(member) as file:
                while chunk := file.read(MIB):
                    yield chunk
        else:
            with _open_undecompressed(zip_file, member) as file:
                yield from _decompress(file, member, limits)
    except (*CORRUPTION_ERRORS, NotImplementedError, OSError, ValueError) as error:
        # The error's own text would quote the member's name, which may be a patient's.
        raise Unreadable("It is corrupt, or packed by a method that is not supported") from error


def _open_undecompressed(zip_file: zipfile.ZipFile, member: zipfile.ZipInfo) -> IO[bytes]:
    as_stored = copy.copy(member)
    as_stored.compress_type = zipfile.ZIP_STORED
    as_stored.file_size = member.compress_size
    del as_stored.CRC  # which is that of the content
    return zip_file.open(as_stored)


def _decompress(file: IO[bytes], member: zipfile.ZipInfo, limits: Limits) -> Iterator[bytes]:
    """Yield the content of a bzip2 or LZMA member, which `zipfile` would inflate all at once."""
    decompressor: bz2.BZ2Decompressor | lzma.LZMADecompressor
    if member.compress_type == zipfile.ZIP_BZIP2:
        decompressor = bz2.BZ2Decompressor()
    elif member.compress_type == zipfile.ZIP_LZMA:
        decompressor = _lzma_decompressor(file, member, limits)
    else:
        raise NotImplementedError(f"compression method {member.compress_type}")
    checksum = 0
    left = member.file_size
    while left:
        needs_input = decompressor.needs_input
        data = file.read(_INPUT_SIZE) if needs_input else b""
        content = decompressor.decompress(data, min(left, MIB))
        if needs_input and not data and not content:
            raise EOFError
        checksum = zlib.crc32(content, checksum)
        left -= len(content)
        yield content
    if checksum != member.CRC:
        raise zipfile.BadZipFile("Bad CRC-32")


def _lzma_decompressor(
    file: IO[bytes], member: zipfile.ZipInfo, limits: Limits
) -> lzma.LZMADecompressor:
    """Read the header of an LZMA member, and return the decompressor for what follows it."""
    properties, declared_size = _LZMA_HEADER.unpack(file.read(_LZMA_HEADER.size))
    dictionary_size = min(declared_size, member.file_size)  # it never holds more than the content
    limit = limits.lzma_dictionary_size
    if dictionary_size > limit:
        raise LimitExceeded("Its LZMA dictionary", "lzma_dictionary_size", limit)
    lzma_filter = {
        "id": lzma.FILTER_LZMA1,
        "dict_size": max(dictionary_size, _LEAST_LZMA_DICTIONARY),
        "lc": properties % 9,
        "lp": properties // 9 % 5,
        "pb": properties // 45,
    }
    return lzma.LZMADecompressor(lzma.FORMAT_RAW, filters=[lzma_filter])
