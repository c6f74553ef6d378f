"""Make and parse the keys of stored files: `YYYY/MM/DD/HH/<arrival>-<checksum>.dcm`.

The arrival is a time in nanoseconds, and the checksum is the start of the file's SHA-256. So the
files alone say in which order they came and whether they are intact, however they were copied.
Files of the first release have random names, and the journal holds these two facts about them.
"""

import os
import re
import threading
import time
import zlib
from collections.abc import Sequence

CHECKSUM_LENGTH = 16

_KEY_PATTERN = re.compile(
    rf"(?:.*/)?(?P<arrival>[1-8]\d{{18}})-(?P<checksum>[0-9a-f]{{{CHECKSUM_LENGTH}}})\.dcm",
    re.ASCII,
)
_arrival_lock = threading.Lock()
_last_microsecond = 0
_NODE_NUMBER = zlib.crc32(os.uname().nodename.encode())
"""Containers on different nodes have the same process IDs."""


def new_arrival() -> int:
    """Return the time in nanoseconds. Each call in a process returns more than the one before.

    An arrival is a row's ID too, and two processes do read the same time now and then. So the last
    three digits are no time, but tell the processes apart.
    """
    global _last_microsecond
    with _arrival_lock:
        _last_microsecond = max(time.time_ns() // 1000, _last_microsecond + 1)
        return _last_microsecond * 1000 + (_NODE_NUMBER + os.getpid()) % 1000


def new_keys(hashes: Sequence[str]) -> list[str]:
    """Make keys for files with these SHA-256s. They share a folder, so a batch syncs only one."""
    folder = folder_at(time.time())
    return [f"{folder}/{new_arrival()}-{sha256[:CHECKSUM_LENGTH]}.dcm" for sha256 in hashes]


def folder_at(seconds: float) -> str:
    """Return the folder for files that arrive at this time, in seconds since the epoch."""
    return time.strftime("%Y/%m/%d/%H", time.gmtime(seconds))


def arrival_of(key: str) -> int | None:
    """Return the time of arrival in a key, or None if the key has none."""
    match = _KEY_PATTERN.fullmatch(key)
    return int(match["arrival"]) if match else None


def checksum_of(key: str) -> str:
    """Return the start of the file's SHA-256, or an empty string if the key has no checksum."""
    match = _KEY_PATTERN.fullmatch(key)
    return match["checksum"] if match else ""
