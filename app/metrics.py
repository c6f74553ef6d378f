"""Counters that all the workers add to, and that any of them can read in total."""

import ctypes
import multiprocessing
import threading
from collections import defaultdict
from collections.abc import Mapping

_SLOTS = 2048
_SEPARATOR = "\t"


class _Slot(ctypes.Structure):
    _fields_ = (("name", ctypes.c_char * 120), ("value", ctypes.c_double))


class Meter:
    """Made before the workers are forked. Each writes only to its own row of shared memory.

    prometheus-client's own way is to map files, which kills a process when the disk is full.
    """

    def __init__(self, workers: int = 1) -> None:
        self._rows = [multiprocessing.RawArray(_Slot, _SLOTS) for _ in range(workers)]
        self._adding = threading.Lock()
        self.use_row(0)

    def use_row(self, index: int) -> None:
        """A worker that replaces another goes on from its counts."""
        self._row = self._rows[index]
        self._slots = {slot.name.decode(): slot for slot in self._row if slot.name}

    def add(self, *name: str, amount: float = 1) -> None:
        """`name` is a metric and its labels' values, none of which may be a client's text."""
        key = _SEPARATOR.join(name)
        with self._adding:
            if key not in self._slots:
                self._slots[key] = self._row[len(self._slots)]
                self._slots[key].name = key.encode()
            self._slots[key].value += amount

    def totals(self, metric: str) -> Mapping[tuple[str, ...], float]:
        """By the labels' values."""
        found: dict[tuple[str, ...], float] = defaultdict(float)
        for row in self._rows:
            for slot in row:
                if not slot.name:
                    break
                name, *labels = slot.name.decode().split(_SEPARATOR)
                if name == metric and slot.value:
                    found[tuple(labels)] += slot.value
        return found
