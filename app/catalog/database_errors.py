"""Turn the errors of SQLAlchemy and of the database drivers into the archive's own."""

import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager

from sqlalchemy import exc

from app.errors import CatalogCorrupt, OutOfSpace, Unavailable

CORRUPTION_REMEDY = (
    "Stop the archive, and run filmroom restore BACKUP. Only if there is no backup, run "
    "filmroom reindex, which rebuilds it without the orders and the audit trail."
)

_CORRUPT_IN_SQLITE = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)
_CORRUPT_IN_POSTGRESQL = ("XX001", "XX002")  # data_corrupted, index_corrupted
_DEADLOCK_IN_POSTGRESQL = "40P01"
_READ_ONLY_IN_POSTGRESQL = "25006"
_DISK_FULL_IN_POSTGRESQL = "53100"
# The driver takes these for the program's faults, though it is an operator who causes and ends
# them: insufficient_privilege, invalid_schema_name, undefined_table, and undefined_object, which
# is also what a misspelt setting gives.
_MISCONFIGURED_IN_POSTGRESQL = ("42501", "3F000", "42P01", "42704")


@contextmanager
def translated() -> Iterator[None]:
    """Raise `Unavailable` for an outage or for corruption. Any other error passes unchanged."""
    try:
        yield
    except exc.TimeoutError as error:
        raise Unavailable("The catalog has no free connection") from error
    except exc.DBAPIError as error:
        if not (_is_outage(error) or _is_corruption(error.orig)):
            raise
        raise as_unavailable(error.orig) from error


def as_unavailable(driver_error: BaseException | None) -> Unavailable:
    """Return the kind of `Unavailable` that describes a driver's error best."""
    cause = str(driver_error).partition("\n")[0]
    if _is_corruption(driver_error):
        remedy = CORRUPTION_REMEDY
        if not isinstance(driver_error, sqlite3.Error):
            remedy = f"Point catalog.url at an empty database. {remedy}"
        return CatalogCorrupt(f"The catalog is corrupt: {cause}. {remedy}")
    if is_read_only(driver_error):
        return Unavailable(f"The catalog is read-only: {cause}")
    message = f"The catalog is not available: {cause}"
    if _is_disk_full(driver_error):
        return OutOfSpace(message)
    return Unavailable(message)


def is_lost_race(error: exc.DBAPIError) -> bool:
    """Tell whether a transaction failed because of a concurrent one, and so may be tried again."""
    is_deadlock = _sqlstate(error.orig) == _DEADLOCK_IN_POSTGRESQL
    return is_deadlock or isinstance(error, exc.IntegrityError)


def is_read_only(driver_error: BaseException | None) -> bool:
    """Tell whether a write failed because the connection may only read."""
    return (
        sqlite_result_code(driver_error) == sqlite3.SQLITE_READONLY
        or _sqlstate(driver_error) == _READ_ONLY_IN_POSTGRESQL
    )


def sqlite_result_code(driver_error: BaseException | None) -> int:
    """Return SQLite's primary result code, which is the extended code's low byte, or else 0."""
    extended_code: int = getattr(driver_error, "sqlite_errorcode", 0)
    return extended_code & 0xFF


def _is_corruption(driver_error: BaseException | None) -> bool:
    return (
        sqlite_result_code(driver_error) in _CORRUPT_IN_SQLITE
        or _sqlstate(driver_error) in _CORRUPT_IN_POSTGRESQL
    )


def _is_outage(error: exc.DBAPIError) -> bool:
    """Tell whether the fault lies with the database, so that the statement may work later."""
    return (
        isinstance(error, exc.OperationalError)
        or type(error) is exc.DatabaseError
        or error.connection_invalidated
        or is_read_only(error.orig)
        or _sqlstate(error.orig) in _MISCONFIGURED_IN_POSTGRESQL
    )


def _is_disk_full(driver_error: BaseException | None) -> bool:
    return (
        sqlite_result_code(driver_error) == sqlite3.SQLITE_FULL
        or _sqlstate(driver_error) == _DISK_FULL_IN_POSTGRESQL
        or "No space" in str(driver_error)
    )


def _sqlstate(driver_error: BaseException | None) -> str | None:
    return getattr(driver_error, "sqlstate", None)
