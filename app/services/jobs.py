"""Work that has to happen later: run it, retry it, list it. A job may run more than once."""

import logging
import threading
import time
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeAlias, TypeVar

from app import logs
from app.catalog.database import Connection
from app.catalog.repositories import job_queue, marks
from app.catalog.repositories.job_queue import Job, State
from app.errors import FilmroomError, InUse, NotFound, Unavailable
from app.services.archive import Archive
from app.services.callers import Caller, Right

log = logging.getLogger(__name__)

Work: TypeAlias = Callable[[Job], dict[str, Any]]
"""Does a job and gives its result, or raises."""

T = TypeVar("T")

_TICK = 0.25
_LONGEST_PAUSE = 600
_AT_ONCE_FOR_A_PEER = 2
DAY = 86400


class Unfinished(FilmroomError):
    """A job was done only in part."""

    def __init__(self, message: str, result: dict[str, Any], may_pass: bool) -> None:
        super().__init__(message)
        self.result = result
        self.may_pass = may_pass


def attempt(archive: Archive, job: Job, work: Work) -> None:
    """Do a claimed job in this thread, keeping its lease alive, and record how it went."""
    is_over = threading.Event()

    def keep_lease() -> None:
        while not is_over.wait(job_queue.LEASE / 3):
            with suppress(Unavailable):
                archive.catalog.write(partial(job_queue.renew, held=job))

    threading.Thread(target=keep_lease, daemon=True).start()
    try:
        _settle(archive, job, State.DONE, 0, work(job), None)
    except FilmroomError as error:
        _fail(archive, job, error)
    except Exception:
        log.exception("Job %s failed unexpectedly", job.id)
        _fail(archive, job, FilmroomError("It failed unexpectedly; the log has the cause"))
    finally:
        is_over.set()


def _fail(archive: Archive, job: Job, error: FilmroomError) -> None:
    result, may_pass = (
        (error.result, error.may_pass) if isinstance(error, Unfinished) else (job.result, True)
    )
    if may_pass and job.attempts < archive.settings.jobs.attempts:
        pause = min(2 ** min(job.attempts - 1, 10), _LONGEST_PAUSE)
        log.warning("Job %s (%s) will be tried again in %s s: %s", job.id, job.kind, pause, error)
        _settle(archive, job, State.WAITING, pause, result, str(error))
    else:
        log.error("Job %s (%s) has failed: %s", job.id, job.kind, error)
        _settle(archive, job, State.FAILED, 0, result, str(error))


def _settle(
    archive: Archive,
    job: Job,
    state: State,
    pause: float,
    result: dict[str, Any],
    error: str | None,
) -> None:
    with suppress(Unavailable):  # then the lease runs out, and the job is claimed again
        archive.catalog.write(lambda c: job_queue.settle(c, job, state, pause, result, error))


def progress(archive: Archive, job: Job, result: dict[str, Any]) -> None:
    """Show how far a job has come. A later attempt finds this in `job.result`."""
    with suppress(Unavailable):
        archive.catalog.write(partial(job_queue.report, held=job, result=result))
    job.result.update(result)


@dataclass(frozen=True)
class Recurring:
    """A job that nobody has to ask for."""

    kind: str
    pause: float
    peer: str = ""
    rule: str | None = None
    """Its name in the settings. Such a job runs at the first start, and not only after a pause."""
    is_needed: Callable[[], bool] = lambda: True


class Wanted(NamedTuple):
    """A job that is yet to be added."""

    kind: str
    peer: str
    order: dict[str, Any]


def rule_of(job: Job, rules: Mapping[str, T]) -> T:
    if job.order["rule"] not in rules:
        raise Unfinished(f"{job.order['rule']} is no longer in the settings", {}, may_pass=False)
    return rules[job.order["rule"]]


class Runner:
    """Claims the jobs that are due. Any number of runners may share a catalog."""

    def __init__(
        self, archive: Archive, kinds: Mapping[str, Work], recurring: Sequence[Recurring] = ()
    ) -> None:
        self._archive = archive
        self._recurring = [each for each in recurring if each.pause]
        self._kinds = kinds
        self._running: dict[threading.Thread, Job] = {}
        self._is_stopping = False

    def stop(self) -> None:
        """Safe to call from a signal handler."""
        self._is_stopping = True

    def run(self, grace: float) -> None:
        tidy_at = 0.0
        while not self._is_stopping:
            try:
                if time.monotonic() >= tidy_at:
                    self._archive.catalog.write(self._tidy)
                    pauses = (each.pause / 4 for each in self._recurring)
                    tidy_at = time.monotonic() + min([_LONGEST_PAUSE, *pauses])
                if not self._start_one():
                    time.sleep(_TICK)
            except Unavailable as error:
                log.error("Jobs are held up: %s", error)
                time.sleep(10 * _TICK)
        deadline = time.monotonic() + grace
        for thread, job in self._running.items():
            thread.join(max(deadline - time.monotonic(), 0))
            if thread.is_alive():
                _settle(self._archive, job, State.WAITING, 0, job.result, "The archive was stopped")

    def _tidy(self, connection: Connection) -> None:
        job_queue.forget_done(connection, self._archive.settings.jobs.keep_days * DAY)
        for each in self._recurring:
            order, name = {"rule": each.rule}, f"{each.kind} {each.rule or ''}".strip()
            is_due = marks.has_come_round(connection, name, each.pause, bool(each.rule))
            is_due = is_due and each.is_needed()
            if is_due and order not in job_queue.open_orders(connection, each.kind, each.peer):
                job_queue.add(connection, each.kind, order, each.peer, None)

    def _start_one(self) -> bool:
        self._running = {thread: job for thread, job in self._running.items() if thread.is_alive()}
        if len(self._running) >= self._archive.settings.jobs.threads:
            return False
        load = Counter(job.peer for job in self._running.values() if job.peer)
        busy = [peer for peer, count in load.items() if count >= _AT_ONCE_FOR_A_PEER]
        catalog = self._archive.catalog
        job = job_queue.is_any_due(catalog) and catalog.write(
            lambda c: job_queue.claim_next(c, busy)
        )
        if job:
            thread = threading.Thread(
                target=attempt, args=(self._archive, job, self._do), daemon=True
            )
            self._running[thread] = job
            thread.start()
        return bool(job)

    def _do(self, job: Job) -> dict[str, Any]:
        logs.request_id.set(f"job-{job.id}")
        # The count also grows when a job takes its runner down with it.
        if job.attempts > self._archive.settings.jobs.attempts + 1:
            raise FilmroomError("Its runner kept dying")
        return self._kinds[job.kind](job)


def listed(
    archive: Archive, caller: Caller, before: int | None, limit: int, **equal: str | None
) -> list[Job]:
    caller.require(Right.SEND)
    with archive.catalog.read() as connection:
        return job_queue.listed(connection, before, limit, **equal)


def get(archive: Archive, caller: Caller, job_id: int) -> Job:
    caller.require(Right.SEND)
    with archive.catalog.read() as connection:
        if job := job_queue.by_id(connection, job_id):
            return job
    raise NotFound(f"There is no job {job_id}")


def retry(archive: Archive, caller: Caller, job_id: int) -> Job:
    """Make a job that waits or has failed due now, with all its attempts ahead of it."""
    caller.require(Right.ADMINISTER)
    is_retried = archive.catalog.write(partial(job_queue.retry, job_id=job_id))
    job = get(archive, caller, job_id)
    if not is_retried:
        raise InUse(f"Job {job_id} is {job.state}; only one that waits or has failed is retried")
    return job
