"""Run the few statements that every request or every instance needs, each of which is built once.

On SQLite they go straight to the driver, as SQLAlchemy's execution and its result cost five times
what such a statement does. SQLAlchemy still writes the SQL and converts the values.
"""

import sqlite3
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple, TypeAlias

from sqlalchemy import Connection, Dialect, Insert, Select, Update, exc

Statement: TypeAlias = Select[*tuple[Any, ...]] | Insert | Update
Values: TypeAlias = Mapping[str, object]
Rows: TypeAlias = Sequence[Sequence[Any]]
_Converter: TypeAlias = Callable[[Any], Any]


class _Parameter(NamedTuple):
    name: str
    default: object
    """The value that the statement itself gives the parameter."""
    to_driver: _Converter


class _CompiledStatement(NamedTuple):
    sql: str
    parameters: list[_Parameter]
    column_converters: list[_Converter | None]
    """One for each column of the result; None where the driver's value needs no conversion."""


def run(connection: Connection, statement: Statement, *each: Values) -> Rows:
    """Run a statement once for each set of values, and return its rows.

    Several sets must have the same keys, and the statement must then return no rows.
    """
    if connection.dialect.name == "sqlite":
        rows: list[Sequence[Any]] = []
        for values in each:
            rows += run_on_sqlite(connection.connection, connection.dialect, statement, values)
        return rows
    result = connection.execute(statement, each)
    return result.all() if result.returns_rows else []


def run_on_sqlite(pooled: Any, dialect: Dialect, statement: Statement, values: Values) -> Rows:
    """Run a statement on the `sqlite3` connection inside a pooled one, and return its rows."""
    sql, parameters, converters = _compile(statement, dialect, tuple(values))
    arguments = [
        parameter.to_driver(values.get(parameter.name, parameter.default))
        for parameter in parameters
    ]
    try:
        rows = pooled.driver_connection.execute(sql, arguments).fetchall()
    except sqlite3.Error as error:
        raise exc.DBAPIError.instance(sql, None, error, sqlite3.Error) from error
    converted_rows = []
    for row in rows:
        cells = zip(converters, row, strict=True)
        converted_rows.append([convert(value) if convert else value for convert, value in cells])
    return converted_rows


@lru_cache(maxsize=256)
def _compile(statement: Statement, dialect: Dialect, keys: tuple[str, ...]) -> _CompiledStatement:
    """Compile a statement for values that have these keys."""
    compiled: Any = statement.compile(dialect=dialect, column_keys=list(keys))
    defaults = compiled.construct_params(dict.fromkeys(keys))  # which refuses if a value is missing
    parameters = []
    for name in compiled.positiontup:
        sql_type = compiled.binds[name].type.dialect_impl(dialect)
        to_driver = sql_type.bind_processor(dialect) or _unchanged
        parameters.append(_Parameter(name, defaults[name], to_driver))
    column_converters: list[_Converter | None] = [
        column.type.dialect_impl(dialect).result_processor(dialect, None)
        for column in statement.exported_columns
    ]
    return _CompiledStatement(str(compiled), parameters, column_converters)


def _unchanged(value: object) -> object:
    return value
