"""Find the rows that match a query, in a total order."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

from sqlalchemy import ColumnElement, FromClause, Select, case, exists, func, select

from app.catalog.database import Connection
from app.catalog.records import Query
from app.catalog.search import results
from app.catalog.search.conditions import Conditions, column_of, compile_keys
from app.catalog.search.results import Hit
from app.catalog.tables import TABLE_AT, instance, series, study
from app.dicom import attributes, matching, tags
from app.dicom.attributes import Level
from app.errors import BadRequest

_SCAN_BATCH, _HITS_LOOKED_AT = 50, 2000
_PATIENT_COUNTS = {tags.tag(keyword) for keyword in attributes.PATIENT_COUNTS}


@dataclass(frozen=True)
class Hits:
    hits: list[Hit]
    cut_short: bool = False
    """The scan reached its bound, so there may be matches that it did not see."""


def find(connection: Connection, query: Query, offset: int, limit: int | None, bound: int) -> Hits:
    """A page of matches. At most `bound` records are read for keys that are not indexed."""
    conditions = compile_keys(connection, query)
    if conditions.unsettled:
        end = None if limit is None else offset + limit
        found = _scan(connection, query, conditions, end, bound)
        return Hits(found.hits[offset:end], found.cut_short)
    page = _ids(query, conditions).order_by(*_order(query, query.level)).offset(offset).limit(limit)
    return Hits([Hit(row_id) for row_id in connection.scalars(page).all()])


def count(connection: Connection, query: Query, bound: int) -> tuple[int, bool]:
    """The number of matches, and whether a scan was cut short."""
    conditions = compile_keys(connection, query)
    if conditions.unsettled:
        found = _scan(connection, query, conditions, None, bound)
        return len(found.hits), found.cut_short
    total = select(func.count()).select_from(_ids(query, conditions).subquery())
    return connection.execute(total).scalar_one(), False


def patient_ids(connection: Connection, level: Level, hits: list[Hit], most: int) -> list[str]:
    """Of the patients whom some hits are about."""
    joined = {Level.SERIES: study.join(series), Level.INSTANCE: study.join(series).join(instance)}
    found = select(study.c.patient_id).distinct().select_from(joined.get(level, study))
    is_hit = TABLE_AT[level].c.id.in_([each.id for each in hits[:_HITS_LOOKED_AT]])
    return list(connection.scalars(found.where(is_hit, study.c.patient_id != "").limit(most)))


def _ids(query: Query, conditions: Conditions) -> Select[Any]:
    clauses = conditions.down_to(query.level)
    if query.level == Level.PATIENT:
        # A patient is shown as in the matching study that arrived last. A study in doubt may be
        # someone else's, and stands by itself.
        other = (
            select(study.c.id, study.c.patient_key).where(*clauses, ~study.c.in_doubt).subquery()
        )
        is_later = other.c.patient_key == study.c.patient_key, other.c.id > study.c.id
        clauses = [*clauses, ~exists().where(*is_later, ~study.c.in_doubt)]
    ids = select(TABLE_AT[query.level].c.id)
    return ids.select_from(_joined(query, conditions, query.level)).where(*clauses)


def _joined(query: Query, conditions: Conditions, level: Level) -> FromClause:
    if query.category:
        return instance
    joined: FromClause = study
    if level >= Level.SERIES:
        # A sum cannot be looked up, so the join can go only one way.
        owner = study.c.id + 0 if conditions.starts_from_studies else study.c.id
        joined = joined.join(series, series.c.study_id == owner)
    return joined.join(instance) if level == Level.INSTANCE else joined


def _order(query: Query, level: Level) -> Iterator[ColumnElement[Any]]:
    for order in query.order:
        row = attributes.BY_PATH.get((order.tag,))
        top = Level.INSTANCE if query.category else Level.PATIENT
        if (
            row is None
            or row.column is None
            or not top <= row.level <= max(query.level, Level.STUDY)
        ):
            name = tags.keyword(order.tag) or f"{order.tag:08X}"
            raise BadRequest(f"Cannot order by {name}: it is not indexed at this level or above")
        yield (column_of(row).desc() if order.descending else column_of(row).asc()).nulls_last()
    if not query.category:
        yield from (study.c.date.desc(), study.c.time.desc(), study.c.id.desc())
        if level >= Level.SERIES:
            yield from (series.c.number.nulls_last(), series.c.id)
    if level == Level.INSTANCE:
        yield from (instance.c.number.nulls_last(), instance.c.id)


def _scan(
    connection: Connection, query: Query, conditions: Conditions, wanted: int | None, bound: int
) -> Hits:
    """Read the records that SQL let through, in order, until enough of them match."""
    unsettled = conditions.unsettled
    depth = max(query.level, *(attributes.level_of(key.tag) for key in unsettled))
    result_id = TABLE_AT[query.level].c.id
    patient = case((study.c.in_doubt, study.c.uid), else_=study.c.patient_key)
    identity = patient if query.level == Level.PATIENT else result_id
    candidates = (
        select(identity, result_id, TABLE_AT[depth].c.id)
        .select_from(_joined(query, conditions, depth))
        .where(*conditions.down_to(depth))
        .order_by(*_order(query, depth))
    )
    needs = results.Needs(
        header=depth == Level.INSTANCE,
        patient_counts=any(key.tag in _PATIENT_COUNTS for key in unsettled),
        view=query.view,
    )
    hits: dict[object, Hit] = {}
    with connection.execute(candidates.execution_options(yield_per=1000)) as rows:
        undecided = (row for row in rows if row[0] not in hits)
        while wanted is None or len(hits) < wanted:
            batch = list(islice(undecided, min(_SCAN_BATCH, bound) or 1))
            if not batch or not bound:
                return Hits(list(hits.values()), cut_short=bool(batch))
            bound -= len(batch)
            described = results.load(connection, depth, [Hit(row[2]) for row in batch], needs)
            for (who, row_id, record_id), description in zip(batch, described, strict=True):
                if who not in hits and matching.matches(description, unsettled):
                    hits[who] = Hit(row_id, record_id if depth == Level.INSTANCE else None)
    return Hits(list(hits.values()))
