"""Reserve space on the data folder's disk, so that a full disk can still be cleared."""

import errno
import os
import shutil
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from app.config import MIB

RESERVED_SIZE = 16 * MIB
"""Enough bytes for the catalog and the journal to record the deletion of a large study."""


class ReservedSpace:
    """A file that does nothing but take up space until the space is needed."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / "reserve"

    def allocate(self) -> None:
        """Allocate the space, unless it is allocated already or the disk cannot spare it."""
        with suppress(OSError):
            if self._path.exists() and self._path.stat().st_size >= RESERVED_SIZE:
                return
            if shutil.disk_usage(self._path.parent).free <= 2 * RESERVED_SIZE:
                return
            try:
                with self._path.open("wb") as file:
                    _fill(file)
            except OSError:
                self._path.unlink()

    def release(self) -> bool:
        """Free the space, and tell whether any was reserved."""
        with suppress(OSError):
            self._path.unlink()
            return True
        return False


def _fill(file: BinaryIO) -> None:
    """Make a file take up `RESERVED_SIZE`, by writing if the system cannot allocate space."""
    try:
        os.posix_fallocate(file.fileno(), 0, RESERVED_SIZE)
    except (AttributeError, OSError) as error:
        if isinstance(error, OSError) and error.errno not in (errno.EOPNOTSUPP, errno.EINVAL):
            raise
        file.write(os.urandom(RESERVED_SIZE))  # zeros would be compressed away
