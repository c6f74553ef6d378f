"""The job table. A job is claimed with a lease, so one whose runner dies is claimed again."""

import time
from collections.abc import Collection
from dataclasses import dataclass
from enum import StrEnum
from typing import Any

import orjson
from sqlalchemy import ColumnElement, Row, and_, bindparam, or_, select

from app.catalog.database import Catalog, Connection
from app.catalog.tables import job

LEASE = 15


class State(StrEnum):
    WAITING = "waiting"
    RUNNING = "running"
    DONE = "done"
    FAILED = "failed"


@dataclass(frozen=True)
class Job:
    id: int
    kind: str
    key: str | None
    peer: str
    state: State
    attempts: int
    lease: int
    due_at: float
    """When it may next be claimed; once it has ended, when that was."""
    created_at: float
    order: dict[str, Any]
    """What to do."""
    result: dict[str, Any]
    """What has been done so far."""
    error: str | None


_IS_OPEN = or_(job.c.state == State.WAITING.value, job.c.state == State.RUNNING.value)


def add(
    connection: Connection,
    kind: str,
    order: dict[str, Any],
    peer: str,
    key: str | None,
    delay: float = 0,
) -> Job:
    now = time.time()
    values = {"kind": kind, "key": key, "peer": peer, "order": orjson.dumps(order), "result": b"{}"}
    fresh = {
        "state": State.WAITING,
        "attempts": 0,
        "lease": 0,
        "due_at": now + delay,
        "created_at": now,
    }
    return _job(connection.execute(job.insert().values(values | fresh).returning(job)).one())


def by_id(connection: Connection, job_id: int) -> Job | None:
    return _first(connection, job.c.id == job_id)


def by_key(connection: Connection, key: str) -> Job | None:
    return _first(connection, job.c.key == key)


def listed(
    connection: Connection, before: int | None, limit: int, **equal: str | None
) -> list[Job]:
    """The newest first."""
    clauses = [job.c[name] == value for name, value in equal.items() if value]
    clauses += [job.c.id < before] if before else []
    found = select(job).where(*clauses).order_by(job.c.id.desc()).limit(limit)
    return list(map(_job, connection.execute(found)))


def is_any_due(catalog: Catalog) -> bool:
    return bool(catalog.rows(_ANY_DUE, now=time.time()))


def claim_next(connection: Connection, busy_peers: Collection[str]) -> Job | None:
    """The one that has been due for longest, of those that no other runner is claiming."""
    due = select(job.c.id).where(_is_due(time.time()), job.c.peer.not_in(busy_peers))
    first = due.order_by(job.c.due_at).limit(1).with_for_update(skip_locked=True)
    return claim(connection, found) if (found := connection.scalar(first)) else None


def claim(connection: Connection, job_id: int) -> Job | None:
    """None if it is not due."""
    changes = {"attempts": job.c.attempts + 1, "lease": job.c.lease + 1}
    running = {"state": State.RUNNING, "due_at": time.time() + LEASE}
    claimed = job.update().where(job.c.id == job_id, _is_due(time.time())).values(changes | running)
    row = connection.execute(claimed.returning(job)).first()
    return _job(row) if row else None


def renew(connection: Connection, held: Job) -> None:
    connection.execute(job.update().where(_is_held(held)).values(due_at=time.time() + LEASE))


def settle(
    connection: Connection,
    held: Job,
    state: State,
    pause: float,
    result: dict[str, Any],
    error: str | None,
) -> None:
    changes = {"state": state, "due_at": time.time() + pause, "result": orjson.dumps(result)}
    connection.execute(job.update().where(_is_held(held)).values(changes | {"error": error}))


def report(connection: Connection, held: Job, result: dict[str, Any]) -> None:
    connection.execute(job.update().where(_is_held(held)).values(result=orjson.dumps(result)))


def open_orders(connection: Connection, kind: str, peer: str) -> list[dict[str, Any]]:
    """Of the jobs that wait or run."""
    found = select(job.c.order).where(job.c.kind == kind, job.c.peer == peer, _IS_OPEN)
    return list(map(orjson.loads, connection.scalars(found)))


def postpone(connection: Connection, waiting: Job, until: float) -> None:
    is_it = job.c.id == waiting.id, job.c.lease == waiting.lease
    connection.execute(job.update().where(*is_it).values(due_at=until))


def wake(connection: Connection, waiting: Job, result: dict[str, Any]) -> None:
    """Give a job what it has been waiting for, and make it due."""
    is_it = job.c.id == waiting.id, job.c.state == State.WAITING
    connection.execute(
        job.update().where(*is_it).values(due_at=time.time(), result=orjson.dumps(result))
    )


def retry(connection: Connection, job_id: int) -> bool:
    is_idle = job.c.state.in_([State.WAITING, State.FAILED])
    changes = {"state": State.WAITING, "due_at": time.time(), "attempts": 0}
    return bool(
        connection.execute(job.update().where(job.c.id == job_id, is_idle).values(changes)).rowcount
    )


def forget_done(connection: Connection, age: float) -> None:
    connection.execute(
        job.delete().where(job.c.state == State.DONE, job.c.due_at < time.time() - age)
    )


def _is_due(now: Any) -> ColumnElement[bool]:
    return and_(_IS_OPEN, job.c.due_at <= now)


_ANY_DUE = select(job.c.id).where(_is_due(bindparam("now"))).limit(1)


def _is_held(held: Job) -> ColumnElement[bool]:
    return and_(job.c.id == held.id, job.c.lease == held.lease, job.c.state == State.RUNNING)


def _first(connection: Connection, clause: ColumnElement[bool]) -> Job | None:
    row = connection.execute(select(job).where(clause)).first()
    return _job(row) if row else None


def _job(row: Row[*tuple[Any, ...]]) -> Job:
    values: dict[str, Any] = row._asdict()
    values |= {name: orjson.loads(values[name]) for name in ("order", "result")}
    return Job(state=State(values.pop("state")), **values)
