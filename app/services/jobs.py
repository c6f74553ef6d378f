"""Run, retry and list background jobs. A job may run more than once.

The kinds of job are listed in `app.services.background.job_registry`.
"""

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
"""A function that does a job and returns its result, or raises."""

T = TypeVar("T")

DAY = 86400
"""In seconds, as are the pauses below."""

_POLL_PAUSE = 0.25
_OUTAGE_PAUSE = 10 * _POLL_PAUSE
_MAX_RETRY_PAUSE = 600
_MAX_SCHEDULING_PAUSE = 600
_MAX_DOUBLINGS = 10
_MAX_JOBS_PER_PEER = 2


class Unfinished(FilmroomError):
    """A job was done only in part. It is tried again only if the cause `may_pass`."""

    def __init__(self, message: str, result: dict[str, Any], may_pass: bool) -> None:
        super().__init__(message)
        self.result = result
        self.may_pass = may_pass


def attempt(archive: Archive, job: Job, work: Work) -> None:
    """Do a claimed job in this thread, keeping its lease alive, and record how it went."""
    has_ended = threading.Event()

    def keep_lease() -> None:
        while not has_ended.wait(job_queue.LEASE_SECONDS / 3):
            with suppress(Unavailable):
                archive.catalog.write(lambda connection: job_queue.renew_lease(connection, job))

    threading.Thread(target=keep_lease, daemon=True).start()
    try:
        _end_attempt(archive, job, State.DONE, work(job))
    except FilmroomError as error:
        _retry_or_fail(archive, job, error)
    except Exception:
        log.exception("Job %s failed unexpectedly", job.id)
        _retry_or_fail(archive, job, FilmroomError("It failed unexpectedly; the log has the cause"))
    finally:
        has_ended.set()


def _retry_or_fail(archive: Archive, job: Job, error: FilmroomError) -> None:
    """Schedule another attempt, after a pause that doubles each time, or fail the job for good."""
    if isinstance(error, Unfinished):
        result = error.result
        may_pass = error.may_pass
    else:
        result = job.result
        may_pass = True
    if may_pass and job.attempts < archive.settings.jobs.attempts:
        pause = min(2 ** min(job.attempts - 1, _MAX_DOUBLINGS), _MAX_RETRY_PAUSE)
        log.warning("Job %s (%s) will be tried again in %s s: %s", job.id, job.kind, pause, error)
        _end_attempt(archive, job, State.WAITING, result, error=str(error), pause=pause)
    else:
        log.error("Job %s (%s) has failed: %s", job.id, job.kind, error)
        _end_attempt(archive, job, State.FAILED, result, error=str(error))


def _end_attempt(
    archive: Archive,
    job: Job,
    state: State,
    result: dict[str, Any],
    error: str | None = None,
    pause: float = 0,
) -> None:
    """Record how an attempt ended. A job that is left waiting is due again after `pause`."""
    with suppress(Unavailable):  # then the lease runs out, and the job is claimed again
        archive.catalog.write(
            lambda connection: job_queue.end_attempt(connection, job, state, pause, result, error)
        )


def record_progress(archive: Archive, job: Job, result: dict[str, Any]) -> None:
    """Record how far a job has come. A later attempt finds this in `job.result`."""
    with suppress(Unavailable):
        archive.catalog.write(lambda connection: job_queue.save_progress(connection, job, result))
    job.result.update(result)


@dataclass(frozen=True)
class RecurringJob:
    """A job that the runner adds by itself, at intervals."""

    kind: str
    pause: float
    """The seconds between two runs; 0 turns the job off."""
    peer: str = ""
    rule: str | None = None
    """The name of its rule in the settings. A job with a rule also runs at the first start."""
    is_needed: Callable[[], bool] = lambda: True
    """Asked whenever the job is due. If it says no, that run is skipped."""


class PlannedJob(NamedTuple):
    """A job that is yet to be added to the queue."""

    kind: str
    peer: str
    order: dict[str, Any]
    """What the job is to do."""


def rule_of(job: Job, rules: Mapping[str, T]) -> T:
    """Return the rule that a job was made for. The job fails for good if the rule has gone."""
    name = job.order["rule"]
    if name not in rules:
        raise Unfinished(f"{name} is no longer in the settings", {}, may_pass=False)
    return rules[name]


class Runner:
    """Claims the jobs that are due, and runs each in a thread. Runners may share a catalog."""

    def __init__(
        self, archive: Archive, kinds: Mapping[str, Work], recurring: Sequence[RecurringJob] = ()
    ) -> None:
        self._archive = archive
        self._recurring_jobs = [job for job in recurring if job.pause]
        self._work_by_kind = kinds
        self._running: dict[threading.Thread, Job] = {}
        self._is_stopping = False

    def stop(self) -> None:
        """Make `run` return. This is safe to call from a signal handler."""
        self._is_stopping = True

    def run(self, grace: float) -> None:
        """Run jobs until `stop` is called. Running jobs then have `grace` seconds to end."""
        next_scheduling = 0.0
        while not self._is_stopping:
            try:
                if time.monotonic() >= next_scheduling:
                    self._archive.catalog.write(self._tidy_and_schedule)
                    next_scheduling = time.monotonic() + self._scheduling_pause()
                if not self._start_next_job():
                    time.sleep(_POLL_PAUSE)
            except Unavailable as error:
                log.error("Jobs are held up: %s", error)
                time.sleep(_OUTAGE_PAUSE)
        self._wait_for_running_jobs(grace)

    def _scheduling_pause(self) -> float:
        """Return how long to wait so that each recurring job is looked at four times a period."""
        quarter_periods = [job.pause / 4 for job in self._recurring_jobs]
        return min([_MAX_SCHEDULING_PAUSE, *quarter_periods])

    def _wait_for_running_jobs(self, grace: float) -> None:
        """Wait up to `grace` seconds in all, and put unfinished jobs back in the queue."""
        deadline = time.monotonic() + grace
        for thread, job in self._running.items():
            thread.join(max(deadline - time.monotonic(), 0))
            if thread.is_alive():
                reason = "The archive was stopped"
                _end_attempt(self._archive, job, State.WAITING, job.result, error=reason)

    def _tidy_and_schedule(self, connection: Connection) -> None:
        """Remove old jobs that are done, and add each recurring job that is due and not queued."""
        job_queue.delete_done(connection, self._archive.settings.jobs.keep_days * DAY)
        for job in self._recurring_jobs:
            mark_name = f"{job.kind} {job.rule or ''}".strip()  # the mark is its last due time
            runs_at_first_start = bool(job.rule)
            is_due = marks.claim_if_due(connection, mark_name, job.pause, runs_at_first_start)
            if not (is_due and job.is_needed()):
                continue
            order = {"rule": job.rule}
            if order not in job_queue.open_payloads(connection, job.kind, job.peer):
                job_queue.add(connection, job.kind, order, job.peer, key=None)

    def _start_next_job(self) -> bool:
        """Start a job that is due, if a thread is free, and tell whether one was started."""
        self._running = {thread: job for thread, job in self._running.items() if thread.is_alive()}
        if len(self._running) >= self._archive.settings.jobs.threads:
            return False
        jobs_per_peer = Counter(job.peer for job in self._running.values() if job.peer)
        busy_peers = [peer for peer, count in jobs_per_peer.items() if count >= _MAX_JOBS_PER_PEER]
        catalog = self._archive.catalog
        if not job_queue.is_any_due(catalog):
            return False
        job = catalog.write(lambda connection: job_queue.claim_next(connection, busy_peers))
        if job is None:
            return False
        thread = threading.Thread(target=attempt, args=(self._archive, job, self._do), daemon=True)
        self._running[thread] = job
        thread.start()
        return True

    def _do(self, job: Job) -> dict[str, Any]:
        logs.request_id.set(f"job-{job.id}")
        # The count also grows when a job takes its runner down with it.
        if job.attempts > self._archive.settings.jobs.attempts + 1:
            raise FilmroomError("Its runner kept dying")
        return self._work_by_kind[job.kind](job)


def list_jobs(
    archive: Archive, caller: Caller, before: int | None, limit: int, **equal: str | None
) -> list[Job]:
    """Return the jobs with IDs below `before`, newest first. Each keyword filters by a column."""
    caller.require(Right.SEND)
    with archive.catalog.read() as connection:
        return job_queue.list_jobs(connection, before, limit, **equal)


def get(archive: Archive, caller: Caller, job_id: int) -> Job:
    """Return one job, or raise `NotFound`."""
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
