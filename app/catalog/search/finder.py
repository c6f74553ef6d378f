"""Find the rows that match a query, in a total order.

SQL settles the keys that are indexed. For any others, a scan reads the records that SQL lets
through and matches them one by one.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any, NamedTuple

from sqlalchemy import ColumnElement, FromClause, Select, case, exists, func, select

from app.catalog.database import Connection
from app.catalog.records import Query, SortOrder
from app.catalog.search import results
from app.catalog.search.conditions import Conditions, column_of, compile_keys
from app.catalog.search.results import Hit
from app.catalog.tables import TABLE_AT, instance, series, study
from app.dicom import attributes, matching, tags
from app.dicom.attributes import Level
from app.errors import BadRequest

_RECORDS_PER_SCAN_BATCH = 50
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
    """The scan reached its bound, so there may be more."""


def find(connection: Connection, query: Query, offset: int, limit: int | None, bound: int) -> Hits:
    """Return a page of matches. At most `bound` records are read for keys that are not indexed."""
    conditions = compile_keys(connection, query)
    if conditions.unsettled:
        end = None if limit is None else offset + limit
        scanned = _scan(connection, query, conditions, max_hits=end, max_records=bound)
        return Hits(scanned.hits[offset:end], scanned.cut_short)
    ordered_ids = _select_ids(query, conditions).order_by(*_sort_order(query, query.level))
    row_ids = connection.scalars(ordered_ids.offset(offset).limit(limit)).all()
    return Hits([Hit(row_id) for row_id in row_ids])


def count(connection: Connection, query: Query, bound: int) -> MatchCount:
    """Count the matches. At most `bound` records are read for keys that are not indexed."""
    conditions = compile_keys(connection, query)
    if conditions.unsettled:
        scanned = _scan(connection, query, conditions, max_hits=None, max_records=bound)
        return MatchCount(len(scanned.hits), scanned.cut_short)
    statement = select(func.count()).select_from(_select_ids(query, conditions).subquery())
    return MatchCount(connection.execute(statement).scalar_one(), cut_short=False)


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
) -> Hits:
    """Read the records that SQL lets through, in order, until enough of them match."""
    keys = conditions.unsettled
    record_level = max(query.level, *(attributes.level_of(key.tag) for key in keys))
    candidates = _select_candidates(query, conditions, record_level)
    reads_instances = record_level == Level.INSTANCE
    load_options = results.LoadOptions(
        header=reads_instances,
        patient_counts=any(key.tag in _PATIENT_COUNT_TAGS for key in keys),
        view=query.view,
    )
    hits: dict[object, Hit] = {}  # by result key
    records_left = max_records
    with connection.execute(candidates) as rows:
        undecided = (row for row in rows if row[0] not in hits)
        while max_hits is None or len(hits) < max_hits:
            if not records_left:
                has_more = next(undecided, None) is not None
                return Hits(list(hits.values()), cut_short=has_more)
            batch = list(islice(undecided, min(_RECORDS_PER_SCAN_BATCH, records_left)))
            if not batch:
                break
            records_left -= len(batch)
            to_load = [Hit(record_id) for _, _, record_id in batch]
            records = results.load(connection, record_level, to_load, load_options)
            for (result_key, result_id, record_id), record in zip(batch, records, strict=True):
                if result_key not in hits and matching.matches(record, keys):
                    witness = record_id if reads_instances else None
                    hits[result_key] = Hit(result_id, witness)
    return Hits(list(hits.values()))
