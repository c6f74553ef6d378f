"""What the archive needs of a place for files. `disk.Disk` and `bucket.Bucket` provide it."""

import time
from collections.abc import Iterable, Iterator, Sequence
from typing import BinaryIO, NamedTuple, Protocol

from app.config import Settings
from app.errors import CannotStart
from app.storage.spool import Spool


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

    def open(self, key: str, size: int | None = None) -> BinaryIO:
        """This, or the first read, raises `Damaged` if it is missing or has another size."""

    def stat(self, key: str) -> Stat | None: ...

    def keys(self) -> Iterator[str]:
        """Of every file, whether or not the archive put it there."""

    def set_aside(self, keys: Iterable[str]) -> None:
        """Move files that the catalog no longer needs to where a person can judge them."""

    def remove(self, keys: Sequence[str]) -> None: ...

    def close(self) -> None: ...


def at(settings: Settings, folder: str) -> Store:
    from app.storage.disk import Disk

    if settings.storage.url is None:
        return Disk(settings.data / folder)
    try:
        from app.storage.bucket import Bucket
    except ImportError as error:
        raise CannotStart("S3 needs an extra: pip install 'filmroom[s3]'") from error
    return Bucket(settings.storage, folder)


def new_keys(spools: Sequence[Spool]) -> list[str]:
    """One folder for the hour means one folder to sync for the batch."""
    folder = time.strftime("%Y/%m/%d/%H", time.gmtime())
    return [f"{folder}/{spool.path.name}.dcm" for spool in spools]
