"""Run, retry and list background jobs. A job may run more than once.

The kinds of job are listed in `app.services.background.job_registry`, and
`app.services.background.cancelling` cancels them.
"""

import logging
import threading
import time
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeAlias, TypeVar

from app import logs
from app.catalog import postgresql
from app.catalog.database import Connection
from app.catalog.repositories import job_queue, marks
from app.catalog.repositories.job_queue import Job, State
from app.errors import FilmroomError, InUse, NotFound, Unavailable
from app.services import audit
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
_CANCEL_CHECK_PAUSE = 0.25
_MAX_RETRY_PAUSE = 600
_MAX_RETRY_AFTER = 3600
_MAX_SCHEDULING_PAUSE = 600
_MAX_DOUBLINGS = 10
_MAX_JOBS_PER_PEER = 2
_DELETIONS_PER_TRANSACTION = 500


class Unfinished(FilmroomError):
    """A job was done only in part. It is tried again only if the cause `may_pass`.

    `retry_after` is the least number of seconds before that, up to an hour. An attribute of that
    name counts on any other `FilmroomError` too.
    """

    def __init__(
        self,
        message: str,
        result: dict[str, Any],
        may_pass: bool,
        *,
        retry_after: float | None = None,
    ) -> None:
        super().__init__(message)
        self.result = result
        self.may_pass = may_pass
        self.retry_after = retry_after


class Stopped(BaseException):
    """A job may not go on: it has been cancelled, or is no longer this runner's.

    It is no `Exception`, so that no handler of a failure takes it for one. `attempt` catches it.
    """


@dataclass
class _Attempt:
    archive: Archive
    job: Job
    next_check: float = 0
    """When the catalog is next asked whether the job may go on, by the monotonic clock."""


_current_attempt: ContextVar[_Attempt | None] = ContextVar("current_attempt", default=None)


def attempt(archive: Archive, job: Job, work: Work) -> None:
    """Do a claimed job in this thread, keeping its lease alive, and record how it went."""
    has_ended = threading.Event()

    def keep_lease() -> None:
        while not has_ended.wait(job_queue.LEASE_SECONDS / 3):
            with suppress(Unavailable):
                archive.catalog.write(lambda connection: job_queue.renew_lease(connection, job))

    threading.Thread(target=keep_lease, daemon=True).start()
    outer_attempt = _current_attempt.set(_Attempt(archive, job))
    try:
        _end_attempt(archive, job, State.DONE, work(job))
    except Stopped:
        log.info("Job %s (%s) has stopped, as it was cancelled or passed on", job.id, job.kind)
        _end_attempt(archive, job, State.CANCELLED, job.result)
    except FilmroomError as error:
        _retry_or_fail(archive, job, error)
    except Exception:
        log.exception("Job %s failed unexpectedly", job.id)
        _retry_or_fail(archive, job, FilmroomError("It failed unexpectedly; the log has the cause"))
    finally:
        _current_attempt.reset(outer_attempt)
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
        pause = max(pause, min(getattr(error, "retry_after", None) or 0, _MAX_RETRY_AFTER))
        log.warning("Job %s (%s) will be tried again in %s s: %s", job.id, job.kind, pause, error)
        _end_attempt(archive, job, State.WAITING, result, error=str(error), pause=pause)
    else:
        log.error("Job %s (%s) has failed: %s", job.id, job.kind, error)
        _end_attempt(archive, job, State.FAILED, result, error=str(error))


def _end_attempt(
    archive: Archive,
    job: Job,
    state: State,
    result: dict[str, Any] | None,
    error: str | None = None,
    pause: float = 0,
) -> None:
    """Record how an attempt ended. A job that is left waiting is due again after `pause`."""
    with suppress(Unavailable):  # then the lease runs out, and the job is claimed again
        archive.catalog.write(
            lambda connection: job_queue.end_attempt(connection, job, state, pause, result, error)
        )


def record_progress(archive: Archive, job: Job, result: dict[str, Any]) -> None:
    """Record how far a job has come, and raise `Stopped` if it may not go on.

    A later attempt finds this in `job.result`. While the catalog is away, the job goes on without.
    """
    job.result.update(result)
    with suppress(Unavailable):
        record_intent(archive, job, result)


def record_intent(archive: Archive, job: Job, result: dict[str, Any]) -> None:
    """Record a step that must not be repeated, before it is taken.

    Unless the record is durable, this raises `Stopped` or `Unavailable`.
    """
    if not archive.catalog.write(partial(job_queue.save_progress, claimed=job, result=result)):
        raise Stopped
    job.result.update(result)


def stop_if_cancelled() -> None:
    """Raise `Stopped` if this thread is doing a job that may not go on.

    It is for work that records no progress, and is cheap enough to call at every step.
    """
    current = _current_attempt.get()
    if current is None or time.monotonic() < current.next_check:
        return
    with suppress(Unavailable), current.archive.catalog.read() as connection:
        if not job_queue.may_go_on(connection, current.job):
            raise Stopped
    current.next_check = time.monotonic() + _CANCEL_CHECK_PAUSE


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


def add_unless_open(
    archive: Archive,
    kind: str,
    order: dict[str, Any],
    is_needed: Callable[[Connection], bool] = lambda _: True,
) -> None:
    """Add a job with no peer if it is needed, and no job with this order waits or runs."""

    def is_lacking(connection: Connection) -> bool:
        return is_needed(connection) and order not in job_queue.open_payloads(connection, kind, "")

    def add_job(connection: Connection) -> None:
        postgresql.lock_for_transaction(connection, [kind])
        if is_lacking(connection):  # another node may have added one meanwhile
            job_queue.add(connection, kind, order, peer="", key=None)

    with archive.catalog.read() as connection:
        has_to_add = is_lacking(connection)
    if has_to_add:
        archive.catalog.write(add_job)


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
        may_have_old_jobs = False
        while not self._is_stopping:
            try:
                if time.monotonic() >= next_scheduling:
                    for job in self._recurring_jobs:
                        self._schedule(job)
                    next_scheduling = time.monotonic() + self._scheduling_pause()
                    may_have_old_jobs = True
                if may_have_old_jobs:
                    may_have_old_jobs = self._delete_some_old_jobs()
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
                # The job may be saving progress just now, so its result is left as it is.
                reason = "The archive was stopped"
                _end_attempt(self._archive, job, State.WAITING, result=None, error=reason)

    def _delete_some_old_jobs(self) -> bool:
        """Delete a batch of the jobs that are past `jobs.keep_days`, and tell if it was full."""
        age = self._archive.settings.jobs.keep_days * DAY
        delete = partial(job_queue.delete_done, age=age, limit=_DELETIONS_PER_TRANSACTION)
        return self._archive.catalog.write(delete) == _DELETIONS_PER_TRANSACTION

    def _schedule(self, job: RecurringJob) -> None:
        """Add a recurring job if it is due and not queued."""
        order = {"rule": job.rule}
        # Another runner that adds it after this has also taken the mark.
        with self._archive.catalog.read() as connection:
            is_queued = order in job_queue.open_payloads(connection, job.kind, job.peer)

        def add_if_due(connection: Connection) -> None:
            mark_name = f"{job.kind} {job.rule or ''}".strip()  # the mark is its last due time
            runs_at_first_start = bool(job.rule)
            is_due = marks.claim_if_due(connection, mark_name, job.pause, runs_at_first_start)
            if is_due and job.is_needed() and not is_queued:
                job_queue.add(connection, job.kind, order, job.peer, key=None)

        self._archive.catalog.write(add_if_due)

    def _start_next_job(self) -> bool:
        """Start a job that is due, if a thread is free, and tell whether to look again at once."""
        self._running = {thread: job for thread, job in self._running.items() if thread.is_alive()}
        if len(self._running) >= self._archive.settings.jobs.threads:
            return False
        jobs_per_peer = Counter(job.peer for job in self._running.values() if job.peer)
        busy_peers = [peer for peer, count in jobs_per_peer.items() if count >= _MAX_JOBS_PER_PEER]
        catalog = self._archive.catalog
        if not job_queue.is_any_due(catalog):
            return False
        with catalog.read() as connection:
            job_id = job_queue.next_due(connection, busy_peers)
        if job_id is None:
            return False
        job = catalog.write(partial(job_queue.claim, job_id=job_id))
        if job is None:  # another runner was quicker
            return True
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
    """Make a waiting, failed or cancelled job due now, with all its attempts ahead of it."""
    is_retried = change_and_audit(archive, caller, job_id, "retry", job_queue.retry)
    job = get(archive, caller, job_id)
    if is_retried:
        return job
    if job.state == State.CANCELLED:
        raise InUse(f"Job {job_id} is cancelled, but has yet to stop. Retry it once it has.")
    raise InUse(
        f"Job {job_id} is {job.state}; only one that waits, has failed or is cancelled is retried"
    )


def change_and_audit(
    archive: Archive,
    caller: Caller,
    job_id: int,
    verb: str,
    change: Callable[[Connection, int], bool],
) -> bool:
    """Make an administrator's change to a job and audit it, and tell whether it applied."""
    caller.require(Right.ADMINISTER)
    job = get(archive, caller, job_id)
    detail = f"job {job.id}: {verb} {job.kind}" + (f" for {job.peer}" if job.peer else "")

    def apply(connection: Connection) -> bool:
        is_changed = change(connection, job_id)
        if is_changed:
            audit.write(connection, caller, audit.REQUESTED, job.order.get("study"), detail)
        return is_changed

    return archive.catalog.write(apply)
