"""Fill in the search keys that the first release did not index, for what it has catalogued.

They are a series' Performed Station AE Title and Performing Physician's Name, and the form with
carets of a name that was written `Family, Given`. The work may be cut off, and done again.
"""

from functools import partial
from typing import NamedTuple

import orjson
from sqlalchemy import and_, select

from app.catalog import index_values
from app.catalog.batches import in_batches
from app.catalog.database import Catalog, Connection
from app.catalog.indexing import rows
from app.catalog.journal import drafts, recorder
from app.catalog.repositories import marks
from app.catalog.tables import TABLE_AT, header, instance, series, study, term
from app.dicom import tags
from app.dicom.attributes import Level
from app.dicom.json_model import Attribute

_MARK = "search keys due"
"""The mark that a migration sets to ask for this. It is removed once all is filled in."""

_STATION_KEY = tags.key("PerformedStationAETitle")
_PHYSICIAN_KEY = tags.key("PerformingPhysicianName")
_BATCH_SIZE = 200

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


def fill_in_if_due(catalog: Catalog) -> None:
    """Fill in the keys, if a migration has asked for that."""
    with catalog.read() as connection:
        if marks.get_mark(connection, _MARK) is None:
            return
        with_commas = _with_comma_names(connection)
        series_ids = connection.scalars(select(series.c.id).order_by(series.c.id)).all()
    for some_ids in in_batches(series_ids, _BATCH_SIZE):
        with catalog.read() as connection:
            due = _series_with_new_keys(connection, list(some_ids))
        if due:
            catalog.write(partial(_write_again, due))
    for some_due in in_batches(with_commas, _BATCH_SIZE):
        catalog.write(partial(_write_again, list(some_due)))
    catalog.write(partial(marks.remove_mark, name=_MARK))


def _with_comma_names(connection: Connection) -> list[_Due]:
    """Return the studies and series that have a comma in an indexed name."""
    due = []
    for level, uids in (
        (Level.STUDY, select(study.c.uid)),
        (Level.SERIES, select(study.c.uid, series.c.uid).join_from(series, study)),
    ):
        indexed = index_values.attributes_with_terms(level)
        owners = select(term.c.owner_id).where(
            term.c.field.in_([each.name for each in indexed if each.vr == "PN"]),
            term.c.value.contains(","),
        )
        statement = uids.where(TABLE_AT[level].c.id.in_(owners))
        due += [_Due(*row) for row in connection.execute(statement)]
    return due


def _series_with_new_keys(connection: Connection, series_ids: list[int]) -> list[_Due]:
    """Return those of the series that have a physician, or a station in their first header.

    The other headers are not read, as that would keep a large archive from starting for long.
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
        if parent is None:
            continue
        if station and _STATION_KEY not in parent.attributes:
            parent.attributes[_STATION_KEY] = station
            # A recovery takes a series' attributes from the journal, if that has the study.
            if recorder.folders_of(connection, study_uid):
                drafts.current_draft(connection).note_study(study_uid, series_uid)
        rows.save(connection, parent, in_full=True)
