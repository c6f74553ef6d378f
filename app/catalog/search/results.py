"""Put together a search result: all that the catalog knows about a study, series or instance."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import orjson
from sqlalchemy import ColumnElement, FromClause, Select, and_, bindparam, func, null, select

from app.catalog import index_values, prepared_statements
from app.catalog.database import Connection
from app.catalog.records import Hidden
from app.catalog.search import counts, institutions
from app.catalog.tables import IS_DAMAGED, file, header, instance, series, study
from app.dicom import amendments, attributes, charsets, tags, time_zones
from app.dicom.attributes import Level
from app.dicom.json_model import Attributes, attribute, by_keyword
from app.dicom.query_keys import Key

_IDS: Any = bindparam("ids", expanding=True)
_SERVED_HEADERS = (
    select(instance.c.id, header.c.packed_json)
    .join(
        header, and_(header.c.instance_id == instance.c.id, header.c.version == instance.c.version)
    )
    .where(instance.c.id.in_(_IDS))
)
_ANY_DAMAGED = select(file.c.instance_id).where(IS_DAMAGED).limit(1)
_UNAVAILABLE = by_keyword(InstanceAvailability="UNAVAILABLE")
_IN_EVERY_RESULT = by_keyword(SpecificCharacterSet=charsets.UTF_8, InstanceAvailability="ONLINE")
_INSTITUTION_KEY = f"{attributes.INSTITUTION:08X}"
_INDEXED_KEYS = {f"{indexed.path[0]:08X}" for indexed in attributes.INDEXED}
_COMPUTED_KEYS = {*_IN_EVERY_RESULT, *map(tags.key, attributes.PATIENT_COUNTS)}

# Places in a row of `_select_rows`. Reading a row by place is quicker than by name.
_ROW_ID = 0
_STUDY_ID = 2
_HAS_HIDDEN = 3


class Hit(NamedTuple):
    """One match of a search."""

    id: int
    """The ID of the study, series or instance."""
    witness: int | None = None
    """The ID of the instance whose header made this a match."""


@dataclass(frozen=True)
class LoadOptions:
    """What to load for each hit beyond the attributes in its rows, and for which view."""

    header: bool = False
    """The other attributes of an instance's header."""
    patient_counts: bool = False
    """The numbers of the patient's studies, series and instances."""
    view: Hidden = Hidden.NO
    time_zone: int | None = None
    """The offset from UTC, in minutes, in which to give the times whose own offset is known."""
    institution_key: Key | None = None
    """The key on Institution Name, so that a study shows the name that it was found by."""


def load(
    connection: Connection, level: Level, hits: Sequence[Hit], needs: LoadOptions
) -> Iterator[Attributes]:
    """Return each hit's attributes with those of its parents, in the order of the hits.

    A hit that has just been deleted or hidden has none. The rows are read at once. Each is parsed
    only when it is reached, which reuses the memory of the one before and takes half the time.
    """
    ids = [hit.id for hit in hits]
    rows = connection.execute(_select_rows(level), {"ids": ids, "view": int(needs.view)}).all()
    row_by_id = {row[_ROW_ID]: row for row in rows}
    studies_with_hidden = {row[_STUDY_ID] for row in rows if row[_HAS_HIDDEN]}
    shown_counts = counts.visible_counts(connection, studies_with_hidden, needs.view)
    patient_counts = {}
    if needs.patient_counts:
        study_ids = {row[_STUDY_ID] for row in rows}
        patient_counts = counts.of_patients(connection, study_ids, needs.view)
    headers = _load_headers(connection, level, hits, needs.view) if needs.header else {}
    unavailable_ids = _unavailable_ids(connection, level, ids, needs.view)
    found_by = {}
    if level == Level.STUDY and needs.institution_key:
        found_by = institutions.matching_names(connection, ids, needs.institution_key, needs.view)
    parse_parent = cache(orjson.loads)  # the hits mostly share their parents

    def assemble(row: Sequence[Any]) -> Attributes:
        row_id, series_id, study_id, has_hidden, packed_amendments, institution, *rows_json = row
        result: Attributes = orjson.loads(rows_json.pop())
        parents = [parse_parent(parent_json) for parent_json in rows_json if parent_json]
        whole = _corrected_header(headers[row_id], packed_amendments) if row_id in headers else {}
        if needs.time_zone is not None:
            *parents, result, whole = time_zones.convert_levels(
                [*parents, result, whole], needs.time_zone
            )
        for parent in reversed(parents):
            result = parent | result
        if institution := found_by.get(row_id, institution):
            result[_INSTITUTION_KEY] = attribute("LO", institution)
        if whole:
            result |= {key: value for key, value in whole.items() if _header_decides(key, level)}
            if study_id is None:  # with no study or series, the header is all there is
                result = whole | result
        result |= _IN_EVERY_RESULT
        if row_id in unavailable_ids:
            result |= _UNAVAILABLE
        if has_hidden and study_id in shown_counts:
            result |= shown_counts[study_id].attributes(series_id)
        if study_id in patient_counts:
            result |= patient_counts[study_id]
        return result

    return (assemble(row_by_id[row_id]) if row_id in row_by_id else {} for row_id in ids)


def _corrected_header(packed_json: bytes, packed_amendments: bytes | None) -> Attributes:
    """Parse a stored header, with its corrections and without its bulk values."""
    corrected_json = amendments.apply_to_json(
        index_values.unpack_header(packed_json), packed_amendments
    )
    return index_values.without_bulk(orjson.loads(corrected_json))


def _header_decides(key: str, level: Level) -> bool:
    """Tell whether a result takes an attribute from the instance's header, and not from a row."""
    if level < Level.INSTANCE:
        return not attributes.is_catalogued(int(key, 16))
    return key not in _INDEXED_KEYS and key not in _COMPUTED_KEYS


@cache
def _select_rows(level: Level) -> Select[*tuple[Any, ...]]:
    """Build the query for the rows of hits at a level, each joined with its parents' rows.

    Its last columns are the `attributes` of each table, from the study down.
    """
    tables = [study]
    series_id: ColumnElement[Any] = null()
    packed_amendments: ColumnElement[Any] = study.c.amendments
    view: ColumnElement[int] = bindparam("view")
    institution = institutions.first_name(view) if level == Level.STUDY else null()
    if level >= Level.SERIES:
        tables.append(series)
        series_id = series.c.id.label("series_id")
        packed_amendments = func.coalesce(series.c.amendments, study.c.amendments)
    if level == Level.INSTANCE:
        tables.append(instance)
    *parent_tables, hit_table = tables
    joined: FromClause = hit_table
    for parent_table in reversed(parent_tables):
        joined = joined.outerjoin(parent_table)
    return (
        select(
            hit_table.c.id,
            series_id,
            study.c.id.label("study_id"),
            study.c.has_hidden,
            packed_amendments,
            institution.label("institution"),
            *(table.c.attributes for table in tables),
        )
        .select_from(joined)
        .where(hit_table.c.id.in_(_IDS))
        .where(study.c.held.is_not(True), hit_table.c.hidden <= view)
    )


def _unavailable_ids(
    connection: Connection, level: Level, ids: Sequence[int], view: Hidden
) -> set[int]:
    """Return the IDs of the hits that have an instance whose file is damaged.

    A study or a series is as available as the least of its instances (PS3.4 C.4.1.1.3.2).
    """
    if level == Level.PATIENT or not prepared_statements.run(connection, _ANY_DAMAGED, {}):
        return set()
    hit_id = _hit_id_column(level)
    is_served = and_(file.c.instance_id == instance.c.id, file.c.version == instance.c.version)
    statement = (
        select(hit_id)
        .select_from(file.join(instance, is_served).outerjoin(series))
        .where(IS_DAMAGED, hit_id.in_(ids), instance.c.hidden <= int(view))
    )
    return set(connection.scalars(statement))


def _load_headers(
    connection: Connection, level: Level, hits: Sequence[Hit], view: Hidden
) -> dict[int, bytes]:
    """Return a packed header for each hit, by the hit's ID.

    For a study or a series it is the header of the instance that matched, or else of its first.
    """
    instance_by_hit = {hit.id: hit.id if level == Level.INSTANCE else hit.witness for hit in hits}
    without_witness = [row_id for row_id, witness in instance_by_hit.items() if witness is None]
    if without_witness:
        hit_id = _hit_id_column(level)
        first_instances = (
            select(hit_id, func.min(instance.c.id))
            .join_from(instance, series)
            .where(hit_id.in_(without_witness), instance.c.hidden <= int(view))
            .group_by(hit_id)
        )
        instance_by_hit.update(connection.execute(first_instances).all())
    instance_ids = list(instance_by_hit.values())
    header_by_instance = dict(connection.execute(_SERVED_HEADERS, {"ids": instance_ids}).all())
    return {
        row_id: header_by_instance[instance_id]
        for row_id, instance_id in instance_by_hit.items()
        if instance_id in header_by_instance
    }


def _hit_id_column(level: Level) -> ColumnElement[Any]:
    """Return the column that has a hit's ID, where instances are joined with their series."""
    if level == Level.INSTANCE:
        return instance.c.id
    return series.c.id if level == Level.SERIES else series.c.study_id
