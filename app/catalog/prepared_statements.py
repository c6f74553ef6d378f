"""Run the few statements that every request or every instance needs, each of which is built once.

On SQLite they go straight to the driver, as SQLAlchemy's execution and its result cost five times
what such a statement does. SQLAlchemy still writes the SQL and converts the values.
"""

import sqlite3
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import Any, TypeAlias

from sqlalchemy import Connection, Dialect, Insert, Select, Update, exc

Statement: TypeAlias = Select[*tuple[Any, ...]] | Insert | Update
Values: TypeAlias = Mapping[str, object]
Rows: TypeAlias = Sequence[Sequence[Any]]


def run(connection: Connection, statement: Statement, *each: Values) -> Rows:
    """Once for each of the values. Several must have the same keys, and ask for no rows."""
    if connection.dialect.name == "sqlite":
        pooled, dialect = connection.connection, connection.dialect
        return [row for values in each for row in on_sqlite(pooled, dialect, statement, values)]
    result = connection.execute(statement, each)
    return result.all() if result.returns_rows else []


def on_sqlite(pooled: Any, dialect: Dialect, statement: Statement, values: Values) -> Rows:
    text, parameters, readers = _compiled(statement, dialect, tuple(values))
    given = [write(values.get(name, own)) for name, own, write in parameters]
    try:
        found = pooled.driver_connection.execute(text, given).fetchall()
    except sqlite3.Error as error:
        raise exc.DBAPIError.instance(text, None, error, sqlite3.Error) from error
    return [[read(v) if read else v for read, v in zip(readers, row, strict=True)] for row in found]


@lru_cache(maxsize=256)
def _compiled(
    statement: Statement, dialect: Dialect, keys: tuple[str, ...]
) -> tuple[str, list[tuple[str, object, Callable[[Any], Any]]], list[Any]]:
    """Its text; each parameter's name, own value and converter; and each column's converter."""
    compiled: Any = statement.compile(dialect=dialect, column_keys=list(keys))
    own = compiled.construct_params(dict.fromkeys(keys))  # which refuses if a value is missing
    kinds = {name: compiled.binds[name].type.dialect_impl(dialect) for name in own}
    parameters = [
        (name, own[name], kinds[name].bind_processor(dialect) or _as_it_is)
        for name in compiled.positiontup
    ]
    columns = (each.type.dialect_impl(dialect) for each in statement.exported_columns)
    return str(compiled), parameters, [kind.result_processor(dialect, None) for kind in columns]


def _as_it_is(value: object) -> object:
    return value
