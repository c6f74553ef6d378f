"""Define what the archive needs of file storage. `filesystem` and `s3` provide it."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import BinaryIO, NamedTuple, Protocol, TypeAlias

from app import file_keys
from app.errors import Damaged
from app.storage.disk_errors import translate_disk_errors
from app.storage.spool import Spool

Fallback: TypeAlias = Callable[[], BinaryIO]
"""Opens the same file elsewhere, such as in a copy of the archive."""


class FileStat(NamedTuple):
    """The size and the age of a stored file."""

    size: int
    written_at: float
    """When the file's spool was last written, in seconds since the epoch."""


class FileStore(Protocol):
    """Files under keys. Each method raises `Unavailable` if the storage cannot serve just now."""

    def keep(self, spools: Sequence[Spool], keys: Sequence[str]) -> None:
        """Store spooled files so that they survive a power cut. The keys share one folder."""

    def put(self, key: str, content: bytes) -> None:
        """Write or replace a small file, wholly or not at all."""

    def open(self, key: str, size: int | None = None, instead: Fallback | None = None) -> BinaryIO:
        """Open a file for reading.

        If the file is missing or has another size, this call or the first read raises `Damaged`.
        With `instead`, the file that `instead` opens is read in that case, and also if the stored
        file is withheld (`FileWithheld`).
        """

    def check(self, key: str, size: int) -> None:
        """Raise what reading the file would raise, without reading it."""

    def stat(self, key: str) -> FileStat | None:
        """Return a file's size and age, or None if the file is missing."""

    def keys(self, within: str = "", start: str = "") -> Iterator[str]:
        """Yield the key of every file, whether or not the archive put the file there.

        `within` names the only folder to list, and `start` the first folder to list.
        """

    def set_aside(self, keys: Iterable[str]) -> None:
        """Move files that the catalog no longer needs to `set-aside`, for a person to judge."""

    def remove(self, keys: Sequence[str]) -> None:
        """Delete files for good. A file that is missing is no error."""

    def keeps_versions(self, recent_key: str) -> bool:
        """Tell whether the storage is known to keep what is removed, as a versioned bucket does.

        If it may not be asked, it is judged by `recent_key`, a file that was written lately.
        """

    def close(self) -> None:
        """Close any connections."""


def new_keys(spools: Sequence[Spool]) -> list[str]:
    """Make a key for each spooled file."""
    return file_keys.new_keys([spool.sha256 for spool in spools])


def read_small_file(store: FileStore, key: str) -> bytes | None:
    """Return a small file's bytes, or None if the file is missing."""
    try:
        with translate_disk_errors(), store.open(key) as file:
            return file.read()
    except Damaged:
        return None
