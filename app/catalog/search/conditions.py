"""Compile search keys to SQL. What SQL cannot settle is left for `app.dicom.matching`.

A key has one or more options, any of which makes a match. An option has one or more tests, all of
which have to hold. `app.dicom.query_keys` has these types.
"""

import re
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import astuple, dataclass, field
from typing import Any, NamedTuple, TypeAlias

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
from app.catalog.tables import TABLE_AT, WORDS_SUFFIX, instance, series, study, term
from app.dicom import attributes, normal_forms, query_keys, tags, time_zones
from app.dicom.attributes import INDEXED_BY_PATH, IndexedAttribute, Level
from app.dicom.query_keys import Between, Empty, Equal, Key, Path, Test, ValueKey, Wildcard

Clause: TypeAlias = ColumnElement[bool]
Column: TypeAlias = ColumnElement[Any]

_MANY_OWNERS = 1000
_INTEGER_LIMIT = 2**31  # the range of VR IS
_LAST_BEFORE_SURROGATES = 0xD7FF
_EMPTY_OPTION = (Empty(),)

# Aliases, since the statement around them may be about one series or one term. They are made
# once, as that takes as long as a search.
_OTHER_SERIES = series.alias()
_OTHER_INSTANCE = instance.alias()
_OTHER_TERM = term.alias()
_ANY_SERIES_OF_STUDY = (
    exists(_OTHER_SERIES.c.id).where(_OTHER_SERIES.c.study_id == study.c.id).correlate(study)
)
_ANY_INSTANCE_OF_STUDY = _ANY_SERIES_OF_STUDY.where(
    _OTHER_INSTANCE.c.series_id == _OTHER_SERIES.c.id
)


class LevelClause(NamedTuple):
    """A clause, with the level of the table that it is about."""

    level: Level
    clause: Clause


@dataclass
class Conditions:
    """A query's keys as SQL clauses, with the keys that SQL cannot settle."""

    clauses: list[LevelClause] = field(default_factory=list)
    unsettled: list[Key] = field(default_factory=list)
    """The keys that still have to be matched against each record that the clauses let through."""
    starts_from_studies: bool = True
    """No key has an index below the study. Going through the studies in their order then beats
    reading every series and sorting, which is what SQLite would do."""
    view: Hidden = Hidden.NO

    def down_to(self, level: Level) -> list[Clause]:
        """Return the clauses for a statement that joins the tables from the study down to `level`.

        Keys on lower levels all have to be met by one series, or one instance.
        """
        level = max(level, Level.STUDY)
        clauses = [clause for clause_level, clause in self.clauses if clause_level <= level]
        clauses.append(TABLE_AT[level].c.hidden <= int(self.view))
        lowest_level = max((clause_level for clause_level, _ in self.clauses), default=level)
        if lowest_level > level:
            below: list[Clause] = []
            if level == Level.STUDY:
                below.append(series.c.study_id == study.c.id)
            if lowest_level == Level.INSTANCE:
                below.append(instance.c.series_id == series.c.id)
            below.append(TABLE_AT[lowest_level].c.hidden <= int(self.view))
            below += [clause for clause_level, clause in self.clauses if clause_level > level]
            clauses.append(exists().where(*below))
        return clauses


def compile_keys(connection: Connection, query: Query, is_for_count: bool = False) -> Conditions:
    """Compile a query's keys, for a first page or for a count. Studies on hold never match."""
    compiler = _KeyCompiler(connection, query.view, is_for_count)
    conditions = Conditions(view=query.view)
    if query.category:
        is_in_category = and_(
            instance.c.series_id.is_(None), instance.c.sop_class.in_(query.category.sop_classes)
        )
        conditions.clauses.append(LevelClause(Level.INSTANCE, is_in_category))
    else:
        conditions.clauses.append(LevelClause(Level.STUDY, ~study.c.held))
    for key in query.keys:
        level = attributes.level_of(key.tag)
        has_no_table = query.category is not None and level < Level.INSTANCE
        if query.time_zone is not None and time_zones.is_affected(key):
            # Each record has its own zone, so SQL can only narrow the search to the days around.
            conditions.unsettled.append(key)
            days_around = time_zones.days_around(key)
            clause = compiler.compile(days_around) if days_around and not has_no_table else None
            if clause is None:
                continue
        else:
            clause = None if has_no_table else compiler.compile(key)
        if clause is None:
            conditions.unsettled.append(key)
            continue
        conditions.clauses.append(LevelClause(level, clause))
        if level > Level.STUDY and _has_index(key):
            conditions.starts_from_studies = False
        # Terms do not say which item they came from, so several keys need a second look.
        if isinstance(key, query_keys.SequenceKey) and len(key.keys) > 1:
            conditions.unsettled.append(key)
    return conditions


def column_of(row: IndexedAttribute) -> Column:
    """Return the column of an indexed attribute that has one."""
    assert row.column
    return TABLE_AT[row.level].c[row.column]


def _has_index(key: Key) -> bool:
    """Tell whether a database index serves a key that has been compiled to a clause."""
    indexed = INDEXED_BY_PATH.get((key.tag,))
    if indexed is None or indexed.column is None or indexed.has_terms:
        return True  # it is searched by its terms, which have one
    column = TABLE_AT[indexed.level].c[indexed.column]
    return bool(column.index or column.unique)


class _KeyCompiler:
    """Compiles one key at a time to a clause, for the database of a connection."""

    def __init__(self, connection: Connection, view: Hidden, is_for_count: bool) -> None:
        self._is_for_count = is_for_count
        self._connection = connection
        self._view = view
        self._is_sqlite = connection.dialect.name == "sqlite"

    def compile(self, key: Key, sequence_path: Path = ()) -> Clause | None:
        """Return a clause that every match meets, or None if the key is not indexed."""
        path = (*sequence_path, key.tag)
        if isinstance(key, query_keys.SequenceKey):
            compiled = [self.compile(item_key, path) for item_key in key.keys]
            clauses = [clause for clause in compiled if clause is not None]
            return and_(*clauses) if clauses else None
        indexed = INDEXED_BY_PATH.get(path)
        if indexed is None or isinstance(key, query_keys.UntypedKey):
            return None
        if isinstance(key, query_keys.DateTimeRangeKey):
            time_column = column_of(INDEXED_BY_PATH[(key.time_tag,)])
            return self._match_date_and_time(column_of(indexed), time_column, key)
        if _EMPTY_OPTION in key.options and (sequence_path or indexed.gathers):
            return None
        if indexed.gathers:
            return self._match_gathered(INDEXED_BY_PATH[(tags.tag(indexed.gathers),)], key)
        if indexed.has_terms:
            return self._match_terms(indexed, key)
        return self._match_column(column_of(indexed), indexed, key)

    def _match_column(self, column: Column, indexed: IndexedAttribute, key: ValueKey) -> Clause:
        if indexed.vr in normal_forms.NUMERIC_VRS:
            return _match_any_option(column, key, _test_number)
        values = [option[0].value for option in key.options if isinstance(option[0], Equal)]
        if len(values) > 1 and len(values) == len(key.options):  # such as a list of UIDs
            return column.in_(values)
        return _match_any_option(column, key, self._test_text)

    def _match_gathered(self, source: IndexedAttribute, key: ValueKey) -> Clause:
        """Match a list such as ModalitiesInStudy by the series or instances it is gathered from."""
        if source.level == Level.SERIES:
            table, any_row = _OTHER_SERIES, _ANY_SERIES_OF_STUDY
        else:
            table, any_row = _OTHER_INSTANCE, _ANY_INSTANCE_OF_STUDY
        matches = self._match_column(table.c[source.column or ""], source, key)
        return any_row.where(matches, table.c.hidden <= int(self._view))

    def _match_terms(self, indexed: IndexedAttribute, key: ValueKey) -> Clause:
        """Match the studies or series that own fitting terms.

        The owners of all options are one list, as PostgreSQL reads the whole table for a choice of
        lists.
        """
        row_id = TABLE_AT[indexed.level].c.id
        alternatives: list[Clause] = []
        if _EMPTY_OPTION in key.options:
            alternatives.append(column_of(indexed) == "")
        options = [option for option in key.options if option != _EMPTY_OPTION]
        if not options:
            return or_(*alternatives)
        owners = union_all(*(self._select_owners(indexed, option) for option in options))
        # SQLite lists all the owners first. If they are many, the first page is found sooner by
        # going through the rows in order. PostgreSQL weighs this up by itself.
        may_stop_early = self._is_sqlite and not self._is_for_count
        if may_stop_early and self._connection.scalar(owners.offset(_MANY_OWNERS).limit(1)):
            for option in options:
                alternatives.append(and_(*self._owns_terms(indexed, row_id, option)))
        else:
            alternatives.append(row_id.in_(owners))
        return or_(*alternatives)

    def _select_owners(self, indexed: IndexedAttribute, tests: Sequence[Test]) -> Select[Any]:
        """Select the IDs of the rows that own a term for each of the tests.

        They are looked up by the longest test, which is likely to be the rarest.
        """
        longest, *others = sorted(tests, key=_length_of_value, reverse=True)
        owner_id = term.c.owner_id
        return select(owner_id).where(
            self._test_term(term, indexed, longest), *self._owns_terms(indexed, owner_id, others)
        )

    def _owns_terms(
        self, indexed: IndexedAttribute, owner_id: Column, tests: Sequence[Test]
    ) -> Iterator[Clause]:
        """Yield, for each test, the clause that a row owns a term which passes it."""
        for test in tests:
            is_owned = _OTHER_TERM.c.owner_id == owner_id
            passes = self._test_term(_OTHER_TERM, indexed, test)
            yield exists().where(is_owned, passes).correlate_except(_OTHER_TERM)

    def _test_term(self, terms: FromClause, indexed: IndexedAttribute, test: Test) -> Clause:
        is_on_words = isinstance(test, Wildcard) and test.on_words
        field_name = indexed.name + WORDS_SUFFIX if is_on_words else indexed.name
        return and_(terms.c.field == field_name, self._test_text(terms.c.value, test))

    def _match_date_and_time(
        self, date: Column, time: Column, key: query_keys.DateTimeRangeKey
    ) -> Clause:
        """Match a date range and a time range as one span: a time bounds only its own day."""
        clauses = [self._test_text(date, key.dates)]
        if key.dates.low and key.times.low:
            clauses.append(or_(date > key.dates.low, time >= key.times.low))
        if key.dates.high and key.times.high:
            is_early_enough = self._test_text(time, Between(None, key.times.high))
            clauses.append(or_(date < key.dates.high, is_early_enough))
        return and_(*clauses)

    def _test_text(self, column: Column, test: Test) -> Clause:
        match test:
            case Empty():
                return column == ""
            case Equal(value):
                return column == value
            case Between(low, high):
                from_low = column >= low if low else column > ""
                return and_(from_low, column <= high) if high else from_low
            case Wildcard(pattern):
                return and_(*_prefix_bounds(column, pattern), self._test_wildcard(column, pattern))

    def _test_wildcard(self, column: Column, pattern: str) -> Clause:
        """Match a pattern in which only `*` and `?` are special."""
        if self._is_sqlite:  # whose LIKE ignores case, and in ASCII only
            return column.bool_op("GLOB")(pattern.replace("[", "[[]"))
        escaped = re.sub(r"[\\%_]", r"\\\g<0>", pattern)
        return column.like(escaped.replace("*", "%").replace("?", "_"), escape="\\")


def _match_any_option(
    column: Column, key: ValueKey, compile_test: Callable[[Column, Test], Clause]
) -> Clause:
    alternatives = []
    for option in key.options:
        alternatives.append(and_(*(compile_test(column, test) for test in option)))
    return or_(*alternatives)


def _test_number(column: Column, test: Test) -> Clause:
    """Compile a test of an integer column, which is for one value or for none."""
    if not isinstance(test, Equal):
        return column.is_(None)
    number = float(test.value)
    if number.is_integer() and abs(number) < _INTEGER_LIMIT:
        return column == int(number)
    return false()


def _length_of_value(test: Test) -> int:
    """Return the length of a test's first field: its value, its pattern or its lower bound."""
    return len(str(astuple(test)[0]))


def _prefix_bounds(column: Column, pattern: str) -> list[Clause]:
    """Return the range in which all the matches lie, so that an index can serve the pattern."""
    prefix = re.split(r"[*?]", pattern)[0]
    if not prefix:
        return []
    last_code_point = ord(prefix[-1])
    if last_code_point in (_LAST_BEFORE_SURROGATES, sys.maxunicode):  # no character follows these
        return []
    return [column >= prefix, column < prefix[:-1] + chr(last_code_point + 1)]
