"""Ingest objects however they are packed: plain streams and files, gzip and ZIP."""

from collections.abc import Iterable, Iterator
from enum import Enum, auto
from itertools import chain
from pathlib import Path
from typing import IO

from app.config import MIB
from app.errors import LimitExceeded, NotDicom, Unreadable
from app.services.ingestion.decompression import CORRUPTION_ERRORS, inflate, open_zip, read_member
from app.services.ingestion.ingest import REFUSALS, Ingest

_PREAMBLE_SIZE = 128
_DICOM_PREFIX = b"DICM"
_HEAD_SIZE = _PREAMBLE_SIZE + len(_DICOM_PREFIX)
_ZIP_SIGNATURES = (b"PK\3\4", b"PK\5\6")  # of a ZIP with members, and of an empty one
_GZIP_SIGNATURE = b"\x1f\x8b\x08"


class _Packing(Enum):
    NONE = auto()
    GZIP = auto()
    ZIP = auto()


def ingest_stream(ingest: Ingest, chunks: Iterable[bytes], source: str) -> None:
    """Ingest a stream: an object, or a ZIP or gzip of objects. Its first bytes tell which."""
    _Unpacker(ingest).add(iter(chunks), source, nesting=0)


def ingest_path(ingest: Ingest, path: Path) -> None:
    """Ingest a file: an object, or a ZIP or gzip of objects."""
    try:
        with path.open("rb") as file:
            if _packing_of(file.read(_HEAD_SIZE)) is _Packing.ZIP:
                # It can be read where it lies, so it needs no copy.
                _Unpacker(ingest).add_zip(file, str(path), nesting=0)
            else:
                file.seek(0)
                ingest_stream(ingest, _read_chunks(file), str(path))
    except OSError as error:
        ingest.refuse(str(path), Unreadable(f"Cannot read it: {error.strerror}"))


class _Unpacker:
    """Unpacks one stream or file, with whatever is nested in it."""

    def __init__(self, ingest: Ingest) -> None:
        self._ingest = ingest
        self._limits = ingest.archive.limits
        # One allowance for all the ZIPs in a ZIP, or nesting would multiply it.
        self._bytes_left: int = self._limits.inflated_size
        self._members_left = self._limits.zip_members

    def add(self, chunks: Iterator[bytes], source: str, nesting: int) -> None:
        """Ingest a stream that lies within `nesting` layers of packing."""
        try:
            head = _read_head(chunks)
            stream = chain([head], chunks)
            packing = _packing_of(head)
            if packing is not _Packing.NONE and nesting >= self._limits.zip_depth:
                raise LimitExceeded("The nesting of ZIP and gzip", "zip_depth", nesting)
            if packing is _Packing.GZIP:
                content = inflate(stream, self._limits.inflated_size)
                self.add(self._within_allowance(content), source, nesting + 1)
            elif packing is _Packing.ZIP:
                self._add_streamed_zip(stream, source, nesting)
            else:
                self._ingest.add(self._ingest.spool(stream), source)
        except REFUSALS as error:
            self._ingest.refuse(source, error)

    def add_zip(self, file: IO[bytes], source: str, nesting: int) -> None:
        """Ingest each member of a ZIP."""
        try:
            with open_zip(file, self._limits) as zip_file:
                self._count_members(len(zip_file.infolist()))
                members = [member for member in zip_file.infolist() if not member.is_dir()]
                if not members:
                    raise NotDicom("The ZIP is empty")
                self._spend_allowance(sum(member.file_size for member in members))
                for member in members:
                    content = read_member(zip_file, member, self._limits)
                    self.add(content, f"{source}/{member.filename}", nesting + 1)
        except (*CORRUPTION_ERRORS, NotImplementedError, ValueError) as error:
            self._ingest.refuse(source, Unreadable(f"The ZIP is cut short or corrupt: {error}"))
        except REFUSALS as error:
            self._ingest.refuse(source, error)

    def _add_streamed_zip(self, chunks: Iterable[bytes], source: str, nesting: int) -> None:
        """Spool a whole ZIP to disk and ingest it from there, as its index is at its end."""
        spool = self._ingest.spool(chunks, limit="inflated_size")
        try:
            with spool.open() as file:
                self.add_zip(file, source, nesting)
        finally:
            spool.discard()

    def _within_allowance(self, chunks: Iterable[bytes]) -> Iterator[bytes]:
        for chunk in chunks:
            self._spend_allowance(len(chunk))
            yield chunk

    def _spend_allowance(self, size: int) -> None:
        self._bytes_left -= size
        if self._bytes_left < 0:
            raise LimitExceeded("The unpacked content", "inflated_size", self._limits.inflated_size)

    def _count_members(self, count: int) -> None:
        self._members_left -= count
        if self._members_left < 0:
            raise LimitExceeded("The member count", "zip_members", self._limits.zip_members)


def _read_head(chunks: Iterator[bytes]) -> bytes:
    """Take whole chunks off a stream until there are enough bytes to tell its packing."""
    head = b""
    for chunk in chunks:
        head += chunk
        if len(head) >= _HEAD_SIZE:
            break
    return head


def _packing_of(head: bytes) -> _Packing:
    if head[_PREAMBLE_SIZE:_HEAD_SIZE] == _DICOM_PREFIX:  # first, as a preamble may hold anything
        return _Packing.NONE
    if head.startswith(_ZIP_SIGNATURES):
        return _Packing.ZIP
    if head.startswith(_GZIP_SIGNATURE):
        return _Packing.GZIP
    return _Packing.NONE


def _read_chunks(file: IO[bytes]) -> Iterator[bytes]:
    while chunk := file.read(MIB):
        yield chunk
