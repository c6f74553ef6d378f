"""Fill in the search keys that the first release did not index, for what it has catalogued.

They are a series' Performed Station AE Title and Performing Physician's Name, and the form with
carets of a name that was written `Family, Given`. The work is done in batches beside any other,
and goes on from the last batch if it is cut off.
"""

import math
from collections.abc import Iterable, Iterator
from functools import partial
from typing import NamedTuple

import orjson
from sqlalchemy import and_, select

from app.catalog import index_values, postgresql
from app.catalog.database import Catalog, Connection
from app.catalog.indexing import rows
from app.catalog.journal import drafts, recorder
from app.catalog.repositories import marks
from app.catalog.tables import header, instance, series, study, term
from app.dicom import tags
from app.dicom.attributes import Level
from app.dicom.json_model import Attribute
from app.dicom.query_keys import Key

_MARK = "search keys due"
"""A migration sets this mark, and it is removed at the end. The series with lower IDs are done."""

_STATION_KEY = tags.key("PerformedStationAETitle")
_PHYSICIAN_KEY = tags.key("PerformingPhysicianName")
_BATCH_SIZE = 50
_LEVEL_OF_NAME = {
    indexed.name: level
    for level in (Level.STUDY, Level.SERIES)
    for indexed in index_values.attributes_with_terms(level)
    if indexed.vr == "PN"
}

_FIRST_HEADER = (
    select(header.c.packed_json)
    .join_from(
        instance,
        header,
        and_(header.c.instance_id == instance.c.id, header.c.version == instance.c.version),
    )
    .where(
        instance.c.id
        == select(instance.c.id)
        .where(instance.c.series_id == series.c.id)
        .order_by(instance.c.hidden, instance.c.id)
        .limit(1)
        .correlate(series)
        .scalar_subquery()
    )
    .scalar_subquery()
)


class _Due(NamedTuple):
    """A study or a series whose row has to be written again."""

    study_uid: str
    series_uid: str | None = None
    station: Attribute | None = None


def fill_in(catalog: Catalog) -> Iterator[None]:
    """Fill in the keys if a migration has asked for that, and yield between the batches."""
    next_id = 0
    while True:
        with catalog.read() as connection:
            mark = marks.get_mark(connection, _MARK)
            if mark is None:
                return
            next_id = max(next_id, int(mark))  # another node may be ahead
            following = select(series.c.id).where(series.c.id >= next_id).order_by(series.c.id)
            ids = list(connection.scalars(following.limit(_BATCH_SIZE)))
            due = [*_series_with_new_keys(connection, ids), *_with_comma_names(connection, ids)]
        if len(ids) < _BATCH_SIZE:
            catalog.write(partial(_save_batch, due, None))
            return
        next_id = ids[-1] + 1
        catalog.write(partial(_save_batch, due, next_id))
        yield


def may_be_missing(connection: Connection, keys: Iterable[Key]) -> bool:
    """Tell whether a search may miss matches, as one of its keys is not yet filled in."""
    if {_STATION_KEY, _PHYSICIAN_KEY}.isdisjoint(f"{key.tag:08X}" for key in keys):
        return False
    return marks.get_mark(connection, _MARK) is not None


def _save_batch(due: list[_Due], next_id: int | None, connection: Connection) -> None:
    """Write a batch's rows, and note the series that comes next, or that none does."""
    postgresql.lock_for_transaction(connection, [f"mark {_MARK}"])
    mark = marks.get_mark(connection, _MARK)
    if mark is None or (next_id is not None and next_id <= mark):
        return  # another node has done it
    if due:
        _write_again(due, connection)
    if next_id is None:
        marks.remove_mark(connection, _MARK)
    else:  # a mark has fewer digits than an ID, and must not be rounded up
        marks.set_mark(connection, _MARK, max(mark, math.nextafter(next_id, 0)))


def _with_comma_names(connection: Connection, series_ids: list[int]) -> list[_Due]:
    """Return those of the series, and of their studies, that have a comma in an indexed name."""
    statement = (
        select(study.c.id, study.c.uid, series.c.id, series.c.uid)
        .join_from(series, study)
        .where(series.c.id.in_(series_ids))
    )
    owners: dict[tuple[Level, int], _Due] = {}
    for study_id, study_uid, series_id, series_uid in connection.execute(statement):
        owners[Level.STUDY, study_id] = _Due(study_uid)
        owners[Level.SERIES, series_id] = _Due(study_uid, series_uid)
    # With the fields in the statement, the database would go through all the names in the archive.
    with_commas = select(term.c.field, term.c.owner_id).where(
        term.c.owner_id.in_({owner_id for _, owner_id in owners}), term.c.value.contains(",")
    )
    found = {
        (_LEVEL_OF_NAME[field], owner_id)
        for field, owner_id in connection.execute(with_commas)
        if field in _LEVEL_OF_NAME
    }
    return [due for owner, due in owners.items() if owner in found]


def _series_with_new_keys(connection: Connection, series_ids: list[int]) -> list[_Due]:
    """Return those of the series that have a physician, or a station in their first header.

    The other headers are not read, as that would take far longer.
    """
    statement = (
        select(study.c.uid, series.c.uid, series.c.attributes, _FIRST_HEADER)
        .join_from(series, study)
        .where(series.c.id.in_(series_ids))
    )
    due = []
    for study_uid, series_uid, attributes_json, packed_header in connection.execute(statement):
        station = _station_in(packed_header) if packed_header else None
        if station or _PHYSICIAN_KEY in orjson.loads(attributes_json):
            due.append(_Due(study_uid, series_uid, station))
    return due


def _station_in(packed_header: bytes) -> Attribute | None:
    header_json = index_values.unpack_header(packed_header)
    if _STATION_KEY.encode() not in header_json:  # as in most, which then need no parsing
        return None
    return index_values.entry_from_header(orjson.loads(header_json)).series.get(_STATION_KEY)


def _write_again(due: list[_Due], connection: Connection) -> None:
    """Write rows again with all their columns and terms, and give each series its station."""
    drafts.mark_as_recovery(connection, is_replay=False)
    for study_uid, series_uid, station in sorted(due, key=lambda each: each.study_uid):
        parent = rows.load_parent(connection, Level.STUDY, study_uid)  # which locks the study
        if series_uid:
            parent = rows.load_parent(connection, Level.SERIES, series_uid)
            while parent and parent.study_uid != study_uid:  # it has just been moved
                study_uid = parent.study_uid
                rows.load_parent(connection, Level.STUDY, study_uid)
                parent = rows.load_parent(connection, Level.SERIES, series_uid)
        if parent is None:
            continue
        if station and _STATION_KEY not in parent.attributes:
            parent.attributes[_STATION_KEY] = station
            # A recovery takes a series' attributes from the journal, if that has the study.
            if recorder.folders_of(connection, study_uid):
                drafts.current_draft(connection).note_study(study_uid, series_uid)
        rows.save(connection, parent, in_full=True)
