"""Files on their way in: written and hashed in a folder that a crash leaves safe to empty."""

import errno
import fcntl
import hashlib
import os
import shutil
import tempfile
import threading
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from ctypes import CDLL, c_int64
from pathlib import Path
from typing import BinaryIO, Literal

from app.config import MIB, Limits
from app.errors import LimitExceeded, OutOfSpace, Unavailable
from app.storage.locks import locked

_SPACE_CHECK_INTERVAL = 64 * MIB
_sync_file_range, _START_WRITING = getattr(CDLL(None), "sync_file_range", None), 2  # on Linux
_END = b"\0"
"""Ends the keys in a note of intent. What follows is left over from an earlier use."""

SizeLimit = Literal["instance_size", "inflated_size"]


@contextmanager
def disk_errors() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise OutOfSpace(f"The archive's disk is full: {error.strerror}") from error
        raise Unavailable(f"The archive's disk failed: {error.strerror}") from error


class Spool:
    """One incoming file. Write it, `close` it, and then have it kept or `discard` it."""

    def __init__(self, path: Path, limits: Limits, limit: SizeLimit) -> None:
        self.path = path
        self.size = 0
        self._limits = limits
        self._limit = limit
        self._hash = hashlib.sha256()
        self._next_space_check = 0
        with disk_errors():
            self._file = path.open("xb")

    @property
    def sha256(self) -> str:
        return self._hash.hexdigest()

    def write(self, chunk: bytes | memoryview) -> None:
        self.size += len(chunk)
        if self.size > (largest := getattr(self._limits, self._limit)):
            raise LimitExceeded("Its size", self._limit, largest)
        with disk_errors():
            if self.size > self._next_space_check:
                self._check_space()
            self._file.write(chunk)
        self._hash.update(chunk)

    def close(self) -> None:
        with disk_errors():
            if _sync_file_range and not self._file.closed:
                # The disk gets on with it while the header is parsed, so fsync waits less.
                self._file.flush()
                _sync_file_range(self._file.fileno(), c_int64(0), c_int64(0), _START_WRITING)
            self._file.close()

    def open(self) -> BinaryIO:
        return self.path.open("rb")

    def discard(self) -> None:
        with suppress(OSError):
            self._file.close()
        with suppress(OSError):
            self.path.unlink()

    def _check_space(self) -> None:
        self._next_space_check = self.size + _SPACE_CHECK_INTERVAL
        floor = self._limits.free_disk
        if shutil.disk_usage(self.path).free < floor:
            raise OutOfSpace(f"The disk has less free than limits.free_disk = {floor}")


class Incoming:
    """Each process spools in a folder of its own, which it keeps locked for as long as it lives."""

    def __init__(self, root: Path, limits: Limits, settle: Callable[[list[str]], None]) -> None:
        self._root = root
        self._settle = settle
        self._limits = limits
        self._own: tuple[Path, int] | None = None
        self._creating = threading.Lock()
        self._fulfilled: list[Path] = []

    def spool(self, limit: SizeLimit = "instance_size") -> Spool:
        return Spool(self._folder() / uuid.uuid4().hex, self._limits, limit)

    def spool_for_copy(self) -> Spool:
        """What was once taken has to be copied, whatever the limit on size is today."""
        limits = self._limits.model_copy(update={"instance_size": 2**62})
        return Spool(self._folder() / uuid.uuid4().hex, limits, "instance_size")

    def scratch(self) -> BinaryIO:
        with disk_errors():
            return tempfile.TemporaryFile(dir=self._folder())

    def intend(self, keys: list[str]) -> Path:
        """Note files that are about to be kept. If the process dies, they are settled."""
        folder = self._folder()
        try:
            intent = self._fulfilled.pop()
        except IndexError:
            intent = folder / f"{uuid.uuid4().hex}.intent"
        flags = os.O_WRONLY | os.O_CREAT
        with disk_errors(), os.fdopen(os.open(intent, flags, 0o600), "wb", 0) as file:
            file.write("".join(f"{key}\n" for key in keys).encode() + _END)
        return intent

    def fulfil(self, intent: Path) -> None:
        """Empty the note: its files may be acknowledged now, whatever becomes of the catalog.

        It is written over next time, which costs a tenth of making a file.
        """
        with suppress(OSError):
            descriptor = os.open(intent, os.O_WRONLY)
            try:
                os.write(descriptor, _END)
            finally:
                os.close(descriptor)
        self._fulfilled.append(intent)

    def intended(self) -> set[str]:
        """The keys that any process is about to commit."""
        keys: set[str] = set()
        for intent in self._root.glob("*/*.intent"):
            with suppress(OSError):
                keys.update(_keys_in(intent))
        return keys

    def close(self) -> None:
        if self._own:
            os.close(self._own[1])
            self._own, self._fulfilled = None, []
            self.sweep()

    def _folder(self) -> Path:
        with self._creating, disk_errors():
            if self._own is not None and not self._own[0].is_dir():
                self.close()
            if self._own is None:
                self._root.parent.mkdir(mode=0o700, exist_ok=True)
                self._root.mkdir(exist_ok=True)
                with locked(self._root, alone=True, wait=True):
                    self._sweep()
                    folder = Path(tempfile.mkdtemp(dir=self._root))
                    self._own = folder, os.open(folder, os.O_RDONLY)
                    fcntl.flock(self._own[1], fcntl.LOCK_EX)
            return self._own[0]

    def sweep(self, settle: bool = True) -> None:
        """Remove what dead processes left. None of it was ever acknowledged.

        Only a catalog that is up to date can `settle` which of their files were committed.
        """
        if self._root.is_dir():
            with locked(self._root, alone=True, wait=True):
                self._sweep(settle)

    def _sweep(self, settle: bool = True) -> None:
        for folder in self._root.iterdir():
            with suppress(OSError, Unavailable), locked(folder, alone=True):
                for intent in folder.glob("*.intent") if settle else ():
                    self._settle(_keys_in(intent))
                shutil.rmtree(folder)


def _keys_in(intent: Path) -> list[str]:
    return intent.read_bytes().partition(_END)[0].decode(errors="replace").split()
