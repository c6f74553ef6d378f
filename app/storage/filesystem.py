"""Store files in a folder of the file system. A file's key is its path within the folder."""

import os
import shutil
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from app.errors import Damaged
from app.storage.disk_errors import translate_disk_errors
from app.storage.file_store import Fallback, FileStat
from app.storage.spool import Spool

_MAX_SET_ASIDE_NAME = 200
_READ_BUFFER_SIZE = 8192


class FilesystemStore:
    """A `FileStore` in a folder. A file is synced before it gets its key, and its folder after."""

    def __init__(self, root: Path) -> None:
        self._root = root
        self._durable_folder: str | None = None
        """The last folder that was created and synced."""

    def keep(self, spools: Sequence[Spool], keys: Sequence[str]) -> None:
        folder = _folder_of(keys[0])
        with translate_disk_errors():
            self._create_folder(folder)
            for spool in spools:
                fsync_path(spool.path)
            for spool, key in zip(spools, keys, strict=True):
                spool.path.rename(self._root / key)
            fsync_path(self._root / folder)

    def put(self, key: str, content: bytes) -> None:
        temporary = self._root / f"{key}.new"
        with translate_disk_errors():
            self._create_folder(_folder_of(key))
            try:
                temporary.write_bytes(content)
                fsync_path(temporary)
                temporary.rename(self._root / key)
            except OSError:
                with suppress(OSError):
                    temporary.unlink()
                raise
            fsync_path(temporary.parent)

    def keys(self, within: str = "", start: str = "") -> Iterator[str]:
        def raise_unless_missing(error: OSError) -> None:
            # A folder that cannot be listed must not pass for an empty one.
            if not isinstance(error, FileNotFoundError):
                raise error

        with translate_disk_errors():
            walk = os.walk(self._root / within, onerror=raise_unless_missing, followlinks=True)
            for folder, subfolders, names in walk:
                prefix = f"{Path(folder).relative_to(self._root).as_posix()}/".removeprefix("./")
                subfolders[:] = sorted(  # which tells the walk where to go next
                    name for name in subfolders if _is_from_start_on(prefix + name, start)
                )
                for name in sorted(names):
                    yield prefix + name

    def stat(self, key: str) -> FileStat | None:
        with translate_disk_errors(), suppress(FileNotFoundError):
            status = (self._root / key).stat()
            return FileStat(status.st_size, status.st_mtime)
        return None

    def set_aside(self, keys: Iterable[str]) -> None:
        set_aside_folder = self._root.with_name("set-aside")
        for key in keys:
            path = self._root / key
            with suppress(OSError):
                if not path.exists():
                    continue
                set_aside_folder.mkdir(exist_ok=True)
                name = key.replace("/", "-")[-_MAX_SET_ASIDE_NAME:]
                if (set_aside_folder / name).exists():
                    name = f"{time.time_ns()}-{name}"
                shutil.move(path, set_aside_folder / name)

    def open(self, key: str, size: int | None = None, instead: Fallback | None = None) -> BinaryIO:
        try:
            return self._open(key, size)
        except Damaged:
            if instead is None:
                raise
        return instead()

    def check(self, key: str, size: int) -> None:
        self._open(key, size, buffering=0).close()

    def _open(self, key: str, size: int | None, buffering: int = _READ_BUFFER_SIZE) -> BinaryIO:
        with translate_disk_errors():
            try:
                descriptor = os.open(f"{self._root}/{key}", os.O_RDONLY)
            except FileNotFoundError as error:
                raise Damaged(f"The stored file {key} is missing") from error
            file = os.fdopen(descriptor, "rb", buffering)
            if size is not None and os.fstat(descriptor).st_size != size:
                file.close()
                raise Damaged(f"The stored file {key} has changed in size")
            return file

    def remove(self, keys: Sequence[str]) -> None:
        with translate_disk_errors():
            for key in keys:
                (self._root / key).unlink(missing_ok=True)
            for folder in {(self._root / key).parent for key in keys}:
                with suppress(FileNotFoundError):
                    fsync_path(folder)

    def keeps_versions(self, recent_key: str) -> bool:
        return False  # snapshots of the file system cannot be seen from here

    def close(self) -> None:
        """Do nothing, since no file is kept open."""

    def _create_folder(self, folder: str) -> None:
        """Create a folder so that it survives a power cut."""
        path = self._root / folder
        if folder == self._durable_folder and path.is_dir():
            return
        path.mkdir(parents=True, exist_ok=True)
        # Whichever process made them, the new folders' own entries have to be durable too.
        # That takes a sync of every folder above, up to the one that holds the root.
        depth = len(Path(folder).parts)
        for parent in path.parents[: depth + 1]:
            fsync_path(parent)
        self._durable_folder = folder


def _folder_of(key: str) -> str:
    return key.rpartition("/")[0]


def _is_from_start_on(folder: str, start: str) -> bool:
    """Tell whether a folder is `start`, leads to `start`, or comes after it."""
    return folder >= start[: len(folder)]


def fsync_path(path: Path) -> None:
    """Flush a file, or a folder's entries, to the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
