"""Write and hash incoming files, in a folder that is safe to empty after a crash."""

import fcntl
import hashlib
import os
import shutil
import tempfile
import threading
import uuid
from collections.abc import Callable
from contextlib import suppress
from ctypes import CDLL, c_int64
from pathlib import Path
from typing import BinaryIO, Literal, NamedTuple

from app.config import MIB, Limits
from app.errors import LimitExceeded, OutOfSpace, Unavailable
from app.storage.disk_errors import translate_disk_errors
from app.storage.file_locks import hold_lock

_SPACE_CHECK_INTERVAL = 64 * MIB
_UNLIMITED_SIZE = 2**62

_sync_file_range = getattr(CDLL(None), "sync_file_range", None)  # only Linux has it
_SYNC_FILE_RANGE_WRITE = 2

_END_OF_KEYS = b"\0"
"""Ends the keys in an intent file. What follows is left over from an earlier use of the file."""

SizeLimit = Literal["instance_size", "inflated_size"]
"""The setting under `[limits]` that bounds a spool's size."""


class Spool:
    """One incoming file. Write it, `close` it, and then hand it to a store or `discard` it."""

    def __init__(self, path: Path, limits: Limits, limit: SizeLimit) -> None:
        self.path = path
        self.size = 0
        self._limits = limits
        self._limit_name = limit
        self._hash = hashlib.sha256()
        self._next_space_check = 0
        with translate_disk_errors():
            self._file = path.open("xb")

    @property
    def sha256(self) -> str:
        return self._hash.hexdigest()

    def write(self, chunk: bytes | memoryview) -> None:
        """Append bytes, unless the file grows past its limit or the disk runs low."""
        self.size += len(chunk)
        max_size = getattr(self._limits, self._limit_name)
        if self.size > max_size:
            raise LimitExceeded("Its size", self._limit_name, max_size)
        with translate_disk_errors():
            if self.size > self._next_space_check:
                self._check_space()
            self._file.write(chunk)
        self._hash.update(chunk)

    def close(self) -> None:
        """Finish writing. The file is not durable until a store has taken it."""
        with translate_disk_errors():
            if _sync_file_range and not self._file.closed:
                # The disk starts writing while the header is parsed, so fsync waits less.
                self._file.flush()
                _sync_file_range(
                    self._file.fileno(), c_int64(0), c_int64(0), _SYNC_FILE_RANGE_WRITE
                )
            self._file.close()

    def open(self) -> BinaryIO:
        return self.path.open("rb")

    def discard(self) -> None:
        """Delete the spooled file, if it is still there."""
        with suppress(OSError):
            self._file.close()
        with suppress(OSError):
            self.path.unlink()

    def _check_space(self) -> None:
        self._next_space_check = self.size + _SPACE_CHECK_INTERVAL
        min_free = self._limits.free_disk
        if shutil.disk_usage(self.path).free < min_free:
            raise OutOfSpace(f"The disk has less free than limits.free_disk = {min_free}")


class _LockedFolder(NamedTuple):
    path: Path
    descriptor: int
    """Holds the lock for as long as it is open."""


class IncomingFolder:
    """The `incoming` folder, in which files are spooled.

    Each process has a subfolder that it keeps locked for as long as it lives. So a subfolder that
    can be locked was left by a dead process, and may be removed.

    Before a process moves spools into the store, it lists their keys in an intent file. If it dies
    before it has committed them to the catalog, the next sweep passes those keys to `settle`.
    """

    def __init__(self, root: Path, limits: Limits, settle: Callable[[list[str]], None]) -> None:
        self._root = root
        self._settle = settle
        self._limits = limits
        self._process_folder: _LockedFolder | None = None
        self._folder_lock = threading.Lock()
        self._reusable_intents: list[Path] = []

    def new_spool(self, limit: SizeLimit = "instance_size") -> Spool:
        """Start a new spool."""
        return Spool(self._folder() / uuid.uuid4().hex, self._limits, limit)

    def new_spool_for_copy(self) -> Spool:
        """Start a spool of unlimited size, since a stored file is copied whatever today's limit."""
        limits = self._limits.model_copy(update={"instance_size": _UNLIMITED_SIZE})
        return Spool(self._folder() / uuid.uuid4().hex, limits, "instance_size")

    def scratch(self) -> BinaryIO:
        """Open a temporary file, which disappears when it is closed."""
        with translate_disk_errors():
            return tempfile.TemporaryFile(dir=self._folder())

    def record_intent(self, keys: list[str]) -> Path:
        """List the keys of files that are about to be stored in an intent file, and return it."""
        folder = self._folder()
        try:
            intent = self._reusable_intents.pop()
        except IndexError:
            intent = folder / f"{uuid.uuid4().hex}.intent"
        content = "".join(f"{key}\n" for key in keys).encode() + _END_OF_KEYS
        with translate_disk_errors():
            descriptor = os.open(intent, os.O_WRONLY | os.O_CREAT, 0o600)
            with os.fdopen(descriptor, "wb", buffering=0) as file:
                file.write(content)
        return intent

    def clear_intent(self, intent: Path) -> None:
        """Empty an intent file. Its files may then be acknowledged, whatever befalls the catalog.

        The intent file is written over next time, which costs a tenth of creating a file.
        """
        with suppress(OSError):
            descriptor = os.open(intent, os.O_WRONLY)
            try:
                os.write(descriptor, _END_OF_KEYS)
            finally:
                os.close(descriptor)
        self._reusable_intents.append(intent)

    def intended_keys(self) -> set[str]:
        """Return the keys that any process is about to commit."""
        keys: set[str] = set()
        for intent in self._root.glob("*/*.intent"):
            with suppress(OSError):
                keys.update(_read_intent(intent))
        return keys

    def close(self) -> None:
        """Unlock this process's folder, and sweep it away."""
        if self._process_folder is not None:
            os.close(self._process_folder.descriptor)
            self._process_folder = None
            self._reusable_intents = []
            self.sweep()

    def sweep(self, settle: bool = True) -> None:
        """Remove what dead processes left. None of it was ever acknowledged.

        Only a catalog that is up to date can `settle` which of their files were committed.
        """
        if self._root.is_dir():
            with hold_lock(self._root, exclusive=True, wait=True):
                self._sweep(settle)

    def _sweep(self, settle: bool = True) -> None:
        """Remove each subfolder that is not locked. The caller holds the lock on the root."""
        for folder in self._root.iterdir():
            with suppress(OSError, Unavailable), hold_lock(folder, exclusive=True):
                if settle:
                    for intent in folder.glob("*.intent"):
                        self._settle(_read_intent(intent))
                shutil.rmtree(folder)

    def _folder(self) -> Path:
        """Return this process's folder. It is created at first use, and again if it has gone."""
        with self._folder_lock, translate_disk_errors():
            if self._process_folder is not None and not self._process_folder.path.is_dir():
                self.close()
            if self._process_folder is None:
                self._root.parent.mkdir(mode=0o700, exist_ok=True)
                self._root.mkdir(exist_ok=True)
                with hold_lock(self._root, exclusive=True, wait=True):
                    self._sweep()
                    path = Path(tempfile.mkdtemp(dir=self._root))
                    self._process_folder = _LockedFolder(path, os.open(path, os.O_RDONLY))
                    fcntl.flock(self._process_folder.descriptor, fcntl.LOCK_EX)
            return self._process_folder.path


def _read_intent(intent: Path) -> list[str]:
    """Return the keys that an intent file lists."""
    lines, _, _ = intent.read_bytes().partition(_END_OF_KEYS)
    return lines.decode(errors="replace").split()
