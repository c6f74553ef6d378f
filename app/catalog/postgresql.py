"""What only PostgreSQL needs: its connections, and locks that reach across nodes."""

import hashlib
import secrets
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import sqlalchemy
from sqlalchemy import Connection, Engine, event, exc

from app.errors import CannotStart, Unavailable

OPEN = "open"
"""A lock that every connection shares, unless its process has the archive to itself."""

# A node that vanishes gives up its locks within a minute, and so does a server.
_KEEPALIVE = {"keepalives_idle": 20, "keepalives_interval": 10, "keepalives_count": 3}


def engine(url: str, lock_timeout: int, is_alone: Callable[[], bool]) -> Engine:
    if not url.startswith(("postgresql://", "postgres://", "postgresql+psycopg://")):
        raise CannotStart("The setting catalog.url has to start with postgresql://")
    options = [f"lock_timeout={lock_timeout}s", "jit=off"]
    options += [f"tcp_{name}={value}" for name, value in _KEEPALIVE.items()]
    try:
        made = sqlalchemy.create_engine(
            "postgresql+psycopg://" + url.partition("://")[2],
            connect_args={
                "application_name": f"filmroom {secrets.token_hex(4)}",
                "client_encoding": "utf8",
                "connect_timeout": 10,
                "tcp_user_timeout": 50_000,
                "options": " ".join(f"-c {each}" for each in options),
                "prepare_threshold": None,  # a plan for any value would not use a prefix's index
                **_KEEPALIVE,
            },
            pool_size=5,
            max_overflow=5,
            pool_use_lifo=True,
            pool_pre_ping=True,
            hide_parameters=True,
        )
    except ImportError as error:
        raise CannotStart("PostgreSQL needs an extra: pip install 'filmroom[postgres]'") from error
    except (exc.ArgumentError, ValueError) as error:
        raise CannotStart("The setting catalog.url is not a valid URL") from error

    @event.listens_for(made, "connect")
    def configure(connection: Any, _: Any) -> None:
        connection.execute(  # success has to mean durable, whatever the server's default
            "SELECT set_config('synchronous_commit', 'on', false)"
            " WHERE current_setting('synchronous_commit') = 'off'"
        )
        sharing = f"SELECT pg_try_advisory_lock_shared({_number(OPEN)})"
        if not is_alone() and not connection.execute(sharing).fetchone()[0]:
            connection.close()
            raise Unavailable("The catalog is in use by reindex, restore or migrate")
        connection.commit()

    return made


def has_other_sessions(connection: Connection) -> bool:
    """Of another engine than this connection's. Each gives its sessions a name of their own."""
    return bool(
        connection.exec_driver_sql(
            "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database()"
            " AND starts_with(application_name, 'filmroom')"
            " AND application_name <> current_setting('application_name')"
        ).scalar()
    )


def take_turns(connection: Connection, names: Iterable[str]) -> None:
    """Hold these locks until the transaction ends. SQLite has one writer at a time anyway."""
    if connection.dialect.name == "postgresql" and (numbers := sorted({*map(_number, names)})):
        connection.exec_driver_sql(
            "SELECT pg_advisory_xact_lock(n) FROM unnest(%s::bigint[]) AS n", (numbers,)
        )


@contextmanager
def locked(source: Engine, name: str, alone: bool, wait: bool) -> Iterator[None]:
    """Raises `BlockingIOError` unless it may wait."""
    with source.connect().execution_options(isolation_level="AUTOCOMMIT") as connection:
        connection.detach()  # so that it takes no room in the pool, and the lock ends with it
        function = f"advisory_lock{'' if alone else '_shared'}({_number(name)})"
        if wait:
            connection.exec_driver_sql(f"SELECT pg_{function}")
        elif not connection.exec_driver_sql(f"SELECT pg_try_{function}").scalar():
            raise BlockingIOError
        yield


def _number(name: str) -> int:
    return int.from_bytes(hashlib.sha256(name.encode(errors="replace")).digest()[:7])
