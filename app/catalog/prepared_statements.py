"""Run the few statements that every request or every instance needs, each of which is built once.

On SQLite they go straight to the driver, as SQLAlchemy's execution and its result cost five times
what such a statement does. SQLAlchemy still writes the SQL and converts the values.
"""

import sqlite3
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple, TypeAlias

from sqlalchemy import Connection, Delete, Dialect, Insert, Select, Update, exc

Statement: TypeAlias = Select[*tuple[Any, ...]] | Insert | Update | Delete
Values: TypeAlias = Mapping[str, object]
Rows: TypeAlias = Sequence[Sequence[Any]]
_Converter: TypeAlias = Callable[[Any], Any]


class _Parameter(NamedTuple):
    name: str
    default: object
    """The value that the statement itself gives the parameter."""
    to_driver: _Converter | None


class _CompiledStatement(NamedTuple):
    sql: str
    parameters: list[_Parameter]
    column_converters: dict[int, _Converter]
    """By position, for the columns of the result in which the driver's value needs converting."""


def run(connection: Connection, statement: Statement, *each: Values) -> Rows:
    """Run a statement once for each set of values, and return its rows.

    Several sets must have the same keys, and the statement must then return no rows.
    """
    if connection.dialect.name != "sqlite":
        result = connection.execute(statement, each)
        return result.all() if result.returns_rows else []
    if not each:
        return []
    return run_on_sqlite(connection.connection, connection.dialect, statement, *each)


def run_on_sqlite(
    pooled: Any, dialect: Dialect, statement: Statement, values: Values, *more: Values
) -> Rows:
    """Run a statement on the `sqlite3` connection inside a pooled one, and return its rows."""
    sql, parameters, converters = _compile(statement, dialect, tuple(values))
    try:
        if more:
            all_arguments = _arguments_for_many(parameters, (values, *more))
            pooled.driver_connection.executemany(sql, all_arguments)
            return []
        arguments = [
            convert(values.get(name, default)) if convert else values.get(name, default)
            for name, default, convert in parameters
        ]
        rows: Rows = pooled.driver_connection.execute(sql, arguments).fetchall()
    except sqlite3.Error as error:
        raise exc.DBAPIError.instance(sql, None, error, sqlite3.Error) from error
    if not converters:
        return rows
    converted_rows = [list(row) for row in rows]
    for position, convert in converters.items():
        for row in converted_rows:
            row[position] = convert(row[position])
    return converted_rows


def _arguments_for_many(
    parameters: list[_Parameter], each: Sequence[Values]
) -> Iterable[Sequence[object]]:
    """Return the driver's arguments for each set of values. A value in all is converted once."""
    columns = []
    for name, default, convert in parameters:
        column = [values.get(name, default) for values in each]
        if convert and all(value is column[0] for value in column):
            column = [convert(column[0])] * len(column)
        elif convert:
            column = list(map(convert, column))
        columns.append(column)
    return zip(*columns, strict=True)


@lru_cache(maxsize=1024)
def _compile(statement: Statement, dialect: Dialect, keys: tuple[str, ...]) -> _CompiledStatement:
    """Compile a statement for values that have these keys."""
    compiled: Any = statement.compile(dialect=dialect, column_keys=list(keys))
    defaults = compiled.construct_params(dict.fromkeys(keys))  # which refuses if a value is missing
    parameters = []
    for name in compiled.positiontup:
        sql_type = compiled.binds[name].type.dialect_impl(dialect)
        parameters.append(_Parameter(name, defaults[name], sql_type.bind_processor(dialect)))
    column_converters: dict[int, _Converter] = {}
    for position, column in enumerate(statement.exported_columns):
        if convert := column.type.dialect_impl(dialect).result_processor(dialect, None):
            column_converters[position] = convert
    return _CompiledStatement(str(compiled), parameters, column_converters)
