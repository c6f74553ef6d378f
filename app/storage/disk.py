"""Stored files in a folder, as `objects/YYYY/MM/DD/HH/<random>.dcm`."""

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from app.errors import Damaged
from app.storage.spool import Spool, disk_errors
from app.storage.store import Stat


class Disk:
    def __init__(self, root: Path) -> None:
        self._root = root
        self._durable_folder = ""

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
            self._root.mkdir(exist_ok=True)
            draft.write_bytes(content)
            sync(draft)
            draft.rename(self._root / key)
            sync(self._root)

    def keys(self) -> Iterator[str]:
        for folder, subfolders, names in os.walk(self._root, followlinks=True):
            subfolders.sort()
            yield from (
                Path(folder, name).relative_to(self._root).as_posix() for name in sorted(names)
            )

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
                    (self._root / key).rename(aside / key.replace("/", "-"))

    def open(self, key: str, size: int | None = None) -> BinaryIO:
        with disk_errors():
            try:
                descriptor = os.open(f"{self._root}/{key}", os.O_RDONLY)
            except FileNotFoundError as error:
                raise Damaged(f"The stored file {key} is missing") from error
            file = os.fdopen(descriptor, "rb", 8192)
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
            for parent in path.parents[: folder.count("/") + 2]:
                sync(parent)
            self._durable_folder = folder


def sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
