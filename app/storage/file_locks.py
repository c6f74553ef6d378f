"""Lock files and folders against other processes. A lock ends with its process."""

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def hold_lock(path: Path, exclusive: bool, wait: bool = False) -> Iterator[None]:
    """Hold a lock on a folder, or on a file that is created if need be.

    The lock is shared unless `exclusive`. If another holder is in the way, this raises
    `BlockingIOError` unless it may `wait`.
    """
    open_flags = os.O_RDONLY
    if not path.is_dir():
        open_flags |= os.O_CREAT
    operation = fcntl.LOCK_EX if exclusive else fcntl.LOCK_SH
    if not wait:
        operation |= fcntl.LOCK_NB
    descriptor = os.open(path, open_flags, 0o600)
    try:
        fcntl.flock(descriptor, operation)
        yield
    finally:
        os.close(descriptor)
