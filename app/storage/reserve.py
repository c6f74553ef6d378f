"""Room that is kept back on the data folder's disk, so that a full one can still be cleared."""

import os
import shutil
from contextlib import suppress
from pathlib import Path

from app.config import MIB

SIZE = 16 * MIB
"""Enough for the catalog and the journal to record the deletion of a large study."""


class Reserve:
    def __init__(self, folder: Path) -> None:
        self._path = folder / "reserve"

    def keep(self) -> None:
        """Take the room, if it has not been taken and the disk can spare it."""
        with suppress(OSError, AttributeError):  # macOS has no posix_fallocate
            if not self._path.exists() and shutil.disk_usage(self._path.parent).free > 2 * SIZE:
                with self._path.open("xb") as file:
                    os.posix_fallocate(file.fileno(), 0, SIZE)

    def release(self) -> bool:
        """Give the room back, and say whether there was any."""
        with suppress(OSError):
            self._path.unlink()
            return True
        return False
