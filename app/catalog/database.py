"""Open the catalog's database, and run reads and transactions on it."""

import gc
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import sqlalchemy
from sqlalchemy import exc

from app.catalog import (
    database_errors,
    postgresql,
    postgresql_checks,
    prepared_statements,
    schema_revisions,
    sqlite,
)
from app.catalog.journal import drafts, recorder
from app.errors import Unavailable

Connection: TypeAlias = sqlalchemy.Connection
T = TypeVar("T")

FILE_NAME = "catalog.sqlite"

_LOCK_TIMEOUT_SECONDS = 10
_TRANSACTION_ATTEMPTS = 5


class Catalog:
    """The catalog's database: PostgreSQL at `url`, or else an SQLite file in `folder`."""

    def __init__(self, url: str | None, folder: Path) -> None:
        self._url = url
        self._has_exclusive_use = False
        self._is_checked = False
        if url:
            self._engine = postgresql.create_engine(
                url, _LOCK_TIMEOUT_SECONDS, is_alone=lambda: self._has_exclusive_use
            )
        else:
            self._engine = sqlite.create_engine(folder / FILE_NAME, _LOCK_TIMEOUT_SECONDS)
        self._is_sqlite = self._engine.dialect.name == "sqlite"
        self._autocommit_engine = self._engine.execution_options(isolation_level="AUTOCOMMIT")
        self._sqlite_write_lock = threading.Lock()
        self._idle_sqlite_readers: list[Any] = []
        self.after_entry: Callable[[], object] = lambda: None
        """Called once a transaction that made a journal entry has committed."""

    def check_database(self) -> None:
        """Raise `CannotStart` if a PostgreSQL database, its pooler or its role will not do.

        This has to come before any other use. It does nothing once it has passed.
        """
        if not self._url or self._is_checked:
            return
        with database_errors.translated():
            postgresql_checks.refuse_transaction_pooling(self._engine, self._url)
        with self.read() as connection:
            postgresql_checks.refuse_other_encoding(connection)
            postgresql_checks.refuse_missing_rights(connection)
        self._is_checked = True

    @contextmanager
    def read(self) -> Iterator[Connection]:
        """Lend a connection for reading. Each statement sees what has been committed by then."""
        with database_errors.translated(), self._engine.connect() as connection:
            yield connection

    def rows(
        self, statement: prepared_statements.Statement, **values: object
    ) -> prepared_statements.Rows:
        """Run a prepared query, and return its rows.

        On SQLite this keeps connections of its own, as the pool would cost more than the look-up.
        """
        with database_errors.translated():
            if not self._is_sqlite:
                with self._autocommit_engine.connect() as connection:
                    return prepared_statements.run(connection, statement, values)
            try:
                reader = self._idle_sqlite_readers.pop()
            except IndexError:
                reader = self._engine.raw_connection()
            try:
                return prepared_statements.run_on_sqlite(
                    reader, self._engine.dialect, statement, values
                )
            finally:
                self._idle_sqlite_readers.append(reader)

    @contextmanager
    def snapshot(self) -> Iterator[Connection]:
        """Lend a connection on which nothing changes, whatever others commit."""
        with self.read() as connection:
            if self._is_sqlite:
                connection.exec_driver_sql("BEGIN")
            else:
                connection.execution_options(isolation_level="REPEATABLE READ")
            yield connection

    @contextmanager
    def locked(self, name: str, alone: bool, wait: bool = False) -> Iterator[None]:
        """Hold a lock among all the nodes on a PostgreSQL catalog: exclusive if `alone`."""
        if name == postgresql.OPEN_LOCK:  # this process's own connections would stand in the way
            self._has_exclusive_use = True
            self.check_database()
            self.close()
        with (
            database_errors.translated(),
            postgresql.advisory_lock(self._engine, name, alone, wait),
        ):
            yield

    def has_other_users(self) -> bool:
        """Tell whether another process, on any node, has a PostgreSQL catalog open."""
        if self._is_sqlite:
            return False
        with self.read() as connection:
            return postgresql.has_other_sessions(connection)

    def is_read_only(self) -> bool:
        """Tell whether a PostgreSQL catalog takes no writes, as a standby does not."""
        if self._is_sqlite:
            return False
        with self.read() as connection:
            return postgresql.is_read_only(connection)

    def is_blank(self) -> bool:
        """Tell whether the database has no schema yet."""
        with self.read() as connection:
            return schema_revisions.current_revision(connection) is None

    def write(self, work: Callable[[Connection], T]) -> T:
        """Run `work` in a durable transaction, and again if it loses a race with another.

        If it decides anything, its journal entry is durable too by the time that this returns.
        """

        def work_and_journal(connection: Connection) -> tuple[T, bool]:
            drafts.begin(connection)
            result = work(connection)
            return result, recorder.record_transaction(connection)

        result, has_journal_entry = self._run_with_retries(work_and_journal)
        if has_journal_entry:
            self.after_entry()
        return result

    def check_integrity(self, seconds: float | None = None) -> None:
        """Raise `CatalogCorrupt` if SQLite finds its file damaged, at all or within `seconds`."""
        if self._is_sqlite:
            sqlite.check_integrity(self._engine, seconds)

    def migrate(self) -> None:
        """Bring the schema up to date. Several processes may try at once."""
        with self.read() as connection:
            if schema_revisions.is_up_to_date(connection):
                return
        self.write(schema_revisions.upgrade)

    def close(self) -> None:
        """Close the idle connections. A later read or write opens new ones."""
        self._close_idle_sqlite_readers()
        self._engine.dispose()

    def _run_with_retries(self, work: Callable[[Connection], T]) -> T:
        with database_errors.translated():
            for _ in range(_TRANSACTION_ATTEMPTS - 1):
                try:
                    return self._run_on_writable_connection(work)
                except exc.DBAPIError as error:
                    if not database_errors.is_lost_race(error):
                        raise
            return self._run_on_writable_connection(work)

    def _run_on_writable_connection(self, work: Callable[[Connection], T]) -> T:
        """Run a transaction, and once more on a new connection if the pooled one is read-only.

        A connection can stay so for life, though the database is writable again, or its name has
        come to stand for another server.
        """
        try:
            return self._run_transaction(work)
        except (exc.DBAPIError, Unavailable) as error:
            if not database_errors.is_read_only(error.__cause__):
                raise
        # PostgreSQL's engine has retired its connections by now. SQLite's have to be closed, as
        # those of a process share a write-ahead log, which is read-only for as long as any is open.
        if self._is_sqlite:
            self._close_idle_sqlite_readers()
            self._engine.pool.dispose()
        return self._run_transaction(work)

    def _close_idle_sqlite_readers(self) -> None:
        with suppress(IndexError):
            while True:
                self._idle_sqlite_readers.pop().close()

    def _run_transaction(self, work: Callable[[Connection], T]) -> T:
        if not self._is_sqlite:
            with self._engine.begin() as connection:
                return work(connection)
        deadline = time.monotonic() + _LOCK_TIMEOUT_SECONDS
        if not self._sqlite_write_lock.acquire(timeout=_LOCK_TIMEOUT_SECONDS):
            raise Unavailable("The catalog is not available: database is locked")
        try:
            with _without_garbage_collection(), self._engine.begin() as connection:
                sqlite.begin_writing(connection, deadline, _LOCK_TIMEOUT_SECONDS)
                return work(connection)
        finally:
            self._sqlite_write_lock.release()


@contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """Put off collecting cycles, which beside a large study would hold the write lock for long."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
