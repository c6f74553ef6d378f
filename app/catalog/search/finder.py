"""Find the rows that match a query, in a total order.

SQL settles the keys that are indexed. For any others, a scan reads the records that SQL lets
through and matches them one by one.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any, NamedTuple

from sqlalchemy import ColumnElement, FromClause, Select, case, exists, func, select

from app.catalog.database import Connection
from app.catalog.records import Query, SortOrder
from app.catalog.search import institutions, results
from app.catalog.search.conditions import Conditions, column_of, compile_keys
from app.catalog.search.results import Hit
from app.catalog.tables import TABLE_AT, instance, series, study
from app.dicom import attributes, matching, tags
from app.dicom.attributes import Level
from app.errors import BadRequest

_RECORDS_PER_SCAN_BATCH = 50
_MAX_RECORDS_SCANNED_TO_COUNT = 200
_COST_OF_A_LOOKUP = 10
"""So many times fewer matches are counted where each needs a look-up in another table."""
_CANDIDATES_PER_FETCH = 1000
_MAX_HITS_FOR_PATIENT_IDS = 2000
_PATIENT_COUNT_TAGS = {tags.tag(keyword) for keyword in attributes.PATIENT_COUNTS}


@dataclass(frozen=True)
class Hits:
    """The matches of a search."""

    hits: list[Hit]
    cut_short: bool = False
    """The scan reached its bound, so there may be matches that it did not see."""


class MatchCount(NamedTuple):
    matches: int
    cut_short: bool
    """The scan or the count reached its bound, so there may be more."""


class Page(NamedTuple):
    """Some of the matches of a search, and how many come after them."""

    hits: list[Hit]
    remaining: MatchCount
    cut_short: bool
    """The scan reached its bound, so there may be matches that it did not see."""


class _Scan(NamedTuple):
    hits: list[Hit]
    is_whole: bool
    """Every record was read."""
    cut_short: bool
    """It reached its bound before it had enough hits."""


def find(connection: Connection, query: Query, offset: int, limit: int | None, bound: int) -> Hits:
    """Return a page of matches. At most `bound` records are read for keys that are not indexed."""
    page = find_page(connection, query, offset, limit, bound, most_counted=0)
    return Hits(page.hits, page.cut_short)


def find_page(
    connection: Connection,
    query: Query,
    offset: int,
    limit: int | None,
    bound: int,
    most_counted: int,
) -> Page:
    """Return a page of matches, and count up to `most_counted` of those that come after it.

    One of those is always looked for. Past that one, a scan reads only a few more records.
    """
    conditions = compile_keys(connection, query)
    end = None if limit is None else offset + limit
    if conditions.unsettled:
        extra_records = min(most_counted, _MAX_RECORDS_SCANNED_TO_COUNT)
        max_hits = None if end is None else end + 1
        scan = _scan(connection, query, conditions, max_hits, bound, extra_records)
        after_page = 0 if end is None else len(scan.hits[end:])
        return Page(
            scan.hits[offset:end], MatchCount(after_page, not scan.is_whole), scan.cut_short
        )
    ordered_ids = _select_ids(query, conditions).order_by(*_sort_order(query, query.level))
    limit_plus_one = None if limit is None else limit + 1
    found = connection.scalars(ordered_ids.offset(offset).limit(limit_plus_one)).all()
    hits = [Hit(row_id) for row_id in found[:limit]]
    remaining = MatchCount(len(found) - len(hits), cut_short=len(found) > len(hits))
    if remaining.cut_short and most_counted:
        if not _is_quick_to_count(query):
            most_counted = max(most_counted // _COST_OF_A_LOOKUP, 1)
        counted = _count_rows(connection, query, end, most_counted + 1)
        remaining = MatchCount(max(min(counted, most_counted), 1), counted > most_counted)
    return Page(hits, remaining, cut_short=False)


def count(connection: Connection, query: Query, bound: int) -> MatchCount:
    """Count the matches. At most `bound` records are read for keys that are not indexed."""
    conditions = compile_keys(connection, query)
    if conditions.unsettled:
        scanned = _scan(connection, query, conditions, max_hits=None, max_records=bound)
        return MatchCount(len(scanned.hits), scanned.cut_short)
    return MatchCount(_count_rows(connection, query), cut_short=False)


def patient_ids(connection: Connection, level: Level, hits: list[Hit], limit: int) -> list[str]:
    """Return the IDs of up to `limit` of the patients whom the first hits are about."""
    joined: FromClause = study
    if level >= Level.SERIES:
        joined = joined.join(series)
    if level == Level.INSTANCE:
        joined = joined.join(instance)
    hit_ids = [hit.id for hit in hits[:_MAX_HITS_FOR_PATIENT_IDS]]
    statement = (
        select(study.c.patient_id)
        .distinct()
        .select_from(joined)
        .where(TABLE_AT[level].c.id.in_(hit_ids), study.c.patient_id != "")
        .limit(limit)
    )
    return list(connection.scalars(statement))


def _count_rows(
    connection: Connection, query: Query, offset: int | None = None, limit: int | None = None
) -> int:
    """Count the rows that meet the clauses. In no order, the database may start from any table."""
    conditions = compile_keys(connection, query, is_for_count=True)
    row_ids = _select_ids(query, replace(conditions, starts_from_studies=False))
    statement = select(func.count()).select_from(row_ids.offset(offset).limit(limit).subquery())
    return connection.execute(statement).scalar_one()


def _is_quick_to_count(query: Query) -> bool:
    """Tell whether a query's matches show in their own rows, with no look-up for each."""
    for key in query.keys:
        indexed = attributes.INDEXED_BY_PATH.get((key.tag,))
        if not indexed or not indexed.column or indexed.has_terms or indexed.level > query.level:
            return False
    if query.level > Level.STUDY and query.keys:  # scattered rows each need their study
        return any(key.tag in (tags.STUDY, tags.SERIES) for key in query.keys)
    return query.level != Level.PATIENT


def _select_ids(query: Query, conditions: Conditions) -> Select[Any]:
    """Select the IDs of the rows at the query's level that meet the clauses."""
    clauses = conditions.down_to(query.level)
    if query.level == Level.PATIENT:
        # A patient is shown as in the matching study that arrived last. A study in doubt may be
        # someone else's, and stands by itself.
        other = (
            select(study.c.id, study.c.patient_key).where(*clauses, ~study.c.in_doubt).subquery()
        )
        has_later_match = exists().where(
            other.c.patient_key == study.c.patient_key, other.c.id > study.c.id, ~study.c.in_doubt
        )
        clauses = [*clauses, ~has_later_match]
    joined = _join_down_to(query, conditions, query.level)
    return select(TABLE_AT[query.level].c.id).select_from(joined).where(*clauses)


def _join_down_to(query: Query, conditions: Conditions, level: Level) -> FromClause:
    """Join the tables from the study down to a level. Objects with no patient need no join."""
    if query.category:
        return instance
    joined: FromClause = study
    if level >= Level.SERIES:
        # No index can look up a sum, so adding 0 makes the join start from the studies.
        study_id = study.c.id + 0 if conditions.starts_from_studies else study.c.id
        joined = joined.join(series, series.c.study_id == study_id)
    if level == Level.INSTANCE:
        joined = joined.join(instance)
    return joined


def _sort_order(query: Query, level: Level) -> Iterator[ColumnElement[Any]]:
    """Yield the query's own sort keys, and then the default ones, which make the order total."""
    for order in query.order:
        column = _sort_column(query, order)
        direction = column.desc() if order.descending else column.asc()
        yield direction.nulls_last()
    if not query.category:
        yield from (study.c.date.desc(), study.c.time.desc(), study.c.id.desc())
        if level >= Level.SERIES:
            yield from (series.c.number.nulls_last(), series.c.id)
    if level == Level.INSTANCE:
        yield from (instance.c.number.nulls_last(), instance.c.id)


def _sort_column(query: Query, order: SortOrder) -> ColumnElement[Any]:
    """Return the column to sort by. Refuse an attribute with none at the query's level or above."""
    if order.tag == attributes.INSTITUTION and query.level == Level.STUDY:
        return func.coalesce(institutions.first_name(int(query.view)), "")
    indexed = attributes.INDEXED_BY_PATH.get((order.tag,))
    top_level = Level.INSTANCE if query.category else Level.PATIENT
    bottom_level = max(query.level, Level.STUDY)
    if indexed is None or indexed.column is None or not top_level <= indexed.level <= bottom_level:
        name = tags.keyword(order.tag) or f"{order.tag:08X}"
        raise BadRequest(f"Cannot order by {name}: it is not indexed at this level or above")
    return column_of(indexed)


def _select_candidates(
    query: Query, conditions: Conditions, record_level: Level
) -> Select[*tuple[Any, ...]]:
    """Select the records that a scan has to read, in order.

    Each row has what tells one result from another, the result's ID and the record's ID. Several
    records may stand for one result, as do a study's instances, or a patient's studies.
    """
    result_id = TABLE_AT[query.level].c.id
    result_key: ColumnElement[Any] = result_id
    if query.level == Level.PATIENT:
        result_key = case((study.c.in_doubt, study.c.uid), else_=study.c.patient_key)
    return (
        select(result_key, result_id, TABLE_AT[record_level].c.id)
        .select_from(_join_down_to(query, conditions, record_level))
        .where(*conditions.down_to(record_level))
        .order_by(*_sort_order(query, record_level))
        .execution_options(yield_per=_CANDIDATES_PER_FETCH)
    )


def _scan(
    connection: Connection,
    query: Query,
    conditions: Conditions,
    max_hits: int | None,
    max_records: int,
    extra_records: int = 0,
) -> _Scan:
    """Read the records that SQL lets through, in order, until enough of them match.

    Then read up to `extra_records` more.
    """
    keys = conditions.unsettled
    record_level = max(query.level, *(attributes.level_of(key.tag) for key in keys))
    candidates = _select_candidates(query, conditions, record_level)
    reads_instances = record_level == Level.INSTANCE
    load_options = results.LoadOptions(
        header=reads_instances,
        patient_counts=any(key.tag in _PATIENT_COUNT_TAGS for key in keys),
        view=query.view,
        time_zone=query.time_zone,
    )
    hits: dict[object, Hit] = {}  # by result key
    records_left = max_records
    has_enough = False
    with connection.execute(candidates) as rows:
        undecided = (row for row in rows if row[0] not in hits)
        while batch := list(islice(undecided, min(_RECORDS_PER_SCAN_BATCH, records_left))):
            records_left -= len(batch)
            to_load = [Hit(record_id) for _, _, record_id in batch]
            records = results.load(connection, record_level, to_load, load_options)
            for (result_key, result_id, record_id), record in zip(batch, records, strict=True):
                if result_key not in hits and matching.matches(record, keys):
                    witness = record_id if reads_instances else None
                    hits[result_key] = Hit(result_id, witness)
            if not has_enough and max_hits is not None and len(hits) >= max_hits:
                has_enough = True
                records_left = min(records_left, extra_records)
        is_whole = next(undecided, None) is None
    return _Scan(list(hits.values()), is_whole, cut_short=not (is_whole or has_enough))
