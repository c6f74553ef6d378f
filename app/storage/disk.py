"""Stored files in a folder, under their keys."""

import os
import shutil
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from app.errors import Damaged
from app.storage.spool import Spool, disk_errors
from app.storage.store import Fallback, Stat


class Disk:
    def __init__(self, root: Path) -> None:
        self._root = root
        self._durable_folder: str | None = None

    def keep(self, spools: Sequence[Spool], keys: Sequence[str]) -> None:
        folder = keys[0].rpartition("/")[0]
        with disk_errors():
            self._make(folder)
            for spool in spools:
                sync(spool.path)
            for spool, key in zip(spools, keys, strict=True):
                spool.path.rename(self._root / key)
            sync(self._root / folder)

    def put(self, key: str, content: bytes) -> None:
        draft = self._root / f"{key}.new"
        with disk_errors():
            self._make(key.rpartition("/")[0])
            try:
                draft.write_bytes(content)
                sync(draft)
                draft.rename(self._root / key)
            except OSError:
                with suppress(OSError):
                    draft.unlink()
                raise
            sync(draft.parent)

    def keys(self, within: str = "", start: str = "") -> Iterator[str]:
        def refuse(error: OSError) -> None:
            """A folder that cannot be listed must not pass for an empty one."""
            if not isinstance(error, FileNotFoundError):
                raise error

        with disk_errors():
            walk = os.walk(self._root / within, onerror=refuse, followlinks=True)
            for folder, subfolders, names in walk:
                prefix = f"{Path(folder).relative_to(self._root).as_posix()}/".removeprefix("./")
                subfolders[:] = sorted(e for e in subfolders if _reaches(prefix + e, start))
                yield from (prefix + name for name in sorted(names))

    def stat(self, key: str) -> Stat | None:
        with disk_errors(), suppress(FileNotFoundError):
            found = (self._root / key).stat()
            return Stat(found.st_size, found.st_mtime)
        return None

    def set_aside(self, keys: Iterable[str]) -> None:
        aside = self._root.with_name("set-aside")
        for key in keys:
            with suppress(OSError):
                if (self._root / key).exists():
                    aside.mkdir(exist_ok=True)
                    name = key.replace("/", "-")[-200:]
                    if (aside / name).exists():
                        name = f"{time.time_ns()}-{name}"
                    shutil.move(self._root / key, aside / name)

    def open(self, key: str, size: int | None = None, instead: Fallback | None = None) -> BinaryIO:
        try:
            return self._open(key, size)
        except Damaged:
            if instead is None:
                raise
        return instead()

    def check(self, key: str, size: int) -> None:
        self._open(key, size, buffering=0).close()

    def _open(self, key: str, size: int | None, buffering: int = 8192) -> BinaryIO:
        with disk_errors():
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
        with disk_errors():
            for key in keys:
                (self._root / key).unlink(missing_ok=True)
            for folder in {(self._root / key).parent for key in keys}:
                with suppress(FileNotFoundError):
                    sync(folder)

    def close(self) -> None:
        """It keeps nothing open."""

    def _make(self, folder: str) -> None:
        path = self._root / folder
        if folder != self._durable_folder or not path.is_dir():
            path.mkdir(parents=True, exist_ok=True)
            # Whichever process made them, the new folders' own entries have to be durable too.
            for parent in path.parents[: len(Path(folder).parts) + 1]:
                sync(parent)
            self._durable_folder = folder


def _reaches(folder: str, start: str) -> bool:
    """Whether a folder is `start`, leads to it, or comes after it."""
    return folder >= start[: len(folder)]


def sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
