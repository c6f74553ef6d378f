"""Reserve space on the data folder's disk, so that a full disk can still be cleared."""

import os
import shutil
from contextlib import suppress
from pathlib import Path

from app.config import MIB

RESERVED_SIZE = 16 * MIB
"""Enough bytes for the catalog and the journal to record the deletion of a large study."""


class ReservedSpace:
    """A file that does nothing but take up space until the space is needed."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / "reserve"

    def allocate(self) -> None:
        """Allocate the space, unless it is allocated already or the disk cannot spare it."""
        with suppress(OSError, AttributeError):  # macOS has no posix_fallocate
            if self._path.exists():
                return
            if shutil.disk_usage(self._path.parent).free <= 2 * RESERVED_SIZE:
                return
            with self._path.open("xb") as file:
                os.posix_fallocate(file.fileno(), 0, RESERVED_SIZE)

    def release(self) -> bool:
        """Free the space, and tell whether any was reserved."""
        with suppress(OSError):
            self._path.unlink()
            return True
        return False
