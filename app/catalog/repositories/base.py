"""Read and write a table that is a plain list of records, such as tokens, QA items or orders.

Each record's fields are columns of its table, and are what the management API shows.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from datetime import UTC, datetime
from enum import StrEnum
from functools import cache
from typing import Any, Generic, NamedTuple, TypeAlias, TypeVar

from pydantic import ConfigDict
from sqlalchemy import ColumnElement, Delete, Select, Table, Update, bindparam, func, select

from app.catalog import postgresql, prepared_statements
from app.catalog.database import Catalog, Connection
from app.catalog.journal import drafts, recorder
from app.catalog.tables import METADATA


@dataclass(frozen=True)
class Record:
    """The fields that every record has: its ID, and when it was added."""

    __pydantic_config__ = ConfigDict(use_attribute_docstrings=True)

    id: int
    at: datetime


R = TypeVar("R", bound=Record)

_MAX_BOUND_CHOICES = 8

_Shape: TypeAlias = tuple[tuple[str, tuple[str, ...]], ...]
"""Each column of a condition, with the parameters that it may equal; with none, it is null."""


class _BoundCondition(NamedTuple):
    """A condition on some columns, split so that its statement has to be built only once."""

    shape: _Shape
    values: dict[str, object]


class Repository(Generic[R]):
    """Reads and writes the rows of one table as records.

    In `**equal`, each keyword names a column that has to equal its value, or any value of a tuple.
    Writes to a table of decisions are noted for the journal. If `ordered`, rows become visible in
    the order of their IDs.
    """

    def __init__(self, name: str, record: type[R], ordered: bool = False) -> None:
        self.table: Table = METADATA.tables[name]
        self.record = record
        self._columns = [self.table.c[field.name] for field in fields(record)]
        self._enum_by_position = {
            position: field.type
            for position, field in enumerate(fields(record))
            if isinstance(field.type, type) and issubclass(field.type, StrEnum)
        }
        self._is_ordered = ordered
        self._is_journaled = name in recorder.JOURNALED_TABLES
        self._insert = self.table.insert()
        self._insert_returning = self._insert.returning(*self._columns)
        self._select_any = select(self.table.c.id).limit(1)
        self._select_by = cache(self._build_select_by)
        self._select_equal = cache(self._build_select_equal)
        self._update_equal = cache(self._build_update_equal)

    def add(self, connection: Connection, **values: Any) -> R:
        """Insert a row with these column values, and return its record."""
        self.lock_id_order(connection)
        (row,) = prepared_statements.run(connection, self._insert_returning, {"at": now()} | values)
        record = self._to_record(row)
        self._note_for_journal(connection, [record.id])
        return record

    def extend(self, connection: Connection, rows: Sequence[dict[str, Any]]) -> None:
        """Insert several rows, which must have the same columns."""
        if self._is_journaled:  # the journal needs the ID of each
            for row in rows:
                self.add(connection, **row)
        elif rows:
            self.lock_id_order(connection)
            added_at = now()
            timed_rows = [{"at": added_at, **row} for row in rows]
            prepared_statements.run(connection, self._insert, *timed_rows)

    def add_all(self, connection: Connection, rows: Sequence[dict[str, Any]]) -> list[int]:
        """Insert rows as `extend` does, into an ordered table, and return their IDs."""
        assert self._is_ordered, "only its lock keeps other writers' rows from among these"
        self.lock_id_order(connection)
        row_id = self.table.c.id
        last_id = connection.scalar(select(func.max(row_id))) or 0
        self.extend(connection, rows)
        return list(connection.scalars(select(row_id).where(row_id > last_id).order_by(row_id)))

    def find(
        self,
        connection: Connection,
        after: int | None = None,
        limit: int | None = None,
        newest_first: bool = False,
        since: datetime | None = None,
        where: Sequence[ColumnElement[bool]] = (),
        **equal: Any,
    ) -> list[R]:
        """Return the matching records, in the order of their IDs.

        `after` is the last ID of the page before, so with `newest_first` the IDs are below it.
        """
        is_plain = after is None and limit is None and not (newest_first or since or where)
        if is_plain and (bound := _bind(equal)):
            rows = prepared_statements.run(
                connection, self._select_equal(bound.shape), bound.values
            )
            return [self._to_record(row) for row in rows]
        row_id = self.table.c.id
        clauses = [*self._equality_clauses(equal), *where]
        if after is not None:
            clauses.append(row_id < after if newest_first else row_id > after)
        if since:
            clauses.append(self.table.c.at >= since)
        order = row_id.desc() if newest_first else row_id
        statement = select(*self._columns).where(*clauses).order_by(order).limit(limit)
        return [self._to_record(row) for row in connection.execute(statement)]

    def first(self, connection: Connection, **equal: Any) -> R | None:
        """Return the first record that `find` would, or None."""
        records = self.find(connection, limit=1, **equal)
        return records[0] if records else None

    def find_by(self, connection: Connection, column: str, value: str) -> list[R]:
        """Return the records with a value in a column, by ID.

        It uses a prepared statement, so it is quick enough to run for every incoming instance.
        """
        rows = prepared_statements.run(connection, self._select_by(column), {"value": value})
        return sorted((self._to_record(row) for row in rows), key=lambda record: record.id)

    def one(self, catalog: Catalog, column: str, value: str) -> R | None:
        """Return a record with a value in a column, or None, quickly enough for every request."""
        rows = catalog.rows(self._select_by(column), value=value)
        return self._to_record(rows[0]) if rows else None

    def has_any(self, catalog: Catalog) -> bool:
        """Tell whether the table has any row."""
        return bool(catalog.rows(self._select_any))

    def count(self, connection: Connection, **equal: Any) -> int:
        """Count the matching rows."""
        statement = select(func.count(self.table.c.id)).where(*self._equality_clauses(equal))
        return connection.scalar(statement) or 0

    def count_after(self, connection: Connection, after: int) -> int:
        """Count the rows whose IDs are higher than `after`."""
        row_id = self.table.c.id
        return connection.scalar(select(func.count(row_id)).where(row_id > after)) or 0

    def column(self, connection: Connection, name: str, **equal: Any) -> Any:
        """Return a row's value in a column that the record leaves out, or None with no such row."""
        return connection.scalar(select(self.table.c[name]).where(*self._equality_clauses(equal)))

    def columns(self, connection: Connection, name: str, **equal: Any) -> list[Any]:
        """Return each matching row's value in a column, in the order of their IDs."""
        statement = select(self.table.c[name]).where(*self._equality_clauses(equal))
        return list(connection.scalars(statement.order_by(self.table.c.id)))

    def update(self, connection: Connection, values: dict[str, Any], **equal: Any) -> int:
        """Set these column values in the matching rows, and return how many rows there were."""
        bound = _bind(equal)
        if bound is None:
            return self._change_rows(connection, self.table.update().values(values), equal)
        statement = self._update_equal(bound.shape)
        rows = prepared_statements.run(connection, statement, values | bound.values)
        self._note_for_journal(connection, [row_id for (row_id,) in rows])
        return len(rows)

    def remove(self, connection: Connection, **equal: Any) -> int:
        """Delete the matching rows, and return how many there were."""
        return self._change_rows(connection, self.table.delete(), equal)

    def lock_id_order(self, connection: Connection) -> None:
        """Make IDs appear in order, so that a reader who has seen one has seen all before it.

        This locks an ordered table against other writers until the transaction ends.
        """
        if self._is_ordered:
            postgresql.lock_for_transaction(connection, [self.table.name])

    def _build_select_by(self, column: str) -> Select[*tuple[Any, ...]]:
        return select(*self._columns).where(self.table.c[column] == bindparam("value"))

    def _build_select_equal(self, shape: _Shape) -> Select[*tuple[Any, ...]]:
        return select(*self._columns).where(*self._bound_clauses(shape)).order_by(self.table.c.id)

    def _build_update_equal(self, shape: _Shape) -> Update:
        return self.table.update().where(*self._bound_clauses(shape)).returning(self.table.c.id)

    def _bound_clauses(self, shape: _Shape) -> list[ColumnElement[bool]]:
        clauses: list[ColumnElement[bool]] = []
        for name, parameters in shape:
            column = self.table.c[name]
            choices = [bindparam(parameter, type_=column.type) for parameter in parameters]
            clauses.append(column.in_(choices) if choices else column.is_(None))
        return clauses

    def _change_rows(
        self, connection: Connection, statement: Update | Delete, equal: dict[str, Any]
    ) -> int:
        matching = statement.where(*self._equality_clauses(equal))
        changed_ids = connection.scalars(matching.returning(self.table.c.id)).all()
        self._note_for_journal(connection, changed_ids)
        return len(changed_ids)

    def _to_record(self, row: Sequence[Any]) -> R:
        values = list(row)
        for position, enum in self._enum_by_position.items():
            values[position] = enum(values[position])
        return self.record(*values)

    def _note_for_journal(self, connection: Connection, ids: Sequence[int]) -> None:
        if ids and self._is_journaled:
            drafts.current_draft(connection).rows[str(self.table.name)].update(ids)

    def _equality_clauses(self, equal: dict[str, Any]) -> list[ColumnElement[bool]]:
        clauses: list[ColumnElement[bool]] = []
        for name, value in equal.items():
            column = self.table.c[name]
            clauses.append(column.in_(value) if isinstance(value, tuple) else column == value)
        return clauses


def _bind(equal: dict[str, Any]) -> _BoundCondition | None:
    """Split a condition for a prepared statement. None if it has an empty or a long tuple."""
    shape = []
    values: dict[str, object] = {}
    for name, value in equal.items():
        choices = value if isinstance(value, tuple) else (value,)
        if not 0 < len(choices) <= _MAX_BOUND_CHOICES:
            return None
        parameters = {
            f"{name}_equals_{number}": choice
            for number, choice in enumerate(choices)
            if value is not None
        }
        shape.append((name, tuple(parameters)))
        values |= parameters
    return _BoundCondition(tuple(shape), values)


def now() -> datetime:
    """Return the present time in UTC."""
    return datetime.now(UTC)
