"""What the readers of ZIPs, tar files and disc images have in common: the member that they list."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import IO

from app.config import MIB, Limits
from app.errors import LimitExceeded


@dataclass(frozen=True)
class Member:
    """One file in a ZIP, a tar file or a disc image."""

    name: str
    """Its path from the root."""
    content: Iterator[bytes] = field(default_factory=lambda: iter(()))
    """Its bytes, which can be read until the next member is asked for."""
    link_target: str | None = None
    """If it is a link, the path from the root of the file that it stands for."""


class Allowance:
    """What one file may still unpack to. Its layers share this, or nesting would multiply it."""

    def __init__(self, limits: Limits) -> None:
        self.limits = limits
        self._bytes_left: int = limits.inflated_size
        self._members_left = limits.zip_members

    def spend_bytes(self, size: int) -> None:
        self._bytes_left -= size
        if self._bytes_left < 0:
            raise LimitExceeded("The unpacked content", "inflated_size", self.limits.inflated_size)

    def spend_members(self, count: int) -> None:
        self._members_left -= count
        if self._members_left < 0:
            raise LimitExceeded("The member count", "zip_members", self.limits.zip_members)


def read_chunks(file: IO[bytes]) -> Iterator[bytes]:
    """Yield the rest of a file."""
    while chunk := file.read(MIB):
        yield chunk
