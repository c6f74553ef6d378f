"""Queue and claim jobs, and record how each attempt ends.

A job is claimed with a lease, which its runner renews. A job whose runner dies is claimed again.
A running job that is cancelled keeps its lease until its runner has stopped.
"""

import time
from collections.abc import Collection
from dataclasses import dataclass
from enum import StrEnum
from typing import Any

import orjson
from sqlalchemy import ColumnElement, Row, and_, bindparam, case, or_, select

from app.catalog.database import Catalog, Connection
from app.catalog.tables import job

LEASE_SECONDS = 15
"""The seconds for which a claim lasts, unless it is renewed."""


class State(StrEnum):
    WAITING = "waiting"
    RUNNING = "running"
    DONE = "done"
    FAILED = "failed"
    CANCELLED = "cancelled"


@dataclass(frozen=True)
class Job:
    """Work that is done in the background. Times are seconds since the epoch."""

    id: int
    kind: str
    key: str | None
    """Set where the same work must not be asked for twice."""
    peer: str
    state: State
    attempts: int
    lease: int
    """Counts the claims, so that a runner whose lease ran out can no longer write."""
    due_at: float
    """When it may next be claimed; once it has ended, when that was."""
    created_at: float
    order: dict[str, Any]
    """What to do."""
    result: dict[str, Any]
    """What has been done so far."""
    error: str | None

    @property
    def is_stopping(self) -> bool:
        """It was cancelled as it ran, and its runner has yet to stop."""
        return self.state == State.CANCELLED and self.due_at > time.time()


_IS_OPEN = or_(job.c.state == State.WAITING.value, job.c.state == State.RUNNING.value)
_ANY_DUE = select(job.c.id).where(and_(_IS_OPEN, job.c.due_at <= bindparam("now"))).limit(1)


def add(
    connection: Connection,
    kind: str,
    order: dict[str, Any],
    peer: str,
    key: str | None,
    delay: float = 0,
) -> Job:
    """Queue a job that is due in `delay` seconds."""
    now = time.time()
    insert = job.insert().values(
        kind=kind,
        key=key,
        peer=peer,
        order=orjson.dumps(order),
        result=b"{}",
        state=State.WAITING,
        attempts=0,
        lease=0,
        due_at=now + delay,
        created_at=now,
    )
    return _to_job(connection.execute(insert.returning(job)).one())


def by_id(connection: Connection, job_id: int) -> Job | None:
    return _find_one(connection, job.c.id == job_id)


def by_key(connection: Connection, key: str) -> Job | None:
    return _find_one(connection, job.c.key == key)


def list_jobs(
    connection: Connection, before: int | None, limit: int, **equal: str | None
) -> list[Job]:
    """Return a page of the jobs with IDs below `before`, the newest first.

    Each keyword names a column that has to equal its value, unless that is empty.
    """
    clauses = [job.c[name] == value for name, value in equal.items() if value]
    if before:
        clauses.append(job.c.id < before)
    statement = select(job).where(*clauses).order_by(job.c.id.desc()).limit(limit)
    return [_to_job(row) for row in connection.execute(statement)]


def is_any_due(catalog: Catalog) -> bool:
    """Tell whether any job could be claimed, without starting a transaction."""
    return bool(catalog.rows(_ANY_DUE, now=time.time()))


def next_due(connection: Connection, busy_peers: Collection[str], lock: bool = False) -> int | None:
    """Return the ID of the job that has been due for longest, of those for other peers.

    This passes over each job that is due for a busy peer, so it belongs in a read transaction.
    With `lock`, it also passes over those that another runner is claiming.
    """
    candidates: list[tuple[float, int]] = []
    for state in (State.WAITING, State.RUNNING):  # one at a time, so that the index has the order
        first = (
            select(job.c.due_at, job.c.id)
            .where(job.c.state == state, job.c.due_at <= time.time(), job.c.peer.not_in(busy_peers))
            .order_by(job.c.due_at)
            .limit(1)
        )
        rows = connection.execute(first.with_for_update(skip_locked=True) if lock else first)
        candidates += [(row.due_at, row.id) for row in rows]
    return min(candidates)[1] if candidates else None


def claim_next(connection: Connection, busy_peers: Collection[str]) -> Job | None:
    """Claim the job that has been due for longest, of those that no other runner is claiming."""
    job_id = next_due(connection, busy_peers, lock=True)
    return claim(connection, job_id) if job_id else None


def claim(connection: Connection, job_id: int) -> Job | None:
    """Take a new lease on a job and return the job, or None if it is not due."""
    lease_ends_at = time.time() + LEASE_SECONDS
    update = (
        job.update()
        .where(job.c.id == job_id, _is_due())
        .values(
            attempts=job.c.attempts + 1,
            lease=job.c.lease + 1,
            state=State.RUNNING,
            due_at=lease_ends_at,
        )
    )
    row = connection.execute(update.returning(job)).first()
    return _to_job(row) if row else None


def renew_lease(connection: Connection, claimed: Job) -> None:
    """Extend the lease on a claimed job, unless its attempt has ended or it has been passed on."""
    update = job.update().where(or_(_is_still_leased(claimed), _is_stopping(claimed)))
    connection.execute(update.values(due_at=time.time() + LEASE_SECONDS))


def may_go_on(connection: Connection, claimed: Job) -> bool:
    """Tell whether a claimed job is still running under this claim."""
    return connection.scalar(select(job.c.id).where(_is_still_leased(claimed))) is not None


def end_attempt(
    connection: Connection,
    claimed: Job,
    state: State,
    pause: float,
    result: dict[str, Any] | None,
    error: str | None,
) -> None:
    """End an attempt at a claimed job. If it is left waiting, it is due in `pause` seconds.

    A job that has been cancelled meanwhile stays so. With no `result`, the saved progress stands.
    """
    now = time.time()
    update = job.update().values(error=error)
    if result is not None:
        update = update.values(result=orjson.dumps(result))
    as_asked = update.where(_is_still_leased(claimed)).values(state=state, due_at=now + pause)
    if not connection.execute(as_asked).rowcount:
        stopped = update.where(_is_stopping(claimed))
        connection.execute(stopped.values(due_at=now, lease=job.c.lease + 1))


def save_progress(connection: Connection, claimed: Job, result: dict[str, Any]) -> bool:
    """Save what a claimed job has done so far, if it may go on, and tell whether it may."""
    update = job.update().where(_is_still_leased(claimed))
    return bool(connection.execute(update.values(result=orjson.dumps(result))).rowcount)


def open_payloads(connection: Connection, kind: str, peer: str) -> list[dict[str, Any]]:
    """Return the `order` of each job of a kind and a peer that is waiting or running.

    This reads every open job, so it belongs in a read transaction.
    """
    statement = select(job.c.order).where(job.c.kind == kind, job.c.peer == peer, _IS_OPEN)
    return [orjson.loads(order) for order in connection.scalars(statement)]


def postpone(connection: Connection, waiting: Job, until: float) -> None:
    """Make a waiting job due at another time, unless it has been claimed since it was read."""
    update = job.update().where(job.c.id == waiting.id, job.c.lease == waiting.lease)
    connection.execute(update.values(due_at=until))


def wake(connection: Connection, waiting: Job, result: dict[str, Any]) -> None:
    """Give a job what it has been waiting for, and make it due."""
    update = job.update().where(job.c.id == waiting.id, job.c.state == State.WAITING)
    connection.execute(update.values(due_at=time.time(), result=orjson.dumps(result)))


def cancel(connection: Connection, job_id: int) -> bool:
    """Cancel a waiting or running job, and tell whether there was such a job."""
    is_running = job.c.state == State.RUNNING.value
    update = (
        job.update()
        .where(job.c.id == job_id, _IS_OPEN)
        .values(
            state=State.CANCELLED,
            due_at=case((is_running, job.c.due_at), else_=time.time()),
            lease=case((is_running, job.c.lease), else_=job.c.lease + 1),
        )
    )
    return bool(connection.execute(update).rowcount)


def retry(connection: Connection, job_id: int) -> bool:
    """Make a waiting, failed or cancelled job due at once, and tell whether there was such a job.

    A cancelled job whose runner has yet to stop is left alone.
    """
    now = time.time()
    has_stopped = and_(job.c.state == State.CANCELLED, job.c.due_at <= now)
    update = (
        job.update()
        .where(job.c.id == job_id, or_(job.c.state.in_([State.WAITING, State.FAILED]), has_stopped))
        .values(state=State.WAITING, due_at=now, attempts=0)
    )
    return bool(connection.execute(update).rowcount)


def delete_done(connection: Connection, age: float, limit: int | None = None) -> int:
    """Delete jobs that were done or cancelled more than `age` seconds ago, and count them."""
    is_old = job.c.due_at < time.time() - age
    old_ids = select(job.c.id).where(job.c.state.in_([State.DONE, State.CANCELLED]), is_old)
    # The age is checked twice because a retry, which renews it, may be committed meanwhile.
    delete = job.delete().where(job.c.id.in_(old_ids.limit(limit)), is_old)
    return connection.execute(delete).rowcount


def _is_due() -> ColumnElement[bool]:
    """Return the condition that a job is waiting and due, or running with its lease run out."""
    return and_(_IS_OPEN, job.c.due_at <= time.time())


def _is_still_leased(claimed: Job) -> ColumnElement[bool]:
    return and_(job.c.id == claimed.id, job.c.lease == claimed.lease, job.c.state == State.RUNNING)


def _is_stopping(claimed: Job) -> ColumnElement[bool]:
    """Return the condition that a job was cancelled under this claim, which has yet to end."""
    return and_(
        job.c.id == claimed.id, job.c.lease == claimed.lease, job.c.state == State.CANCELLED
    )


def _find_one(connection: Connection, clause: ColumnElement[bool]) -> Job | None:
    row = connection.execute(select(job).where(clause)).first()
    return _to_job(row) if row else None


def _to_job(row: Row[*tuple[Any, ...]]) -> Job:
    values: dict[str, Any] = row._asdict()
    values["state"] = State(values["state"])
    values["order"] = orjson.loads(values["order"])
    values["result"] = orjson.loads(values["result"])
    return Job(**values)
