"""What only PostgreSQL needs: its connections, and locks that reach across nodes."""

import hashlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import sqlalchemy
from sqlalchemy import Connection, Engine, event, exc

from app.catalog import database_errors, postgresql_url
from app.errors import CannotStart, Unavailable

OPEN_LOCK = "open"
"""A lock that every connection shares, unless its process has the archive to itself."""

_SCHEMA = "catalog schema"
"""The key in a connection's `info` of the schema that has, or will have, the catalog's tables."""


def create_engine(url: str, lock_timeout: int, is_alone: Callable[[], bool]) -> Engine:
    """Return an engine for a PostgreSQL URL.

    `is_alone` tells whether this process has the archive to itself. If not, each new connection
    takes a share of `OPEN_LOCK`.
    """
    try:
        server = postgresql_url.parse(url)
        new_engine = sqlalchemy.create_engine(
            server.url,
            connect_args=server.parameters,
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
    settings = {
        "lock_timeout": f"{lock_timeout}s",
        "jit": "off",
        **{f"tcp_{name}": str(value) for name, value in postgresql_url.KEEPALIVE.items()},
        **server.settings,
    }

    @event.listens_for(new_engine, "connect", insert=True)  # before SQLAlchemy asks for the schema
    def configure(connection: Any, record: Any) -> None:
        _apply_settings(connection, settings)
        record.info[_SCHEMA] = schema = _catalog_schema(connection)
        if not is_alone():
            _share_open_lock(connection, schema)
        connection.commit()

    @event.listens_for(new_engine, "handle_error")
    def replace_connections_if_read_only(failure: Any) -> None:
        if database_errors.is_read_only(failure.original_exception):
            failure.is_disconnect = True  # which counts for the whole pool

    return new_engine


def has_other_sessions(connection: Connection) -> bool:
    """Tell whether another engine than this connection's has the catalog open.

    Each engine gives its sessions an application name of their own.
    """
    return bool(
        connection.exec_driver_sql(
            "SELECT count(*) FROM pg_stat_activity JOIN pg_locks USING (pid)"
            " WHERE datname = current_database() AND locktype = 'advisory'"
            " AND (classid::bigint << 32 | objid::bigint) = %s"
            " AND application_name <> current_setting('application_name')",
            (_lock_id(OPEN_LOCK, _schema_of(connection)),),
        ).scalar()
    )


def is_read_only(connection: Connection) -> bool:
    """Tell whether the server is a standby, or has been told to take no writes."""
    return connection.exec_driver_sql("SHOW transaction_read_only").scalar() == "on"


def lock_for_transaction(connection: Connection, names: Iterable[str]) -> None:
    """Hold the locks of these names until the transaction ends.

    This does nothing on SQLite, which has one writer at a time anyway.
    """
    if connection.dialect.name != "postgresql":
        return
    schema = _schema_of(connection)
    lock_ids = sorted({_lock_id(name, schema) for name in names})  # in one order, against deadlocks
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
        function = "advisory_lock" if alone else "advisory_lock_shared"
        call = f"{function}({_lock_id(name, _schema_of(connection))})"
        connection.detach()  # so that it takes no room in the pool, and the lock ends with it
        if wait:
            connection.exec_driver_sql(f"SELECT pg_{call}")
        elif not connection.exec_driver_sql(f"SELECT pg_try_{call}").scalar():
            raise BlockingIOError
        yield


def _apply_settings(driver_connection: Any, settings: dict[str, str]) -> None:
    """Give a new session its settings."""
    driver_connection.execute(
        "SELECT set_config(name, value, false) FROM unnest(%s::text[], %s::text[]) s (name, value)",
        (list(settings), list(settings.values())),
    )
    driver_connection.execute(  # success has to mean durable, whatever the server or the URL says
        "SELECT set_config('synchronous_commit', 'on', false)"
        " WHERE current_setting('synchronous_commit') = 'off'"
    )


def _catalog_schema(driver_connection: Any) -> str:
    """Return the schema that has the catalog's tables, or else the one that would get them."""
    (schema,) = driver_connection.execute(
        "SELECT coalesce((SELECT nspname FROM pg_class JOIN pg_namespace n ON n.oid = relnamespace"
        " WHERE pg_class.oid = to_regclass('alembic_version')), current_schema(), '')"
    ).fetchone()
    return str(schema)


def _schema_of(connection: Connection) -> str:
    return str(connection.info.get(_SCHEMA, "public"))


def _share_open_lock(driver_connection: Any, schema: str) -> None:
    """Take a share of `OPEN_LOCK`, or close the connection if a process holds it alone."""
    try_lock = f"SELECT pg_try_advisory_lock_shared({_lock_id(OPEN_LOCK, schema)})"
    (is_granted,) = driver_connection.execute(try_lock).fetchone()
    if not is_granted:
        driver_connection.close()
        raise Unavailable("The catalog is in use by reindex, restore or migrate")


def _lock_id(name: str, schema: str) -> int:
    """Hash a lock's name to seven bytes, which fit the signed 64-bit key of an advisory lock.

    The keys are the database's, and another schema may hold another archive. Those of `public`
    are the same in every release.
    """
    if schema != "public":
        name = f"{schema}\0{name}"
    return int.from_bytes(hashlib.sha256(name.encode(errors="replace")).digest()[:7])
