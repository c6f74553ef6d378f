"""Put together all that the catalog knows about a study, a series or an instance."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import orjson
from sqlalchemy import FromClause, Select, and_, bindparam, func, null, select

from app.catalog import index_values, prepared_statements
from app.catalog.database import Connection
from app.catalog.records import Hidden
from app.catalog.search import counts
from app.catalog.tables import DAMAGED, TABLE_AT, file, header, instance, series, study
from app.dicom import amendments, attributes, charsets, tags
from app.dicom.attributes import Level
from app.dicom.json_model import Attributes, by_keyword

_IDS: Any = bindparam("ids", expanding=True)
_HEADERS = (
    select(instance.c.id, header.c.packed_json)
    .join(
        header, and_(header.c.instance_id == instance.c.id, header.c.version == instance.c.version)
    )
    .where(instance.c.id.in_(_IDS))
)
_ANY_DAMAGED = select(file.c.instance_id).where(DAMAGED).limit(1)
_UNAVAILABLE = by_keyword(InstanceAvailability="UNAVAILABLE")
_CONSTANT = by_keyword(SpecificCharacterSet=charsets.UTF_8, InstanceAvailability="ONLINE")
_INDEXED_KEYS = {f"{row.path[0]:08X}" for row in attributes.INDEXED}
_COMPUTED_KEYS = {*_CONSTANT, *map(tags.key, attributes.PATIENT_COUNTS)}


class Hit(NamedTuple):
    id: int
    witness: int | None = None
    """The instance whose header made this a match."""


@dataclass(frozen=True)
class Needs:
    header: bool = False
    patient_counts: bool = False
    view: Hidden = Hidden.NO


def load(
    connection: Connection, level: Level, hits: Sequence[Hit], needs: Needs
) -> Iterator[Attributes]:
    """Each hit's attributes with those of its parents; none if it has just been deleted or hidden.

    The rows are read at once. Each is parsed only when it is reached, which reuses the memory
    of the one before and takes half the time.
    """
    ids = [hit.id for hit in hits]
    found = connection.execute(_rows_at(level), {"ids": ids, "view": int(needs.view)}).all()
    rows = {row[0]: row for row in found}
    shown = counts.shown(connection, {row[2] for row in found if row[3]}, needs.view)
    patients = {row[2] for row in found} if needs.patient_counts else set()
    patient_counts = counts.of_patients(connection, patients, needs.view)
    headers = _headers(connection, level, hits, needs.view) if needs.header else {}
    unavailable = _unavailable(connection, level, ids, needs.view)
    parse_parent = cache(orjson.loads)  # the hits mostly share their parents

    def describe(row: Sequence[Any]) -> Attributes:
        row_id, series_id, study_id, has_hidden, amended, *parents, share = row
        described: Attributes = orjson.loads(share)
        for parent in filter(None, reversed(parents)):
            described = parse_parent(parent) | described
        if row_id in headers:
            own = index_values.without_bulk(
                orjson.loads(amendments.in_json(index_values.unpack(headers[row_id]), amended))
            )
            described |= {key: a for key, a in own.items() if _header_decides(key, level)}
            if study_id is None:  # with no study or series, the header is all there is
                described = own | described
        described |= _CONSTANT
        if row_id in unavailable:
            described |= _UNAVAILABLE
        if has_hidden and study_id in shown:
            described |= shown[study_id].attributes(series_id)
        described |= patient_counts.get(study_id, ())
        return described

    return (describe(rows[row_id]) if row_id in rows else {} for row_id in ids)


def _header_decides(key: str, level: Level) -> bool:
    if level < Level.INSTANCE:
        return not attributes.is_kept(int(key, 16))
    return key not in _INDEXED_KEYS and key not in _COMPUTED_KEYS


@cache
def _rows_at(level: Level) -> Select[*tuple[Any, ...]]:
    tables = [TABLE_AT[each] for each in Level if Level.STUDY <= each <= max(level, Level.STUDY)]
    joined: FromClause = tables[-1]
    for parent in reversed(tables[:-1]):
        joined = joined.outerjoin(parent)
    row_id = tables[-1].c.id
    has_series = level >= Level.SERIES
    columns = [
        row_id,
        series.c.id.label("series_id") if has_series else null(),
        study.c.id.label("study_id"),
        study.c.has_hidden,
        func.coalesce(series.c.amendments, study.c.amendments)
        if has_series
        else study.c.amendments,
        *(table.c.attributes for table in tables),
    ]
    is_shown = study.c.held.is_not(True), tables[-1].c.hidden <= bindparam("view")
    return select(*columns).select_from(joined).where(row_id.in_(_IDS), *is_shown)


def _unavailable(
    connection: Connection, level: Level, ids: Sequence[int], view: Hidden
) -> set[int]:
    """A study or a series is as available as the least of its instances (PS3.4 C.4.1.1.3.2)."""
    if level == Level.PATIENT or not prepared_statements.run(connection, _ANY_DAMAGED, {}):
        return set()
    owner = {Level.STUDY: series.c.study_id, Level.SERIES: series.c.id}.get(level, instance.c.id)
    is_served = and_(file.c.instance_id == instance.c.id, file.c.version == instance.c.version)
    found = select(owner).select_from(file.join(instance, is_served).outerjoin(series))
    return set(
        connection.scalars(found.where(DAMAGED, owner.in_(ids), instance.c.hidden <= int(view)))
    )


def _headers(
    connection: Connection, level: Level, hits: Sequence[Hit], view: Hidden
) -> dict[int, bytes]:
    """For a study or a series, the header of the instance that matched, or else of its first."""
    chosen = {hit.id: hit.id if level == Level.INSTANCE else hit.witness for hit in hits}
    if open_ids := [row_id for row_id, instance_id in chosen.items() if instance_id is None]:
        owner = series.c.id if level == Level.SERIES else series.c.study_id
        firsts = select(owner, func.min(instance.c.id)).join_from(instance, series).group_by(owner)
        is_wanted = owner.in_(open_ids), instance.c.hidden <= int(view)
        chosen.update(connection.execute(firsts.where(*is_wanted)).all())
    packed = dict(connection.execute(_HEADERS, {"ids": list(chosen.values())}).all())
    return {row_id: packed[found] for row_id, found in chosen.items() if found in packed}
