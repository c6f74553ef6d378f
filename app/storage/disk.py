"""Stored files in a folder, as `objects/YYYY/MM/DD/HH/<random>.dcm`."""

import os
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from app.errors import Damaged
from app.storage.spool import Spool, disk_errors


class Disk:
    def __init__(self, root: Path) -> None:
        self._root = root
        self._durable_folder = ""

    def keep(self, spools: Sequence[Spool]) -> list[str]:
        """Move the files into the archive so that they survive a power cut, and give their keys."""
        if not spools:
            return []
        # One folder for the hour means one folder to sync for the batch.
        folder = time.strftime("%Y/%m/%d/%H", time.gmtime())
        keys = [f"{folder}/{spool.path.name}.dcm" for spool in spools]
        with disk_errors():
            self._make(folder)
            for spool in spools:
                _sync(spool.path)
            try:
                for spool, key in zip(spools, keys, strict=True):
                    spool.path.rename(self._root / key)
                _sync(self._root / folder)
            except OSError:
                self.remove(keys)
                raise
        return keys

    def open(self, key: str) -> BinaryIO:
        with disk_errors():
            try:
                return open(f"{self._root}/{key}", "rb")  # noqa: PTH123 (pathlib is slow per frame)
            except FileNotFoundError as error:
                raise Damaged(f"The stored file {key} is missing") from error

    def remove(self, keys: Sequence[str]) -> None:
        """Remove files that the catalog does not name. One that stays is only wasted space."""
        for key in keys:
            with suppress(OSError):
                (self._root / key).unlink()

    def _make(self, folder: str) -> None:
        path = self._root / folder
        if folder != self._durable_folder or not path.is_dir():
            path.mkdir(parents=True, exist_ok=True)
            # Whichever process made them, the new folders' own entries have to be durable too.
            for parent in path.parents[: folder.count("/") + 2]:
                _sync(parent)
            self._durable_folder = folder


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
