"""Run worker processes, replace those that die, and never leave one behind."""

import logging
import multiprocessing
import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable
from ctypes import CDLL, c_bool
from dataclasses import dataclass
from multiprocessing.connection import wait
from multiprocessing.process import BaseProcess

from app.config import MIB
from app.errors import CannotStart

log = logging.getLogger(__name__)

GRACE = 20
"""Seconds that a worker gets to finish its work once it is told to stop."""

_TRIM_THRESHOLD, _MMAP_THRESHOLD, _ARENA_MAX = -1, -3, -8  # from malloc.h
_ORPHAN_GRACE = 2
_RESTART_PAUSE = 1
_STOPS = {signal.SIGINT, signal.SIGTERM}

Started = Callable[[Callable[[], object]], None]
"""A worker calls this once it serves, with the function that makes it stop."""


@dataclass
class _Worker:
    role: str
    index: int
    run: Callable[[int, Started], None]
    is_ready: c_bool
    process: BaseProcess | None = None
    due: float = 0
    """When it may next be started."""


def listen(host: str, port: int, setting: str) -> socket.socket:
    try:
        family, _, _, _, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        is_dual = host == "::" and socket.has_dualstack_ipv6()
        return socket.create_server(address, family=family, backlog=1024, dualstack_ipv6=is_dual)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
        raise CannotStart(
            f"Cannot listen on {host} port {port}: {cause}. See {setting}."
        ) from error


def keep_freed_memory() -> None:
    """glibc gives each frame-sized buffer back to the kernel, and faults the next one in anew."""
    if mallopt := getattr(CDLL(None), "mallopt", None):
        mallopt(_MMAP_THRESHOLD, 8 * MIB)
        mallopt(_TRIM_THRESHOLD, 16 * MIB)
        mallopt(_ARENA_MAX, 2)  # or each thread would keep that much


class Supervisor:
    def __init__(self) -> None:
        self._workers: list[_Worker] = []
        self._is_stopping = False
        # Only the supervisor keeps the writing end, so its death, by any cause, ends the reading.
        self._lifeline = os.pipe()

    def add(self, role: str, count: int, run: Callable[[int, Started], None]) -> None:
        for index in range(count):
            self._workers.append(_Worker(role, index, run, multiprocessing.RawValue(c_bool)))

    def is_serving(self, role: str) -> bool:
        """Workers may ask this too."""
        return any(worker.is_ready.value for worker in self._workers if worker.role == role)

    def run(self, on_ready: Callable[[], None]) -> None:
        """Supervise until SIGINT or SIGTERM."""
        for stop in _STOPS:
            signal.signal(stop, lambda *_: setattr(self, "_is_stopping", True))
        try:
            while not self._is_stopping and not all(w.is_ready.value for w in self._workers):
                if dead := self._tend(0.01):
                    raise CannotStart(f"A {dead[0].role} worker failed as it started")
            if not self._is_stopping:
                on_ready()
            while not self._is_stopping:
                self._tend(0.25)
        finally:
            self._stop()

    def _tend(self, timeout: float) -> list[_Worker]:
        """Start the workers that are due, wait a while, and give those that have died."""
        for worker in self._workers:
            if worker.process is None and time.monotonic() >= worker.due:
                self._start(worker)
        running = {worker.process.sentinel: worker for worker in self._workers if worker.process}
        ended = wait(running, timeout)
        dead = [worker for sentinel, worker in running.items() if sentinel in ended]
        for worker in dead:
            assert worker.process
            worker.process.join()
            if not self._is_stopping:
                log.error("A %s worker ended with status %s", worker.role, worker.process.exitcode)
            worker.process, worker.is_ready.value = None, False
        return dead

    def _start(self, worker: _Worker) -> None:
        worker.due = time.monotonic() + _RESTART_PAUSE
        worker.process = multiprocessing.get_context("fork").Process(
            target=self._work, args=[worker]
        )
        signal.pthread_sigmask(signal.SIG_BLOCK, _STOPS)  # until the child has handlers of its own
        try:
            worker.process.start()
        finally:
            signal.pthread_sigmask(signal.SIG_UNBLOCK, _STOPS)

    def _work(self, worker: _Worker) -> None:
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches all; the supervisor decides
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, _STOPS)
        os.close(self._lifeline[1])
        keep_freed_memory()
        # A frame's request, or a transaction, takes the interpreter back many times, each after
        # the turn of a thread that is parsing.
        sys.setswitchinterval(0.001)
        threading.Thread(target=self._follow_supervisor, daemon=True).start()

        def started(stop: Callable[[], object]) -> None:
            signal.signal(signal.SIGTERM, lambda *_: stop())
            worker.is_ready.value = True

        worker.run(worker.index, started)

    def _follow_supervisor(self) -> None:
        os.read(self._lifeline[0], 1)
        os.kill(os.getpid(), signal.SIGTERM)
        time.sleep(_ORPHAN_GRACE)
        os._exit(1)

    def _stop(self) -> None:
        processes = [worker.process for worker in self._workers if worker.process]
        for process in processes:
            process.terminate()
        deadline = time.monotonic() + GRACE + 2
        for process in processes:
            process.join(max(deadline - time.monotonic(), 0))
            process.kill()
            process.join()
