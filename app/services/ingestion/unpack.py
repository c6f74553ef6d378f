"""Feed an intake from whatever objects come in: plain streams and files, gzip and ZIPs."""

import gzip
import io
import lzma
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import IO

from app.config import MIB
from app.errors import LimitExceeded, NotDicom, Unreadable
from app.services.ingestion.ingest import REFUSALS, Intake

_MAX_NESTING = 3
_CORRUPT = (zipfile.BadZipFile, gzip.BadGzipFile, zlib.error, lzma.LZMAError, EOFError)


def add_stream(intake: Intake, chunks: Iterable[bytes], source: str) -> None:
    """Take an object, or a ZIP or gzip stream of them, telling which by its first bytes."""
    _Unpacker(intake).add(iter(chunks), source, nesting=0)


def add_path(intake: Intake, path: Path) -> None:
    """Take a file: an object, or a ZIP or gzip file of them."""
    try:
        with path.open("rb") as file:
            if _kind(file.read(132)) == "zip":  # readable where it lies, so it needs no copy
                _Unpacker(intake).add_zip(file, str(path), nesting=0)
            else:
                file.seek(0)
                add_stream(intake, _chunks(file), str(path))
    except OSError as error:
        intake.refuse(str(path), Unreadable(f"Cannot read it: {error.strerror}"))


def inflated(chunks: Iterable[bytes], limit: int) -> Iterator[bytes]:
    """A gzip stream's content."""
    total = 0
    with gzip.GzipFile(fileobj=io.BufferedReader(_ChunkReader(iter(chunks)))) as file:
        for chunk in _chunks(file):
            total += len(chunk)
            if total > limit:
                raise LimitExceeded("The inflated gzip stream", "inflated_size", limit)
            yield chunk


class _Unpacker:
    def __init__(self, intake: Intake) -> None:
        self.intake = intake
        self.limits = intake.archive.limits
        # One allowance for all the ZIPs in a ZIP, or nesting would multiply it.
        self.allowance: int = self.limits.inflated_size

    def add(self, chunks: Iterator[bytes], source: str, nesting: int) -> None:
        try:
            head = b""
            while len(head) < 132 and (chunk := next(chunks, None)) is not None:
                head += chunk
            whole = chain([head], chunks)
            kind = _kind(head) if nesting < _MAX_NESTING else "object"
            if kind == "gzip":
                self.add(
                    self._metered(inflated(whole, self.limits.inflated_size)), source, nesting + 1
                )
            elif kind == "zip":
                self._add_streamed_zip(whole, source, nesting)
            else:
                self.intake.add(self.intake.spool(whole), source)
        except REFUSALS as error:
            self.intake.refuse(source, error)

    def add_zip(self, file: IO[bytes], source: str, nesting: int) -> None:
        try:
            with zipfile.ZipFile(file) as bundle:
                members = [member for member in bundle.infolist() if not member.is_dir()]
                if not members:
                    raise NotDicom("The ZIP is empty")
                self._spend(sum(member.file_size for member in members))
                for member in members:
                    self.add(_member(bundle, member), f"{source}/{member.filename}", nesting + 1)
        except (*_CORRUPT, NotImplementedError, ValueError) as error:
            self.intake.refuse(source, Unreadable(f"The ZIP is cut short or corrupt: {error}"))
        except REFUSALS as error:
            self.intake.refuse(source, error)

    def _add_streamed_zip(self, chunks: Iterable[bytes], source: str, nesting: int) -> None:
        """A ZIP's index is at its end, so all of it goes to disk first."""
        spool = self.intake.spool(chunks, limit="inflated_size")
        try:
            with spool.open() as file:
                self.add_zip(file, source, nesting)
        finally:
            spool.discard()

    def _metered(self, chunks: Iterable[bytes]) -> Iterator[bytes]:
        for chunk in chunks:
            self._spend(len(chunk))
            yield chunk

    def _spend(self, count: int) -> None:
        self.allowance -= count
        if self.allowance < 0:
            raise LimitExceeded("The unpacked content", "inflated_size", self.limits.inflated_size)


def _kind(head: bytes) -> str:
    if head[128:132] == b"DICM":  # a preamble may hold anything
        return "object"
    if head.startswith((b"PK\3\4", b"PK\5\6")):
        return "zip"
    return "gzip" if head.startswith(b"\x1f\x8b\x08") else "object"


def _member(bundle: zipfile.ZipFile, member: zipfile.ZipInfo) -> Iterator[bytes]:
    if member.flag_bits & 1:
        raise Unreadable("It is encrypted")
    try:
        with bundle.open(member) as file:
            yield from _chunks(file)
    except (*_CORRUPT, NotImplementedError, OSError, ValueError) as error:
        # The error's own text would quote the member's name, which may be a patient's.
        raise Unreadable("It is corrupt, or packed by a method that is not supported") from error


def _chunks(file: IO[bytes] | gzip.GzipFile) -> Iterator[bytes]:
    try:
        while chunk := file.read(MIB):
            yield chunk
    except _CORRUPT as error:
        raise Unreadable("The compressed stream is cut short or corrupt") from error


class _ChunkReader(io.RawIOBase):
    def __init__(self, chunks: Iterator[bytes]) -> None:
        self._chunks = filter(None, chunks)
        self._rest = memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: memoryview) -> int:  # type: ignore[override]
        self._rest = self._rest or memoryview(next(self._chunks, b""))
        count = min(len(buffer), len(self._rest))
        buffer[:count], self._rest = self._rest[:count], self._rest[count:]
        return count
