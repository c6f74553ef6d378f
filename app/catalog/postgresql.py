"""What only PostgreSQL needs: its connections, and locks that reach across nodes."""

import hashlib
import secrets
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import sqlalchemy
from sqlalchemy import Connection, Engine, event, exc

from app.errors import CannotStart, Unavailable

OPEN_LOCK = "open"
"""A lock that every connection shares, unless its process has the archive to itself."""

# A node that vanishes gives up its locks within a minute, and so does a server.
_KEEPALIVE = {"keepalives_idle": 20, "keepalives_interval": 10, "keepalives_count": 3}


def create_engine(url: str, lock_timeout: int, is_alone: Callable[[], bool]) -> Engine:
    """Return an engine for a PostgreSQL URL.

    `is_alone` tells whether this process has the archive to itself. If not, each new connection
    takes a share of `OPEN_LOCK`.
    """
    if not url.startswith(("postgresql://", "postgres://", "postgresql+psycopg://")):
        raise CannotStart("The setting catalog.url has to start with postgresql://")
    try:
        new_engine = sqlalchemy.create_engine(
            "postgresql+psycopg://" + url.partition("://")[2],
            connect_args=_connect_arguments(lock_timeout),
            pool_size=5,
            max_overflow=5,
            pool_use_lifo=True,
            pool_pre_ping=True,
            hide_parameters=True,  # they would put names in the logs
        )
    except ImportError as error:
        raise CannotStart("PostgreSQL needs an extra: pip install 'filmroom[postgres]'") from error
    except (exc.ArgumentError, ValueError) as error:
        raise CannotStart("The setting catalog.url is not a valid URL") from error

    @event.listens_for(new_engine, "connect")
    def configure(connection: Any, _: Any) -> None:
        connection.execute(  # success has to mean durable, whatever the server's default
            "SELECT set_config('synchronous_commit', 'on', false)"
            " WHERE current_setting('synchronous_commit') = 'off'"
        )
        if not is_alone():
            _share_open_lock(connection)
        connection.commit()

    return new_engine


def has_other_sessions(connection: Connection) -> bool:
    """Tell whether another engine than this connection's is connected to the database.

    Each engine gives its sessions an application name of their own.
    """
    return bool(
        connection.exec_driver_sql(
            "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database()"
            " AND starts_with(application_name, 'filmroom')"
            " AND application_name <> current_setting('application_name')"
        ).scalar()
    )


def lock_for_transaction(connection: Connection, names: Iterable[str]) -> None:
    """Hold the locks of these names until the transaction ends.

    This does nothing on SQLite, which has one writer at a time anyway.
    """
    if connection.dialect.name != "postgresql":
        return
    lock_ids = sorted({_lock_id(name) for name in names})  # in one order, against deadlocks
    if lock_ids:
        connection.exec_driver_sql(
            "SELECT pg_advisory_xact_lock(n) FROM unnest(%s::bigint[]) AS n", (lock_ids,)
        )


@contextmanager
def advisory_lock(source: Engine, name: str, alone: bool, wait: bool) -> Iterator[None]:
    """Hold an advisory lock on a connection of its own: exclusive if `alone`, and else shared.

    Without `wait`, raise `BlockingIOError` if the lock is taken.
    """
    with source.connect().execution_options(isolation_level="AUTOCOMMIT") as connection:
        connection.detach()  # so that it takes no room in the pool, and the lock ends with it
        function = "advisory_lock" if alone else "advisory_lock_shared"
        call = f"{function}({_lock_id(name)})"
        if wait:
            connection.exec_driver_sql(f"SELECT pg_{call}")
        elif not connection.exec_driver_sql(f"SELECT pg_try_{call}").scalar():
            raise BlockingIOError
        yield


def _connect_arguments(lock_timeout: int) -> dict[str, object]:
    server_settings = [f"lock_timeout={lock_timeout}s", "jit=off"]
    server_settings += [f"tcp_{name}={value}" for name, value in _KEEPALIVE.items()]
    return {
        "application_name": f"filmroom {secrets.token_hex(4)}",
        "client_encoding": "utf8",
        "connect_timeout": 10,  # seconds
        "tcp_user_timeout": 50_000,  # milliseconds
        "options": " ".join(f"-c {setting}" for setting in server_settings),
        "prepare_threshold": None,  # a plan for any value would not use a prefix's index
        **_KEEPALIVE,
    }


def _share_open_lock(driver_connection: Any) -> None:
    """Take a share of `OPEN_LOCK`, or close the connection if a process holds it alone."""
    try_lock = f"SELECT pg_try_advisory_lock_shared({_lock_id(OPEN_LOCK)})"
    (is_granted,) = driver_connection.execute(try_lock).fetchone()
    if not is_granted:
        driver_connection.close()
        raise Unavailable("The catalog is in use by reindex, restore or migrate")


def _lock_id(name: str) -> int:
    """Hash a lock's name to seven bytes, which fit the signed 64-bit key of an advisory lock."""
    return int.from_bytes(hashlib.sha256(name.encode(errors="replace")).digest()[:7])
