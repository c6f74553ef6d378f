"""What only SQLite needs: its connections, its write lock and its integrity check."""

import json
import math
import sqlite3
import time
from contextlib import closing
from pathlib import Path
from typing import Any

import orjson
import sqlalchemy
from sqlalchemy import Connection, Engine, event

from app.catalog import database_errors
from app.errors import CatalogCorrupt

_JOURNAL_MODE_ATTEMPTS = 5
_WRITE_LOCK_POLL_SECONDS = 0.0005
_INSTRUCTIONS_PER_DEADLINE_CHECK = 1000


def create_engine(path: Path, lock_timeout: int) -> Engine:
    """Return an engine whose connections commit durably and enforce foreign keys."""
    engine = sqlalchemy.create_engine(
        sqlalchemy.URL.create("sqlite", database=str(path)),
        connect_args={"timeout": lock_timeout, "isolation_level": None},
        pool_size=16,
        max_overflow=-1,  # no limit
        pool_use_lifo=True,
        hide_parameters=True,  # they would put names in the logs
        json_serializer=_dump_json,
        json_deserializer=_load_json,
    )

    @event.listens_for(engine, "connect")
    def configure(connection: sqlite3.Connection, _: Any) -> None:
        _use_write_ahead_log(connection)
        connection.execute("PRAGMA synchronous = FULL")
        connection.execute("PRAGMA foreign_keys = ON")

    return engine


def begin_writing(connection: Connection, deadline: float, lock_timeout: int) -> None:
    """Begin a transaction that holds the write lock from the start, waiting until `deadline`.

    A reader that turned writer later would fail at once instead of waiting its turn. The lock is
    polled here, as SQLite's own wait sleeps for up to 100 ms, which is dozens of transactions.
    """
    driver: Any = connection.connection.driver_connection
    driver.execute("PRAGMA busy_timeout = 0")
    try:
        while True:
            try:
                driver.execute("BEGIN IMMEDIATE")
                return
            except sqlite3.DatabaseError as error:
                is_busy = database_errors.sqlite_result_code(error) == sqlite3.SQLITE_BUSY
                if not is_busy or time.monotonic() > deadline:
                    raise database_errors.as_unavailable(error) from error
                time.sleep(_WRITE_LOCK_POLL_SECONDS)
    finally:
        driver.execute(f"PRAGMA busy_timeout = {lock_timeout * 1000}")


def check_integrity(engine: Engine, seconds: float | None) -> None:
    """Raise `CatalogCorrupt` if SQLite finds its file damaged, at all or within `seconds`.

    The check opens a connection of its own, as pooled ones answer from the pages in their cache.
    """
    deadline = time.monotonic() + (seconds or math.inf)

    def is_out_of_time() -> bool:
        return time.monotonic() > deadline

    try:
        path = Path(engine.url.database or "").resolve()
        with closing(sqlite3.connect(f"{path.as_uri()}?mode=rw", uri=True)) as connection:
            connection.set_progress_handler(is_out_of_time, _INSTRUCTIONS_PER_DEADLINE_CHECK)
            (verdict,) = connection.execute("PRAGMA integrity_check(1)").fetchone()
    except sqlite3.DatabaseError as error:
        if error.sqlite_errorcode == sqlite3.SQLITE_INTERRUPT:
            return
        raise database_errors.as_unavailable(error) from error
    if verdict != "ok":
        cause = verdict.splitlines()[-1]
        remedy = database_errors.CORRUPTION_REMEDY
        raise CatalogCorrupt(f"The catalog is corrupt: {cause}. {remedy}")


def _dump_json(value: object) -> str:
    """Write a JSON column. orjson is far quicker than json, but refuses some values."""
    try:
        return orjson.dumps(value).decode()
    except TypeError:
        return json.dumps(value)


def _load_json(text: str) -> Any:
    try:
        return orjson.loads(text)
    except ValueError:
        return json.loads(text)


def _use_write_ahead_log(connection: sqlite3.Connection) -> None:
    """Switch to write-ahead logging, trying again if another process is doing the same.

    SQLite does not wait for this one lock, which two first starts may both want.
    """
    for _ in range(_JOURNAL_MODE_ATTEMPTS - 1):
        try:
            connection.execute("PRAGMA journal_mode = WAL")
            return
        except sqlite3.OperationalError:
            connection.executescript("BEGIN IMMEDIATE; COMMIT")  # this does wait for the other
    connection.execute("PRAGMA journal_mode = WAL")
