"""Connections, transactions and migrations."""

import math
import sqlite3
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from importlib import resources
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import sqlalchemy
from sqlalchemy import event, exc

from app.catalog import postgresql, prepared_statements
from app.catalog.journal import drafts, recorder
from app.errors import CannotStart, CatalogCorrupt, OutOfSpace, Unavailable

Connection: TypeAlias = sqlalchemy.Connection
T = TypeVar("T")

FILE_NAME = "catalog.sqlite"

_LOCK_TIMEOUT = 10
_ATTEMPTS = 5
_DEADLOCK = "40P01"
_CORRUPT_IN_SQLITE = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)
_CORRUPT_IN_POSTGRESQL = ("XX001", "XX002")
_REMEDY = (
    "Stop the archive, and run filmroom restore BACKUP. Only if there is no backup, run "
    "filmroom reindex, which rebuilds it without the orders and the audit trail."
)


class Catalog:
    def __init__(self, url: str | None, folder: Path) -> None:
        self._is_alone = False
        self._engine = (
            postgresql.engine(url, _LOCK_TIMEOUT, lambda: self._is_alone)
            if url
            else _sqlite(folder / FILE_NAME)
        )
        self._at_once = self._engine.execution_options(isolation_level="AUTOCOMMIT")
        self._writing = threading.Lock()
        self._readers: list[Any] = []
        self.after_entry: Callable[[], object] = lambda: None
        """Called once a transaction that made a journal entry has committed."""

    @contextmanager
    def read(self) -> Iterator[Connection]:
        with _database_errors(), self._engine.connect() as connection:
            yield connection

    def rows(
        self, statement: prepared_statements.Statement, **values: object
    ) -> prepared_statements.Rows:
        """Read by a prepared statement. On SQLite the pool would cost more than the look-up."""
        with _database_errors():
            if self._engine.dialect.name != "sqlite":
                with self._at_once.connect() as connection:
                    return prepared_statements.run(connection, statement, values)
            try:
                reader = self._readers.pop()
            except IndexError:
                reader = self._engine.raw_connection()
            try:
                return prepared_statements.on_sqlite(
                    reader, self._engine.dialect, statement, values
                )
            finally:
                self._readers.append(reader)

    @contextmanager
    def snapshot(self) -> Iterator[Connection]:
        """A connection on which nothing changes, whatever others commit."""
        with self.read() as connection:
            if connection.dialect.name == "sqlite":
                connection.exec_driver_sql("BEGIN")
            else:
                connection.execution_options(isolation_level="REPEATABLE READ")
            yield connection

    @contextmanager
    def locked(self, name: str, alone: bool, wait: bool = False) -> Iterator[None]:
        """A lock among all the nodes on a PostgreSQL catalog."""
        if name == postgresql.OPEN:
            self._is_alone = True
            self.close()
        with _database_errors(), postgresql.locked(self._engine, name, alone, wait):
            yield

    def has_other_users(self) -> bool:
        """Whether another process, on any node, has a PostgreSQL catalog open."""
        if self._engine.dialect.name == "sqlite":
            return False
        with self.read() as connection:
            return postgresql.has_other_sessions(connection)

    def is_blank(self) -> bool:
        with self.read() as connection:
            return _revision(connection) is None

    def write(self, work: Callable[[Connection], T]) -> T:
        """Run `work` in a durable transaction, and again if it loses a race with another.

        If it decides anything, its journal entry is durable too by the time that this returns.
        """

        def sealed(connection: Connection) -> tuple[T, bool]:
            drafts.begin(connection)
            return work(connection), recorder.seal(connection)

        result, has_entry = self._with_retries(sealed)
        if has_entry:
            self.after_entry()
        return result

    def check_integrity(self, seconds: float | None = None) -> None:
        """Raise `CatalogCorrupt` if SQLite finds its file damaged, at all or within `seconds`.

        It takes a connection of its own, as the others answer from the pages that they remember.
        """
        if self._engine.dialect.name != "sqlite":
            return
        deadline = time.monotonic() + (seconds or math.inf)
        try:
            uri = f"{Path(self._engine.url.database or '').resolve().as_uri()}?mode=rw"
            with closing(sqlite3.connect(uri, uri=True)) as connection:
                connection.set_progress_handler(lambda: time.monotonic() > deadline, 1000)
                (verdict,) = connection.execute("PRAGMA integrity_check(1)").fetchone()
        except sqlite3.DatabaseError as error:
            if error.sqlite_errorcode == sqlite3.SQLITE_INTERRUPT:
                return
            raise _unavailable(error) from error
        if verdict != "ok":
            raise CatalogCorrupt(f"The catalog is corrupt: {verdict.splitlines()[-1]}. {_REMEDY}")

    def _with_retries(self, work: Callable[[Connection], T]) -> T:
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
                connection.exec_driver_sql("SET LOCAL lock_timeout = 0")  # it may take long
            postgresql.take_turns(connection, ["migration"])
            if not is_current(connection):
                _upgrade(connection)

        with self.read() as connection:
            if is_current(connection):
                return
        self.write(upgrade)

    def close(self) -> None:
        while self._readers:
            self._readers.pop().close()
        self._engine.dispose()

    def _transaction(self, work: Callable[[Connection], T]) -> T:
        if self._engine.dialect.name != "sqlite":
            with self._engine.begin() as connection:
                return work(connection)
        deadline = time.monotonic() + _LOCK_TIMEOUT
        if not self._writing.acquire(timeout=_LOCK_TIMEOUT):
            raise Unavailable("The catalog is not available: database is locked")
        try:
            with self._engine.begin() as connection:
                _begin_writing(connection, deadline)
                return work(connection)
        finally:
            self._writing.release()


def _begin_writing(connection: Connection, deadline: float) -> None:
    """A reader that turned writer later would fail at once instead of waiting its turn.

    SQLite's own wait sleeps for up to 100 ms at a time, which is dozens of transactions.
    """
    driver: Any = connection.connection.driver_connection
    driver.execute("PRAGMA busy_timeout = 0")
    try:
        while True:
            try:
                driver.execute("BEGIN IMMEDIATE")
                return
            except sqlite3.DatabaseError as error:
                is_busy = error.sqlite_errorcode & 0xFF == sqlite3.SQLITE_BUSY
                if not is_busy or time.monotonic() > deadline:
                    raise _unavailable(error) from error
                time.sleep(0.0005)
    finally:
        driver.execute(f"PRAGMA busy_timeout = {_LOCK_TIMEOUT * 1000}")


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
        is_outage = isinstance(error, exc.OperationalError) or type(error) is exc.DatabaseError
        if not (is_outage or _is_corruption(error.orig)):
            raise
        raise _unavailable(error.orig) from error


def _is_corruption(error: BaseException | None) -> bool:
    return (
        getattr(error, "sqlite_errorcode", 0) & 0xFF in _CORRUPT_IN_SQLITE
        or getattr(error, "sqlstate", None) in _CORRUPT_IN_POSTGRESQL
    )


def _unavailable(error: BaseException | None) -> Unavailable:
    cause = str(error).splitlines()[0]
    if _is_corruption(error):
        is_sqlite = isinstance(error, sqlite3.Error)
        first = "" if is_sqlite else "Point catalog.url at an empty database. "
        return CatalogCorrupt(f"The catalog is corrupt: {cause}. {first}{_REMEDY}")
    kind = OutOfSpace if "disk is full" in cause or "No space" in cause else Unavailable
    return kind(f"The catalog is not available: {cause}")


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
