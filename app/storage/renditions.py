"""Name, list and remove the files of renditions, which lie apart from the received files.

A rendition's key is `<transfer syntax UID>/<its received file's key>.frames`. So one syntax is one
folder, and nothing has to record which renditions there are.
"""

from collections.abc import Collection, Iterator
from typing import BinaryIO, NamedTuple

from app.dicom import transfer_syntaxes
from app.storage.file_store import FileStore
from app.storage.spool import Spool

FOLDER = "renditions"

_SUFFIX = ".frames"


class RenditionName(NamedTuple):
    """Which rendition a file is."""

    syntax_uid: str
    file_key: str
    """The key of the received file that it is made from."""

    @property
    def key(self) -> str:
        return f"{self.syntax_uid}/{self.file_key}{_SUFFIX}"


class RenditionStore:
    """The renditions in a folder or a bucket."""

    def __init__(self, store: FileStore) -> None:
        self._store = store

    def keep(self, name: RenditionName, spool: Spool) -> None:
        """Store a spooled rendition, in place of any that has the name."""
        self._store.keep([spool], [name.key])

    def has(self, name: RenditionName) -> bool:
        return self._store.stat(name.key) is not None

    def open(self, name: RenditionName, size: int | None = None) -> BinaryIO:
        """Open a rendition. One that is missing, or has another size, raises `Damaged`."""
        return self._store.open(name.key, size)

    def names(self, within: str = "") -> Iterator[RenditionName]:
        """Yield the name of each rendition, or of those in one folder."""
        for key in self._store.keys(within):
            syntax_uid, _, rest = key.partition("/")
            if rest.endswith(_SUFFIX):
                yield RenditionName(syntax_uid, rest.removesuffix(_SUFFIX))

    def is_empty(self) -> bool:
        return next(self.names(), None) is None

    def remove(self, names: Collection[RenditionName]) -> None:
        """Remove renditions. One that is missing is no error."""
        self._store.remove([name.key for name in names])

    def remove_made_from(self, file_keys: Collection[str]) -> None:
        """Remove the renditions of these received files, in whatever syntax the settings had."""
        if self.is_empty():
            return
        for syntax in transfer_syntaxes.SYNTAXES:
            if not syntax.video and next(self.names(syntax.uid), None):
                self.remove([RenditionName(syntax.uid, key) for key in file_keys])

    def close(self) -> None:
        self._store.close()
