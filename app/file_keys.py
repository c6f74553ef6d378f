"""The keys under which files are kept: `YYYY/MM/DD/HH/<arrival>-<checksum>.dcm`.

The arrival is a time in nanoseconds, and the checksum is the start of the file's SHA-256. So the
files alone say in which order they came and whether they are intact, however they were copied.
Files of the first release have random names, and the journal holds these two facts about them.
"""

import re
import threading
import time
from collections.abc import Sequence

CHECKSUM_LENGTH = 16

_NAME = re.compile(rf"(?:.*/)?([1-8]\d{{18}})-([0-9a-f]{{{CHECKSUM_LENGTH}}})\.dcm", re.ASCII)
_counting = threading.Lock()
_last_arrival = 0


def new_arrival() -> int:
    """The time in nanoseconds, and later than any that this process has been given."""
    global _last_arrival
    with _counting:
        _last_arrival = max(time.time_ns(), _last_arrival + 1)
        return _last_arrival


def new_keys(hashes: Sequence[str]) -> list[str]:
    """Keys for files with these SHA-256s. They share a folder, so a batch syncs only one."""
    folder = folder_at(time.time())
    return [f"{folder}/{new_arrival()}-{each[:CHECKSUM_LENGTH]}.dcm" for each in hashes]


def folder_at(seconds: float) -> str:
    return time.strftime("%Y/%m/%d/%H", time.gmtime(seconds))


def arrival_of(key: str) -> int | None:
    found = _NAME.fullmatch(key)
    return int(found[1]) if found else None


def checksum_of(key: str) -> str:
    """The start of the file's SHA-256; empty if the key has none."""
    found = _NAME.fullmatch(key)
    return found[2] if found else ""
