"""Stored files in a folder, as `objects/YYYY/MM/DD/HH/<random>.dcm`."""

import os
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from app.errors import Damaged
from app.storage.spool import Spool, disk_errors


class Disk:
    def __init__(self, root: Path) -> None:
        self._root = root
        self._durable_folder = ""

    def new_keys(self, spools: Sequence[Spool]) -> list[str]:
        # One folder for the hour means one folder to sync for the batch.
        folder = time.strftime("%Y/%m/%d/%H", time.gmtime())
        return [f"{folder}/{spool.path.name}.dcm" for spool in spools]

    def keep(self, spools: Sequence[Spool], keys: Sequence[str]) -> None:
        """Move the files to keys of one folder, so that they survive a power cut."""
        folder = keys[0].rpartition("/")[0]
        with disk_errors():
            self._make(folder)
            for spool in spools:
                sync(spool.path)
            for spool, key in zip(spools, keys, strict=True):
                spool.path.rename(self._root / key)
            sync(self._root / folder)

    def keys(self) -> Iterator[str]:
        """Of every file, whether or not the archive put it there."""
        for folder, subfolders, names in os.walk(self._root, followlinks=True):
            subfolders.sort()
            yield from (
                Path(folder, name).relative_to(self._root).as_posix() for name in sorted(names)
            )

    def stat(self, key: str) -> os.stat_result | None:
        with disk_errors(), suppress(FileNotFoundError):
            return (self._root / key).stat()
        return None

    def set_aside(self, keys: Iterable[str]) -> None:
        """Move files that the catalog no longer needs to where a person can judge them."""
        aside = self._root.with_name("set-aside")
        for key in keys:
            with suppress(OSError):
                if (self._root / key).exists():
                    aside.mkdir(exist_ok=True)
                    (self._root / key).rename(aside / key.replace("/", "-"))

    def open(self, key: str) -> BinaryIO:
        with disk_errors():
            try:
                return open(f"{self._root}/{key}", "rb", 8192)  # noqa: PTH123 (pathlib is slow)
            except FileNotFoundError as error:
                raise Damaged(f"The stored file {key} is missing") from error

    def remove(self, keys: Sequence[str]) -> None:
        with disk_errors():
            for key in keys:
                (self._root / key).unlink(missing_ok=True)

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
