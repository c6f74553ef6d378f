"""Read compressed streams and the members of ZIPs, in bounded memory whatever they inflate to."""

import bz2
import copy
import io
import lzma
import struct
import threading
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from typing import IO

import inflate64

from app.config import KIB, MIB, Limits
from app.errors import LimitExceeded, Unreadable
from app.services.ingestion.members import Allowance, Member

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
_XZ_DECODER_SIZE = MIB  # what it needs beside its dictionary

_DEFLATE64 = 9
# inflate64 gives all the output of its input at once, which for this much is at most 15 MB.
_DEFLATE64_INPUT_SIZE = 512
_deflate64_inputs = threading.local()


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


def inflate_bzip2(chunks: Iterable[bytes], limits: Limits) -> Iterator[bytes]:
    """Yield the content of a bzip2 file."""
    return _inflate_streams(chunks, bz2.BZ2Decompressor, limits)


def inflate_xz(chunks: Iterable[bytes], limits: Limits) -> Iterator[bytes]:
    """Yield the content of an xz file."""
    max_memory = limits.lzma_dictionary_size + _XZ_DECODER_SIZE
    return _inflate_streams(
        chunks, lambda: lzma.LZMADecompressor(lzma.FORMAT_XZ, max_memory), limits
    )


def _inflate_streams(
    chunks: Iterable[bytes],
    new_decompressor: Callable[[], bz2.BZ2Decompressor | lzma.LZMADecompressor],
    limits: Limits,
) -> Iterator[bytes]:
    """Yield the content of one stream after another, as parallel compressors write several."""
    decompressor = new_decompressor()
    total = stream_start = 0
    for data in _in_pieces(chunks):
        while data or not (decompressor.eof or decompressor.needs_input):
            if decompressor.eof:
                if not (data := data.lstrip(b"\0")):
                    break
                decompressor = new_decompressor()
                total = stream_start = max(total, stream_start + _LEAST_COST_OF_GZIP_MEMBER)
            try:
                content = decompressor.decompress(data, MIB)
            except (OSError, lzma.LZMAError) as error:
                if "Memory usage limit" in str(error):  # it has no class of its own
                    limit = limits.lzma_dictionary_size
                    raise LimitExceeded("Its dictionary", "lzma_dictionary_size", limit) from error
                raise Unreadable("The compressed stream is cut short or corrupt") from error
            total += len(content)
            if total > limits.inflated_size:
                raise LimitExceeded("The inflated stream", "inflated_size", limits.inflated_size)
            yield content
            data = decompressor.unused_data
    if not decompressor.eof:
        raise Unreadable("The compressed stream is cut short or corrupt")


def _in_pieces(chunks: Iterable[bytes]) -> Iterator[bytes]:
    """Cut large chunks up, as zlib copies whatever it has not read yet after each call."""
    for chunk in chunks:
        for start in range(0, len(chunk), _INPUT_SIZE):
            yield chunk[start : start + _INPUT_SIZE]


def read_members(file: IO[bytes], allowance: Allowance) -> Iterator[Member]:
    """Yield each file in a ZIP."""
    try:
        zip_file = open_zip(file, allowance.limits)
    except (*CORRUPTION_ERRORS, NotImplementedError, ValueError) as error:
        raise Unreadable(f"The ZIP is cut short or corrupt: {error}") from error
    with zip_file:
        allowance.spend_members(len(zip_file.infolist()))
        # Some programs for Windows end a folder's name with a backslash.
        members = [each for each in zip_file.infolist() if not each.filename.endswith(("/", "\\"))]
        allowance.spend_bytes(sum(member.file_size for member in members))
        for member in members:
            yield Member(member.filename, read_member(zip_file, member, allowance.limits))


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
        elif member.compress_type == _DEFLATE64:
            with _open_undecompressed(zip_file, member) as file:
                yield from _inflate64(file, member)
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


def _inflate64(file: IO[bytes], member: zipfile.ZipInfo) -> Iterator[bytes]:
    """Yield the content of a Deflate64 member, which Windows writes and `zipfile` cannot read."""
    # inflate64 never frees an object that it is given, so each thread gives it the same one.
    buffer = vars(_deflate64_inputs).setdefault("buffer", bytearray(_DEFLATE64_INPUT_SIZE))
    inflater = inflate64.Inflater()
    checksum = size = 0
    content = bytearray()
    while not inflater.eof and (data := file.read(_DEFLATE64_INPUT_SIZE)):
        buffer[:] = data.ljust(_DEFLATE64_INPUT_SIZE, b"\0")
        inflated = inflater.inflate(buffer)
        size += len(inflated)
        if size > member.file_size:
            raise zipfile.BadZipFile("It is larger than the directory says")
        checksum = zlib.crc32(inflated, checksum)
        content += inflated
        if len(content) >= MIB:
            yield bytes(content)
            content.clear()
    if size != member.file_size or checksum != member.CRC:
        raise zipfile.BadZipFile("Bad CRC-32")
    yield bytes(content)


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
