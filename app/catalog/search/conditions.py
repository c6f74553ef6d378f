"""Compile search keys to SQL. What SQL cannot settle is left for `app.dicom.matching`."""

import re
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import astuple, dataclass, field
from typing import Any, TypeAlias

from sqlalchemy import (
    ColumnElement,
    FromClause,
    Select,
    and_,
    exists,
    false,
    or_,
    select,
    union_all,
)

from app.catalog.database import Connection
from app.catalog.records import Hidden, Query
from app.catalog.tables import TABLE_AT, WORDS, instance, series, study, term
from app.dicom import attributes, normal_forms, query_keys, tags
from app.dicom.attributes import BY_PATH, Indexed, Level
from app.dicom.query_keys import Between, Empty, Equal, Key, Path, Test, ValueKey, Wildcard

Clause: TypeAlias = ColumnElement[bool]
Column: TypeAlias = ColumnElement[Any]

_MANY = 1000

# Aliases, since the statement around them may be about one series or one term. They are made
# once, as that takes as long as a search.
_SIBLING, _MEMBER, _OWN_TERM = series.alias(), instance.alias(), term.alias()
_ANY_SIBLING = exists(_SIBLING.c.id).where(_SIBLING.c.study_id == study.c.id).correlate(study)
_BELOW_THE_STUDY = {
    Level.SERIES: (_SIBLING, _ANY_SIBLING),
    Level.INSTANCE: (_MEMBER, _ANY_SIBLING.where(_MEMBER.c.series_id == _SIBLING.c.id)),
}


@dataclass
class Conditions:
    clauses: list[tuple[Level, Clause]] = field(default_factory=list)
    unsettled: list[Key] = field(default_factory=list)
    starts_from_studies: bool = True
    """No key has an index below the study. Going through the studies in their order then beats
    reading every series and sorting, which is what SQLite would do."""

    view: Hidden = Hidden.NO

    def down_to(self, level: Level) -> list[Clause]:
        """The clauses for a statement that joins the tables from the study down to `level`.

        Keys on lower levels all have to be met by one series, or one instance.
        """
        level = max(level, Level.STUDY)
        joined = [clause for owner, clause in self.clauses if owner <= level]
        lower = [(owner, clause) for owner, clause in self.clauses if owner > level]
        joined.append(TABLE_AT[level].c.hidden <= int(self.view))
        if lower:
            links = [series.c.study_id == study.c.id] if level == Level.STUDY else []
            lowest = max(owner for owner, _ in lower)
            if lowest == Level.INSTANCE:
                links.append(instance.c.series_id == series.c.id)
            links.append(TABLE_AT[lowest].c.hidden <= int(self.view))
            joined.append(exists().where(*links, *(clause for _, clause in lower)))
        return joined


def compile_keys(connection: Connection, query: Query) -> Conditions:
    compiler, conditions = _Compiler(connection, query.view), Conditions(view=query.view)
    if query.category:
        is_member = instance.c.sop_class.in_(query.category.sop_classes)
        conditions.clauses.append((Level.INSTANCE, and_(instance.c.series_id.is_(None), is_member)))
    else:
        conditions.clauses.append((Level.STUDY, ~study.c.held))
    for key in query.keys:
        level = attributes.level_of(key.tag)
        clause = None if query.category and level < Level.INSTANCE else compiler.key(key)
        if clause is not None:
            conditions.clauses.append((level, clause))
            if level > Level.STUDY and _has_index(key):
                conditions.starts_from_studies = False
        # Terms do not say which item they came from, so several keys need a second look.
        if clause is None or (isinstance(key, query_keys.SequenceKey) and len(key.keys) > 1):
            conditions.unsettled.append(key)
    return conditions


def column_of(row: Indexed) -> Column:
    assert row.column
    return TABLE_AT[row.level].c[row.column]


def _has_index(key: Key) -> bool:
    row = BY_PATH.get((key.tag,))
    if row is None or row.column is None:
        return True  # its terms have
    column = TABLE_AT[row.level].c[row.column]
    return bool(column.index or column.unique)


class _Compiler:
    def __init__(self, connection: Connection, view: Hidden) -> None:
        self.connection = connection
        self.view = view
        self.dialect = connection.dialect.name

    def key(self, key: Key, outer: Path = ()) -> Clause | None:
        """A clause that every match meets; None if the key is not indexed."""
        path = (*outer, key.tag)
        if isinstance(key, query_keys.SequenceKey):
            inner = [self.key(each, path) for each in key.keys]
            indexed = [clause for clause in inner if clause is not None]
            return and_(*indexed) if indexed else None
        row = BY_PATH.get(path)
        if row is None or isinstance(key, query_keys.UntypedKey):
            return None
        if isinstance(key, query_keys.SpanKey):
            return self._span(column_of(row), column_of(BY_PATH[(key.time_tag,)]), key)
        wants_empty = (Empty(),) in key.options
        if wants_empty and (outer or row.gathers):
            return None
        if row.gathers:
            return self._gathered(BY_PATH[(tags.tag(row.gathers),)], key)
        if row.has_terms:
            return self._terms(row, key)
        return self._column(column_of(row), row, key)

    def _column(self, column: Column, row: Indexed, key: ValueKey) -> Clause:
        if row.vr in normal_forms.NUMERIC_VRS:
            return self._options(key, lambda test: self._number(column, test))
        listed = [option[0].value for option in key.options if isinstance(option[0], Equal)]
        if len(listed) == len(key.options) > 1:
            return column.in_(listed)
        return self._options(key, lambda test: self._text(column, test))

    def _options(self, key: ValueKey, compile_test: Callable[[Test], Clause]) -> Clause:
        return or_(*(and_(*map(compile_test, option)) for option in key.options))

    def _gathered(self, source: Indexed, key: ValueKey) -> Clause:
        table, any_row = _BELOW_THE_STUDY[source.level]
        matches = self._column(table.c[source.column or ""], source, key)
        return any_row.where(matches, table.c.hidden <= int(self.view))

    def _terms(self, row: Indexed, key: ValueKey) -> Clause:
        """One list of owners, as PostgreSQL reads the whole table for a choice of lists."""
        row_id = TABLE_AT[row.level].c.id
        empty = [column_of(row) == ""] if (Empty(),) in key.options else []
        options = [each for each in key.options if each != (Empty(),)]
        if not options:
            return or_(*empty)
        owners = union_all(*(self._owners(row, each) for each in options))
        # SQLite lists all the owners first. If they are many, the first page is found sooner by
        # going through the rows in order. PostgreSQL weighs this up by itself.
        if self.dialect == "sqlite" and self.connection.scalar(owners.offset(_MANY).limit(1)):
            return or_(*empty, *(and_(*self._owns(row, row_id, each)) for each in options))
        return or_(*empty, row_id.in_(owners))

    def _owners(self, row: Indexed, tests: Sequence[Test]) -> Select[Any]:
        """Looked up by the longest of the tests, which is likely to be the rarest."""
        first, *others = sorted(tests, key=lambda test: -len(str(astuple(test)[0])))
        owner = term.c.owner_id
        return select(owner).where(self._is_term(term, row, first), *self._owns(row, owner, others))

    def _owns(self, row: Indexed, owner: Column, tests: Sequence[Test]) -> Iterator[Clause]:
        for test in tests:
            is_it = _OWN_TERM.c.owner_id == owner, self._is_term(_OWN_TERM, row, test)
            yield exists().where(*is_it).correlate_except(_OWN_TERM)

    def _is_term(self, terms: FromClause, row: Indexed, test: Test) -> Clause:
        name = row.name + WORDS if isinstance(test, Wildcard) and test.on_words else row.name
        return and_(terms.c.field == name, self._text(terms.c.value, test))

    def _span(self, date: Column, time: Column, key: query_keys.SpanKey) -> Clause:
        clauses = [self._text(date, key.dates)]
        if key.dates.low and key.times.low:
            clauses.append(or_(date > key.dates.low, time >= key.times.low))
        if key.dates.high and key.times.high:
            in_time = self._text(time, Between(None, key.times.high))
            clauses.append(or_(date < key.dates.high, in_time))
        return and_(*clauses)

    def _number(self, column: Column, test: Test) -> Clause:
        if not isinstance(test, Equal):
            return column.is_(None)
        number = float(test.value)
        return column == int(number) if number.is_integer() and abs(number) < 2**31 else false()

    def _text(self, column: Column, test: Test) -> Clause:
        match test:
            case Empty():
                return column == ""
            case Equal(value):
                return column == value
            case Between(low, high):
                after = column >= low if low else column > ""
                return and_(after, column <= high) if high else after
            case Wildcard(pattern):
                return and_(*_prefix_bounds(column, pattern), self._like(column, pattern))

    def _like(self, column: Column, pattern: str) -> Clause:
        if self.dialect == "sqlite":  # whose LIKE ignores case, and in ASCII only
            return column.bool_op("GLOB")(pattern.replace("[", "[[]"))
        literal = re.sub(r"[\\%_]", r"\\\g<0>", pattern)
        return column.like(literal.replace("*", "%").replace("?", "_"), escape="\\")


def _prefix_bounds(column: Column, pattern: str) -> list[Clause]:
    """The range in which all the matches lie, so that an index can serve the pattern."""
    prefix = re.split(r"[*?]", pattern)[0]
    if not prefix or ord(prefix[-1]) in (0xD7FF, sys.maxunicode):
        return []
    return [column >= prefix, column < prefix[:-1] + chr(ord(prefix[-1]) + 1)]
