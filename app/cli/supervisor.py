"""Run the worker processes of `filmroom serve`, replace any that die, and leave none behind."""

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

GRACE_SECONDS = 20
"""Seconds that a worker gets to finish its work once it is told to stop."""

_ORPHAN_GRACE = 2
"""Seconds that a worker gets to finish once its supervisor has died."""
_RESTART_PAUSE = 1
"""The fewest seconds between two starts of the same worker."""
_STOP_SIGNALS = {signal.SIGINT, signal.SIGTERM}

# The parameters of mallopt, from malloc.h.
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3
_M_ARENA_MAX = -8

OnStarted = Callable[[Callable[[], object]], None]
"""A worker calls this once it serves, with the function that makes it stop."""


@dataclass
class _Worker:
    role: str
    index: int
    run: Callable[[int, OnStarted], None]
    is_ready: c_bool
    """Whether the worker is serving. The flag is in shared memory."""
    process: BaseProcess | None = None
    next_start: float = 0
    """When the worker may next be started, by the monotonic clock."""


def listen(host: str, port: int, setting: str) -> socket.socket:
    """Open a listening socket. If that fails, the message points the operator to `setting`."""
    try:
        family, _, _, _, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        is_dual_stack = host == "::" and socket.has_dualstack_ipv6()
        return socket.create_server(
            address, family=family, backlog=1024, dualstack_ipv6=is_dual_stack
        )
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
        raise CannotStart(
            f"Cannot listen on {host} port {port}: {cause}. See {setting}."
        ) from error


def keep_freed_memory() -> None:
    """Have malloc keep freed memory for reuse.

    By default glibc gives each frame-sized buffer back to the kernel, and faults the next one in.
    """
    if mallopt := getattr(CDLL(None), "mallopt", None):
        mallopt(_M_MMAP_THRESHOLD, 8 * MIB)
        mallopt(_M_TRIM_THRESHOLD, 16 * MIB)
        mallopt(_M_ARENA_MAX, 2)  # or each thread would keep that much


class Supervisor:
    """Forks the workers, and restarts them until it is told to stop."""

    def __init__(self) -> None:
        self._workers: list[_Worker] = []
        self._is_stopping = False
        # Only the supervisor keeps the writing end, so its death, by any cause, ends the reading.
        self._lifeline_reader, self._lifeline_writer = os.pipe()

    def add(self, role: str, count: int, run: Callable[[int, OnStarted], None]) -> None:
        """Add `count` workers. Each will call `run` with its index within the role."""
        for index in range(count):
            self._workers.append(_Worker(role, index, run, multiprocessing.RawValue(c_bool)))

    def is_serving(self, role: str) -> bool:
        """Tell whether any worker of a role is serving. Workers may ask this too."""
        return any(worker.is_ready.value for worker in self._workers if worker.role == role)

    def run(self, on_ready: Callable[[], None]) -> None:
        """Supervise until SIGINT or SIGTERM. Call `on_ready` once all workers are serving."""
        for stop_signal in _STOP_SIGNALS:
            signal.signal(stop_signal, self._on_stop_signal)
        try:
            while not self._is_stopping and not self._are_all_ready():
                if dead := self._start_and_reap(timeout=0.01):
                    raise CannotStart(f"A {dead[0].role} worker failed as it started")
            if not self._is_stopping:
                on_ready()
            while not self._is_stopping:
                self._start_and_reap(timeout=0.25)
        finally:
            self._stop_workers()

    def _on_stop_signal(self, *_: object) -> None:
        self._is_stopping = True

    def _are_all_ready(self) -> bool:
        return all(worker.is_ready.value for worker in self._workers)

    def _start_and_reap(self, timeout: float) -> list[_Worker]:
        """Start the workers that are due, wait a while, and return the workers that have died."""
        for worker in self._workers:
            if worker.process is None and time.monotonic() >= worker.next_start:
                self._start(worker)
        running = {worker.process.sentinel: worker for worker in self._workers if worker.process}
        ended = wait(running, timeout)
        dead = [worker for sentinel, worker in running.items() if sentinel in ended]
        for worker in dead:
            assert worker.process
            worker.process.join()
            if not self._is_stopping:
                log.error("A %s worker ended with status %s", worker.role, worker.process.exitcode)
            worker.process = None
            worker.is_ready.value = False
        return dead

    def _start(self, worker: _Worker) -> None:
        worker.next_start = time.monotonic() + _RESTART_PAUSE
        worker.process = multiprocessing.get_context("fork").Process(
            target=self._run_in_child, args=[worker]
        )
        # The signals wait until the child has handlers of its own.
        signal.pthread_sigmask(signal.SIG_BLOCK, _STOP_SIGNALS)
        try:
            worker.process.start()
        finally:
            signal.pthread_sigmask(signal.SIG_UNBLOCK, _STOP_SIGNALS)

    def _run_in_child(self, worker: _Worker) -> None:
        """Set up a process that has just been forked, and run the worker in it."""
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches all; the supervisor decides
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, _STOP_SIGNALS)
        os.close(self._lifeline_writer)
        keep_freed_memory()
        # A request for a frame, or a transaction, takes the GIL back many times. Each time it
        # waits out the turn of any thread that is parsing, so turns are kept short.
        sys.setswitchinterval(0.001)
        threading.Thread(target=self._exit_with_supervisor, daemon=True).start()

        def started(stop: Callable[[], object]) -> None:
            signal.signal(signal.SIGTERM, lambda *_: stop())
            worker.is_ready.value = True

        worker.run(worker.index, started)

    def _exit_with_supervisor(self) -> None:
        """Wait for the supervisor to die, and then end this worker."""
        os.read(self._lifeline_reader, 1)  # returns only when the writing end is closed
        os.kill(os.getpid(), signal.SIGTERM)
        time.sleep(_ORPHAN_GRACE)
        os._exit(1)

    def _stop_workers(self) -> None:
        """Ask each worker to stop, and kill any that outlasts its grace."""
        processes = [worker.process for worker in self._workers if worker.process]
        for process in processes:
            process.terminate()
        deadline = time.monotonic() + GRACE_SECONDS + 2
        for process in processes:
            process.join(max(deadline - time.monotonic(), 0))
            process.kill()
            process.join()
