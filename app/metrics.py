"""Keep counters that every worker process adds to, and that any worker can read in total."""

import ctypes
import multiprocessing
import threading
from collections import defaultdict
from collections.abc import Mapping

_SLOTS_PER_WORKER = 2048
_SEPARATOR = "\t"


class _Slot(ctypes.Structure):
    """One counter in shared memory. A slot with an empty name is free, as are all after it."""

    _fields_ = (("name", ctypes.c_char * 120), ("value", ctypes.c_double))


class Meter:
    """Counters in shared memory, with a row for each worker.

    Create the meter before the workers are forked. Each worker writes only to its own row.
    prometheus-client's own way is to map files, which kills a process when the disk is full.
    """

    def __init__(self, workers: int = 1) -> None:
        self._rows = [multiprocessing.RawArray(_Slot, _SLOTS_PER_WORKER) for _ in range(workers)]
        self._lock = threading.Lock()
        self.use_row(0)

    def use_row(self, index: int) -> None:
        """Choose this process's row. A worker that replaces another goes on from its counts."""
        self._row = self._rows[index]
        self._slots = {slot.name.decode(): slot for slot in self._row if slot.name}

    def add(self, *name: str, amount: float = 1) -> None:
        """Add to a counter.

        `name` is a metric and its labels' values. Slots are few, so none may be a client's text.
        """
        key = _SEPARATOR.join(name)
        with self._lock:
            if key not in self._slots:
                self._slots[key] = self._row[len(self._slots)]
                self._slots[key].name = key.encode()
            self._slots[key].value += amount

    def totals(self, metric: str) -> Mapping[tuple[str, ...], float]:
        """Return a metric's sums over all workers, by the values of its labels."""
        totals: dict[tuple[str, ...], float] = defaultdict(float)
        for row in self._rows:
            for slot in row:
                if not slot.name:
                    break
                name, *labels = slot.name.decode().split(_SEPARATOR)
                if name == metric and slot.value:
                    totals[tuple(labels)] += slot.value
        return totals
