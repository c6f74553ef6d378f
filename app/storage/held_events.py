"""Hold audit events in the data folder for as long as the catalog does not take them."""

import json
import logging
import secrets
import time
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

from app.config import MIB
from app.errors import OutOfSpace
from app.storage.disk_errors import translate_disk_errors
from app.storage.file_locks import hold_lock
from app.storage.filesystem import FilesystemStore

log = logging.getLogger(__name__)

FOLDER_NAME = "held-audit"

MAX_SIZE = 256 * MIB
"""The most that is held, which is about a million different events."""

_EVENTS_PER_FILE = 1000
_FILES_AT_ONCE = 10
_DAMAGE_ERRORS = (ValueError, TypeError, KeyError)


@dataclass(frozen=True)
class HeldEvent:
    """An event that has happened once or more."""

    id: str
    """Stays the same while the count grows, and is never that of another event."""
    text: str
    first_at: float
    """In seconds since the epoch."""
    count: int


class HeldEvents:
    """A folder of events, which all the processes of a node share. Each event is a text.

    Equal events are counted as one for `folding_seconds`.
    """

    def __init__(self, data: Path, folding_seconds: float) -> None:
        self._folder = data / FOLDER_NAME
        self._store = FilesystemStore(self._folder)
        self._folding_seconds = folding_seconds

    def add(self, counts: Counter[str], at: float) -> None:
        """Add events so that they survive a power cut, or add none and raise `Unavailable`."""
        with translate_disk_errors():
            self._folder.mkdir(mode=0o700, exist_ok=True)
            with hold_lock(self._folder, exclusive=True, wait=True):
                paths = self._paths()
                if sum(path.stat().st_size for path in paths) >= MAX_SIZE:
                    raise OutOfSpace(f"{self._folder} has reached {MAX_SIZE // MIB} MiB")
                name, events = self._file_to_extend(paths, at)
                for text, count in counts.items():
                    held = events.get(text) or HeldEvent(secrets.token_hex(12), text, at, 0)
                    events[text] = HeldEvent(held.id, text, held.first_at, held.count + count)
                self._store.put(name, json.dumps([vars(e) for e in events.values()]).encode())

    def hand_over(self, write: Callable[[list[HeldEvent]], object]) -> bool:
        """Pass the oldest events to `write` and remove them. Tell whether more are waiting.

        No lock is held meanwhile, as `write` may hang. So it may be given an event more than once,
        and then perhaps with another count. A fault of the disk is only logged.
        """
        paths = self._paths()
        for path in paths[:_FILES_AT_ONCE]:
            try:
                events = _read(path)
                write(list(events.values()))
                with hold_lock(self._folder, exclusive=True, wait=True):
                    if _read(path) == events:
                        path.unlink()
            except FileNotFoundError:
                pass  # another process was quicker
            except OSError as error:
                log.error("Cannot use %s: %s", path, error.strerror)
                return False
            except _DAMAGE_ERRORS:
                log.error("%s is damaged, and is set aside", path)
                self._store.set_aside([path.name])
        return bool(paths and self._paths())

    def _paths(self) -> list[Path]:
        """Return the files, the oldest first."""
        return sorted(self._folder.glob("*.json"))

    def _file_to_extend(self, paths: list[Path], at: float) -> tuple[str, dict[str, HeldEvent]]:
        """Return the newest file's name and events if it is young and has room, or a new name."""
        try:
            events = _read(paths[-1]) if paths else {}
        except _DAMAGE_ERRORS:  # which `hand_over` will report
            events = {}
        if 0 < len(events) < _EVENTS_PER_FILE and at - _start_of(events) < self._folding_seconds:
            return paths[-1].name, events
        return f"{time.time_ns()}-{secrets.token_hex(4)}.json", {}


def _read(path: Path) -> dict[str, HeldEvent]:
    """Return a file's events by their texts."""
    return {fields["text"]: HeldEvent(**fields) for fields in json.loads(path.read_bytes())}


def _start_of(events: Mapping[str, HeldEvent]) -> float:
    return min(event.first_at for event in events.values())
