"""Compile search keys to SQL. What SQL cannot settle is left for `app.dicom.matching`."""

import re
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from sqlalchemy import ColumnElement, and_, exists, false, or_, select

from app.catalog.records import Query
from app.catalog.tables import TABLE_AT, WORDS, instance, series, study, term
from app.dicom import attributes, keys, normal, tags
from app.dicom.attributes import BY_PATH, Indexed, Level
from app.dicom.keys import Between, Empty, Equal, Key, Path, Test, ValueKey, Wildcard

Clause: TypeAlias = ColumnElement[bool]
Column: TypeAlias = ColumnElement[Any]


@dataclass
class Conditions:
    clauses: list[tuple[Level, Clause]] = field(default_factory=list)
    unsettled: list[Key] = field(default_factory=list)

    def down_to(self, level: Level) -> list[Clause]:
        """The clauses for a statement that joins the tables from the study down to `level`.

        Keys on lower levels all have to be met by one series, or one instance.
        """
        level = max(level, Level.STUDY)
        joined = [clause for owner, clause in self.clauses if owner <= level]
        lower = [(owner, clause) for owner, clause in self.clauses if owner > level]
        if lower:
            links = [series.c.study_id == study.c.id] if level == Level.STUDY else []
            if any(owner == Level.INSTANCE for owner, _ in lower):
                links.append(instance.c.series_id == series.c.id)
            joined.append(exists().where(*links, *(clause for _, clause in lower)))
        return joined


def compile_keys(query: Query, dialect: str) -> Conditions:
    compiler, conditions = _Compiler(dialect), Conditions()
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
        # Terms do not say which item they came from, so several keys need a second look.
        if clause is None or (isinstance(key, keys.SequenceKey) and len(key.keys) > 1):
            conditions.unsettled.append(key)
    return conditions


def column_of(row: Indexed) -> Column:
    assert row.column
    return TABLE_AT[row.level].c[row.column]


class _Compiler:
    def __init__(self, dialect: str) -> None:
        self.dialect = dialect

    def key(self, key: Key, outer: Path = ()) -> Clause | None:
        """A clause that every match meets; None if the key is not indexed."""
        path = (*outer, key.tag)
        if isinstance(key, keys.SequenceKey):
            inner = [self.key(each, path) for each in key.keys]
            indexed = [clause for clause in inner if clause is not None]
            return and_(*indexed) if indexed else None
        row = BY_PATH.get(path)
        if row is None or isinstance(key, keys.UntypedKey):
            return None
        if isinstance(key, keys.SpanKey):
            return self._span(column_of(row), column_of(BY_PATH[(key.time_tag,)]), key)
        wants_empty = (Empty(),) in key.options
        if wants_empty and (outer or row.gathers):
            return None
        if row.gathers:
            return self._gathered(BY_PATH[(tags.tag(row.gathers),)], key)
        if row.has_terms:
            return self._options(key, lambda test: self._has_term(row, test))
        return self._column(column_of(row), row, key)

    def _column(self, column: Column, row: Indexed, key: ValueKey) -> Clause:
        if row.vr in normal.NUMERIC_VRS:
            return self._options(key, lambda test: self._number(column, test))
        listed = [option[0].value for option in key.options if isinstance(option[0], Equal)]
        if len(listed) == len(key.options) > 1:
            return column.in_(listed)
        return self._options(key, lambda test: self._text(column, test))

    def _options(self, key: ValueKey, compile_test: Callable[[Test], Clause]) -> Clause:
        return or_(*(and_(*map(compile_test, option)) for option in key.options))

    def _gathered(self, source: Indexed, key: ValueKey) -> Clause:
        # Aliases, since the statement around this may be about one series of the study.
        sibling, member = series.alias(), instance.alias()
        links = [sibling.c.study_id == study.c.id]
        if source.level == Level.INSTANCE:
            links.append(member.c.series_id == sibling.c.id)
        column = (member if source.level == Level.INSTANCE else sibling).c[source.column or ""]
        return exists().where(*links, self._column(column, source, key)).correlate(study)

    def _has_term(self, row: Indexed, test: Test) -> Clause:
        if isinstance(test, Empty):
            return column_of(row) == ""
        name = row.name + WORDS if isinstance(test, Wildcard) and test.on_words else row.name
        owners = select(term.c.owner_id).where(term.c.field == name, self._text(term.c.value, test))
        return TABLE_AT[row.level].c.id.in_(owners)

    def _span(self, date: Column, time: Column, key: keys.SpanKey) -> Clause:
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
