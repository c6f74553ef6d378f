"""The tables that are plain lists of records, such as tokens, changes, QA items and orders.

Each record's fields are columns of its table, and are what the management API shows.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from datetime import UTC, datetime
from enum import StrEnum
from functools import cache
from typing import Any, Generic, TypeVar

from pydantic import ConfigDict
from sqlalchemy import ColumnElement, Delete, Table, Update, bindparam, func, select

from app.catalog import postgresql, prepared_statements
from app.catalog.database import Catalog, Connection
from app.catalog.journal import drafts, recorder
from app.catalog.tables import METADATA


@dataclass(frozen=True)
class Record:
    __pydantic_config__ = ConfigDict(use_attribute_docstrings=True)

    id: int
    at: datetime


R = TypeVar("R", bound=Record)


class Register(Generic[R]):
    """In the conditions, a keyword names a column that has to equal its value.

    A tuple stands for any of its values. Writes to a table of decisions are noted for the journal.
    """

    def __init__(self, name: str, record: type[R], ordered: bool = False) -> None:
        self.table: Table = METADATA.tables[name]
        self.record = record
        self._columns = [self.table.c[each.name] for each in fields(record)]
        self._enums = {
            index: field.type
            for index, field in enumerate(fields(record))
            if isinstance(field.type, type) and issubclass(field.type, StrEnum)
        }
        self._is_ordered = ordered
        self._is_journaled = name in recorder.DECIDED
        self._insert = self.table.insert()
        self._any = select(self.table.c.id).limit(1)
        self._by = cache(
            lambda name: select(*self._columns).where(self.table.c[name] == bindparam("value"))
        )

    def add(self, connection: Connection, **values: Any) -> R:
        self.take_turn(connection)
        adding = self._insert.returning(*self._columns)
        added = self._from_row(connection.execute(adding, {"at": now(), **values}).one())
        self._note(connection, [added.id])
        return added

    def extend(self, connection: Connection, rows: Sequence[dict[str, Any]]) -> None:
        if self._is_journaled:
            for row in rows:
                self.add(connection, **row)
        elif rows:
            self.take_turn(connection)
            prepared_statements.run(
                connection, self._insert, *({"at": now(), **row} for row in rows)
            )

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
        column, clauses = self.table.c.id, [*self._clauses(equal), *where]
        if after is not None:
            clauses.append(column < after if newest_first else column > after)
        if since:
            clauses.append(self.table.c.at >= since)
        found = (
            select(*self._columns)
            .where(*clauses)
            .order_by(column.desc() if newest_first else column)
        )
        return [self._from_row(row) for row in connection.execute(found.limit(limit))]

    def first(self, connection: Connection, **equal: Any) -> R | None:
        return next(iter(self.find(connection, limit=1, **equal)), None)

    def each_with(self, connection: Connection, column: str, value: str) -> list[R]:
        """Like `find`, and quick enough for every store."""
        rows = prepared_statements.run(connection, self._by(column), {"value": value})
        return sorted((self._from_row(row) for row in rows), key=lambda each: each.id)

    def one(self, catalog: Catalog, column: str, value: str) -> R | None:
        """Like `first`, and quick enough for every request."""
        return next(
            (self._from_row(row) for row in catalog.rows(self._by(column), value=value)), None
        )

    def has_any(self, catalog: Catalog) -> bool:
        return bool(catalog.rows(self._any))

    def count(self, connection: Connection, **equal: Any) -> int:
        return (
            connection.scalar(select(func.count(self.table.c.id)).where(*self._clauses(equal))) or 0
        )

    def count_after(self, connection: Connection, after: int) -> int:
        column = self.table.c.id
        return connection.scalar(select(func.count(column)).where(column > after)) or 0

    def column(self, connection: Connection, name: str, **equal: Any) -> Any:
        """A column that the record leaves out, or None if there is no such row."""
        return connection.scalar(select(self.table.c[name]).where(*self._clauses(equal)))

    def update(self, connection: Connection, values: dict[str, Any], **equal: Any) -> int:
        return self._write(connection, self.table.update().values(values), equal)

    def remove(self, connection: Connection, **equal: Any) -> int:
        return self._write(connection, self.table.delete(), equal)

    def _write(
        self, connection: Connection, statement: Update | Delete, equal: dict[str, Any]
    ) -> int:
        ids = connection.scalars(statement.where(*self._clauses(equal)).returning(self.table.c.id))
        self._note(connection, written := ids.all())
        return len(written)

    def _from_row(self, row: Sequence[Any]) -> R:
        values = list(row)
        for index, enum in self._enums.items():
            values[index] = enum(values[index])
        return self.record(*values)

    def _note(self, connection: Connection, ids: Sequence[int]) -> None:
        if ids and self._is_journaled:
            drafts.of(connection).rows[str(self.table.name)].update(ids)

    def _clauses(self, equal: dict[str, Any]) -> list[ColumnElement[bool]]:
        pairs = ((self.table.c[name], value) for name, value in equal.items())
        return [c.in_(value) if isinstance(value, tuple) else c == value for c, value in pairs]

    def take_turn(self, connection: Connection) -> None:
        """Make IDs appear in order, so that a reader who has seen one has seen all before it."""
        if self._is_ordered:
            postgresql.take_turns(connection, [self.table.name])


def now() -> datetime:
    return datetime.now(UTC)
