"""List the members of a tar file, and tell one that is cut short from a whole one."""

import io
import posixpath
import tarfile
from collections.abc import Iterator
from typing import IO, Self

from app.config import KIB
from app.errors import Unreadable
from app.services.ingestion.members import Allowance, Member, read_chunks

_MAX_HEADERS_SIZE = 256 * KIB
"""The most that may describe one member, with its long name and its extended attributes."""
_MAX_NAME_LENGTH = 4096
_DAMAGED = "The tar file is cut short or corrupt"


def is_tar(head: bytes) -> bool:
    """Tell whether a file starts with a tar header. The oldest kind has only a checksum to show."""
    try:
        tarfile.TarInfo.frombuf(head[: tarfile.BLOCKSIZE], "utf-8", "replace")
    except tarfile.HeaderError:
        return False
    return True


def read_members(file: IO[bytes], allowance: Allowance) -> Iterator[Member]:
    """Yield each file and link. Raises `Unreadable` where the tar file breaks off."""
    guarded = _HeaderGuard(file)
    try:
        with tarfile.TarFile(fileobj=guarded, tarinfo=_StrictHeader, errors="replace") as tar:
            while header := tar.next():
                allowance.spend_members(1)
                allowance.spend_bytes(header.size)
                guarded.bytes_left = None
                if member := _member_of(tar, header):
                    yield member
                guarded.bytes_left = _MAX_HEADERS_SIZE
                # `tarfile` would keep these for every member.
                tar.members.clear()  # type: ignore[attr-defined]
                tar.pax_headers = {}
    except (tarfile.TarError, ValueError, IndexError, OverflowError, RecursionError) as error:
        raise Unreadable(_DAMAGED) from error
    # A header that has been wiped looks like the end, but has content after it.
    if any(chunk.strip(b"\0") for chunk in read_chunks(file)):
        raise Unreadable(f"{_DAMAGED}: there is more after its end")


def _member_of(tar: tarfile.TarFile, header: tarfile.TarInfo) -> Member | None:
    name = posixpath.normpath(header.name[-_MAX_NAME_LENGTH:])
    if header.islnk() or header.issym():
        folder = posixpath.dirname(name) if header.issym() else ""
        target = posixpath.join(folder, header.linkname[-_MAX_NAME_LENGTH:])
        return Member(name, link_target=posixpath.normpath(target))
    content = tar.extractfile(header)
    return Member(name, _read_content(content)) if content else None


def _read_content(content: IO[bytes]) -> Iterator[bytes]:
    try:
        yield from read_chunks(content)
    except tarfile.TarError as error:
        raise Unreadable("It is cut short, with the tar file") from error


class _StrictHeader(tarfile.TarInfo):
    """A header that must be whole. `tarfile` takes a missing or corrupt one for the end."""

    @classmethod
    def fromtarfile(cls, tar: tarfile.TarFile) -> Self:
        try:
            header = super().fromtarfile(tar)
        except tarfile.EOFHeaderError:  # type: ignore[attr-defined]
            raise  # the block of zeros that ends a whole tar file
        except tarfile.HeaderError as error:
            raise Unreadable(_DAMAGED) from error
        if header.size < 0:  # which would lead back to an earlier header
            raise Unreadable(_DAMAGED)
        return header


class _HeaderGuard(io.RawIOBase):
    """A tar file that bounds the reading of headers, which `tarfile` holds in memory."""

    def __init__(self, file: IO[bytes]) -> None:
        self.bytes_left: int | None = _MAX_HEADERS_SIZE
        """None while a member's content is read."""
        self._file = file

    def read(self, size: int = -1, /) -> bytes:
        if self.bytes_left is not None:
            if not 0 <= size <= self.bytes_left:
                raise Unreadable(f"A header of the tar file passes {_MAX_HEADERS_SIZE // KIB} KiB")
            self.bytes_left -= size
        return self._file.read(size)

    def seek(self, offset: int, whence: int = io.SEEK_SET, /) -> int:
        return self._file.seek(offset, whence)

    def tell(self) -> int:
        return self._file.tell()
