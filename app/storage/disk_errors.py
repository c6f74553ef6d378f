"""Report the operating system's errors as the archive's own."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager

from app.errors import OutOfSpace, Unavailable


@contextmanager
def translate_disk_errors() -> Iterator[None]:
    """Turn an `OSError` into `OutOfSpace` if the disk is full, and otherwise into `Unavailable`."""
    try:
        yield
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise OutOfSpace(f"The archive's disk is full: {error.strerror}") from error
        raise Unavailable(f"The archive's disk failed: {error.strerror}") from error
