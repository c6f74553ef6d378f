"""Locks between the processes on one data folder. A lock ends with its process."""

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def locked(path: Path, alone: bool, wait: bool = False) -> Iterator[None]:
    """Lock a folder, or a file that is made if need be.

    Raises `BlockingIOError` unless it may wait.
    """
    descriptor = os.open(path, os.O_RDONLY | (0 if path.is_dir() else os.O_CREAT), 0o600)
    try:
        fcntl.flock(
            descriptor, (fcntl.LOCK_EX if alone else fcntl.LOCK_SH) | (0 if wait else fcntl.LOCK_NB)
        )
        yield
    finally:
        os.close(descriptor)
