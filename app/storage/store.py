"""What the archive needs of a place for files. `disk.Disk` and `bucket.Bucket` provide it."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import BinaryIO, NamedTuple, Protocol, TypeAlias

from app import file_keys
from app.errors import Damaged
from app.storage.spool import Spool, disk_errors

Fallback: TypeAlias = Callable[[], BinaryIO]


class Stat(NamedTuple):
    size: int
    written_at: float
    """When its spool was last written, in seconds since the epoch."""


class Store(Protocol):
    """Each method raises `Unavailable` if the place cannot serve just now."""

    def keep(self, spools: Sequence[Spool], keys: Sequence[str]) -> None:
        """Take the files, under keys of one folder, so that they survive a power cut."""

    def put(self, key: str, content: bytes) -> None:
        """Write or replace a small file, wholly or not at all."""

    def open(self, key: str, size: int | None = None, instead: Fallback | None = None) -> BinaryIO:
        """This, or the first read, raises `Damaged` if it is missing or has another size.

        If there is an `instead`, what that opens is read then, and also for a file that is
        `Archived`.
        """

    def check(self, key: str, size: int) -> None:
        """Raise what reading the file would, without reading it."""

    def stat(self, key: str) -> Stat | None: ...

    def keys(self, within: str = "", start: str = "") -> Iterator[str]:
        """Of every file, whether or not the archive put it there.

        `within` names the only folder to list, and `start` the first.
        """

    def set_aside(self, keys: Iterable[str]) -> None:
        """Move files that the catalog no longer needs to where a person can judge them."""

    def remove(self, keys: Sequence[str]) -> None: ...

    def close(self) -> None: ...


def new_keys(spools: Sequence[Spool]) -> list[str]:
    return file_keys.new_keys([spool.sha256 for spool in spools])


def content_of(store: Store, key: str) -> bytes | None:
    """A small file's bytes; None if it is missing."""
    try:
        with disk_errors(), store.open(key) as file:
            return file.read()
    except Damaged:
        return None
