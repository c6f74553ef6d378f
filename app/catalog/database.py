"""Connections, transactions and migrations."""

import sqlite3
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import resources
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import sqlalchemy
from sqlalchemy import event, exc

from app.errors import CannotStart, OutOfSpace, Unavailable

Connection: TypeAlias = sqlalchemy.Connection
T = TypeVar("T")

FILE_NAME = "catalog.sqlite"

_LOCK_TIMEOUT = 10
_ATTEMPTS = 5
_DEADLOCK = "40P01"
_MIGRATION_LOCK = int.from_bytes(b"filmroom")


class Catalog:
    def __init__(self, url: str | None, folder: Path) -> None:
        self._engine = _postgresql(url) if url else _sqlite(folder / FILE_NAME)

    @contextmanager
    def read(self) -> Iterator[Connection]:
        with _database_errors(), self._engine.connect() as connection:
            yield connection

    @contextmanager
    def snapshot(self) -> Iterator[Connection]:
        """A connection on which nothing changes, whatever others commit."""
        with self.read() as connection:
            if connection.dialect.name == "sqlite":
                connection.exec_driver_sql("BEGIN")
            else:
                connection.execution_options(isolation_level="REPEATABLE READ")
            yield connection

    def is_blank(self) -> bool:
        with self.read() as connection:
            return _revision(connection) is None

    def write(self, work: Callable[[Connection], T]) -> T:
        """Run `work` in a durable transaction, and again if it loses a race with another."""
        with _database_errors():
            for _ in range(_ATTEMPTS - 1):
                try:
                    return self._transaction(work)
                except exc.DBAPIError as error:
                    is_deadlock = getattr(error.orig, "sqlstate", None) == _DEADLOCK
                    if not (is_deadlock or isinstance(error, exc.IntegrityError)):
                        raise
            return self._transaction(work)

    def migrate(self) -> None:
        """Bring the schema up to date. Several processes may try at once."""

        scripts = (each.name for each in (resources.files("migrations") / "versions").iterdir())
        known = sorted((name[:4] for name in scripts if name.endswith(".py")), reverse=True)

        def is_current(connection: Connection) -> bool:
            revision = _revision(connection)
            if revision is not None and revision not in known:
                raise CannotStart(
                    f"The catalog (revision {revision}) is newer than this program (revision "
                    f"{known[0]}). Upgrade Filmroom; nothing was changed."
                )
            return revision == known[0]

        def upgrade(connection: Connection) -> None:
            if connection.dialect.name == "postgresql":
                connection.exec_driver_sql(f"SELECT pg_advisory_xact_lock({_MIGRATION_LOCK})")
            if not is_current(connection):
                _upgrade(connection)

        with self.read() as connection:
            if is_current(connection):
                return
        self.write(upgrade)

    def close(self) -> None:
        self._engine.dispose()

    def _transaction(self, work: Callable[[Connection], T]) -> T:
        with self._engine.begin() as connection:
            if connection.dialect.name == "sqlite":
                # A reader that turns writer later would fail at once instead of waiting its turn.
                connection.exec_driver_sql("BEGIN IMMEDIATE")
            return work(connection)


def _revision(connection: Connection) -> str | None:
    """Read without Alembic, which is slow to import and seldom needed."""
    if not sqlalchemy.inspect(connection).has_table("alembic_version"):
        return None
    return connection.exec_driver_sql("SELECT version_num FROM alembic_version").scalar()


def _upgrade(connection: Connection) -> None:
    from alembic import command, config

    settings = config.Config(attributes={"connection": connection})
    settings.set_main_option("script_location", "migrations:")
    command.upgrade(settings, "head")


@contextmanager
def _database_errors() -> Iterator[None]:
    try:
        yield
    except exc.TimeoutError as error:
        raise Unavailable("The catalog has no free connection") from error
    except exc.DBAPIError as error:
        if not isinstance(error, exc.OperationalError) and type(error) is not exc.DatabaseError:
            raise
        cause = str(error.orig).splitlines()[0]
        kind = OutOfSpace if "disk is full" in cause or "No space" in cause else Unavailable
        raise kind(f"The catalog is not available: {cause}") from error


def _sqlite(path: Path) -> sqlalchemy.Engine:
    engine = sqlalchemy.create_engine(
        sqlalchemy.URL.create("sqlite", database=str(path)),
        connect_args={"timeout": _LOCK_TIMEOUT, "isolation_level": None},
        pool_size=16,
        max_overflow=-1,
        pool_use_lifo=True,
        hide_parameters=True,  # they would put names in the logs
    )

    @event.listens_for(engine, "connect")
    def configure(connection: sqlite3.Connection, _: Any) -> None:
        _use_write_ahead_log(connection)
        connection.execute("PRAGMA synchronous = FULL")
        connection.execute("PRAGMA foreign_keys = ON")

    return engine


def _use_write_ahead_log(connection: sqlite3.Connection) -> None:
    """SQLite does not wait for this one lock, which two first starts may both want."""
    for _ in range(_ATTEMPTS - 1):
        try:
            connection.execute("PRAGMA journal_mode = WAL")
            return
        except sqlite3.OperationalError:
            connection.executescript("BEGIN IMMEDIATE; COMMIT")
    connection.execute("PRAGMA journal_mode = WAL")


def _postgresql(url: str) -> sqlalchemy.Engine:
    if not url.startswith(("postgresql://", "postgres://", "postgresql+psycopg://")):
        raise CannotStart("The setting catalog.url has to start with postgresql://")
    try:
        return sqlalchemy.create_engine(
            "postgresql+psycopg://" + url.partition("://")[2],
            connect_args={
                "client_encoding": "utf8",
                "connect_timeout": 10,
                "options": f"-c lock_timeout={_LOCK_TIMEOUT}s",
            },
            pool_pre_ping=True,
            hide_parameters=True,
        )
    except ImportError as error:
        raise CannotStart("PostgreSQL needs an extra: pip install 'filmroom[postgres]'") from error
    except (exc.ArgumentError, ValueError) as error:
        raise CannotStart("The setting catalog.url is not a valid URL") from error
