"""Keep radiation dose by study and by irradiation event.

Whose dose it is comes from the study's own row, so a correction shows at once. The totals of a
report that has no events are kept among the events, as a row whose values have `accumulated`.

The queries take a mapping of `filters`, in which every key is optional:

- `study`, `patient_id` and `issuer` have to be equal, and for events so do `modality`, `protocol`
  and `device`.
- `since` and `until` bound the date.
- `with_doubts`, with any value, takes a patient's studies in doubt along.
- `with_problems`, with any value, leaves only the studies whose dose could not all be read.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NotRequired, TypedDict

import orjson
from sqlalchemy import ColumnElement, Select, exists, func, or_, select

from app.catalog import prepared_statements
from app.catalog.batches import is_among
from app.catalog.database import Connection
from app.catalog.journal.snapshots import row_as_json
from app.catalog.repositories.base import now
from app.catalog.repositories.trash import EVICTED, TRASH
from app.catalog.tables import METADATA, series, study
from app.dicom import identity, tags
from app.dicom.json_model import Attributes

_dose_study = METADATA.tables["dose_study"]
_dose_event = METADATA.tables["dose_event"]
_INSERT_EVENT = _dose_event.insert()
_PATIENT_ID = func.coalesce(study.c.patient_id, _dose_study.c.patient_id)
_ISSUER = func.coalesce(study.c.issuer, _dose_study.c.issuer)
_DOSE_WITH_STUDY = _dose_study.outerjoin(study, study.c.uid == _dose_study.c.study)
_EVENT_COLUMNS = ("modality", "protocol", "device")
_DATE_LENGTH = len("YYYY-MM-DD")
_KEYS_THAT_OUTLAST_EVICTION = {
    *identity.ID_KEYS,
    *identity.DEMOGRAPHIC_KEYS,
    *map(tags.key, ("AccessionNumber", "StudyDescription", "SeriesNumber", "SeriesDescription")),
}
# The dose of a study that has just been deleted stays until a job removes it.
_IS_NOT_IN_TRASH = or_(
    study.c.id.is_not(None),
    ~exists().where(TRASH.table.c.study == _dose_study.c.study, TRASH.table.c.review.is_(None)),
    exists().where(EVICTED.table.c.study == _dose_study.c.study),
)


@dataclass(frozen=True)
class StudyDose:
    """The dose of one study, without its events."""

    id: int
    study: str
    patient_id: str
    issuer: str
    date: str
    totals: dict[str, Any]
    problems: list[dict[str, str]] | None
    is_in_doubt: bool = False


@dataclass(frozen=True)
class SeriesInStudy:
    """A series as it is now: the study that it is in, and its corrected attributes."""

    study: str
    attributes: Attributes


class SavedDose(TypedDict):
    """The arguments that `replace` was given for a study, and what its events are labelled with."""

    row: dict[str, Any]
    events: list[dict[str, Any]]
    study: NotRequired[Attributes]
    series: NotRequired[dict[str, Attributes]]
    """By UID."""


def replace(
    connection: Connection, uid: str, row: dict[str, Any] | None, events: Sequence[dict[str, Any]]
) -> None:
    """Replace a study's dose with these column values and events. With no `row`, remove it."""
    for table in (_dose_event, _dose_study):
        connection.execute(table.delete().where(table.c.study == uid))
    if not row:
        return
    connection.execute(_dose_study.insert().values(at=now(), study=uid, **row))
    if events:
        event_rows = [_event_row(uid, row["date"], event) for event in events]
        prepared_statements.run(connection, _INSERT_EVENT, *event_rows)


def export_dose(connection: Connection, study_uid: str) -> SavedDose | None:
    """Return what has to outlast a study that is evicted, or None if it has no dose."""
    columns = [column for column in _dose_study.c if column.name not in ("id", "at", "study")]
    select_row = select(*columns).where(_dose_study.c.study == study_uid)
    row = connection.execute(select_row).mappings().first()
    select_events = select(_dose_event.c["values"]).where(_dose_event.c.study == study_uid)
    event_values = list(connection.scalars(select_events.order_by(_dose_event.c.id)))
    if not row:
        return None
    packed = connection.scalar(select(study.c.attributes).where(study.c.uid == study_uid))
    series_uids = {event["series"] for event in event_values if "series" in event}
    return {
        "row": row_as_json(row),
        "events": event_values,
        "study": _outlasting(orjson.loads(packed or b"{}")),
        "series": {
            uid: _outlasting(found.attributes)
            for uid, found in find_series(connection, series_uids).items()
        },
    }


def find_series(connection: Connection, uids: Collection[str]) -> dict[str, SeriesInStudy]:
    """Return those of the series that the archive has, by UID."""
    statement = (
        select(series.c.uid, study.c.uid, series.c.attributes)
        .join_from(series, study)
        .where(is_among(connection, series.c.uid, uids))
    )
    return {
        uid: SeriesInStudy(study_uid, orjson.loads(packed))
        for uid, study_uid, packed in connection.execute(statement).all()
    }


def list_study_doses(
    connection: Connection, filters: Mapping[str, str], before: int | None, limit: int | None
) -> list[StudyDose]:
    """Return a page of the studies' doses with IDs below `before`, the last worked out first."""
    clauses = list(_filter_clauses(filters, _dose_study.c.date))
    if before:
        clauses.append(_dose_study.c.id < before)
    statement = (
        select(
            _dose_study.c.id,
            _dose_study.c.study,
            _PATIENT_ID,
            _ISSUER,
            _dose_study.c.date,
            _dose_study.c.totals,
            _dose_study.c.problems,
            study.c.in_doubt.is_(True),
        )
        .select_from(_DOSE_WITH_STUDY)
        .where(*clauses)
        .order_by(_dose_study.c.id.desc())
        .limit(limit)
    )
    return [StudyDose(*row) for row in connection.execute(statement)]


def list_events(
    connection: Connection, filters: Mapping[str, str], after: int | None, limit: int | None
) -> list[tuple[int, dict[str, Any]]]:
    """Return a page of the irradiation events with IDs above `after`, as their IDs and values."""
    event = _dose_event.c
    clauses = list(_filter_clauses(filters, event.date))
    clauses += [event[name] == filters[name] for name in _EVENT_COLUMNS if name in filters]
    clauses.append(event.id > (after or 0))
    statement = (
        select(event.id, event.study, _PATIENT_ID, event.date, event["values"])
        .select_from(_DOSE_WITH_STUDY.join(_dose_event, event.study == _dose_study.c.study))
        .where(*clauses)
        .order_by(event.id)
        .limit(limit)
    )
    return [
        (event_id, {"study": study_uid, "patient_id": patient_id, "date": date, **values})
        for event_id, study_uid, patient_id, date, values in connection.execute(statement)
    ]


def slices_of(connection: Connection, uid: str) -> list[dict[str, Any]]:
    """Return the dose values of a study's single slices."""
    return connection.scalar(select(_dose_study.c.slices).where(_dose_study.c.study == uid)) or []


def absent_studies_with_dose(
    connection: Connection,
    patient_ids: Collection[str],
    issuer: str | None = None,
    only_evicted: bool = False,
) -> list[str]:
    """Return the UIDs of these patients' studies that have a dose, but are evicted or to come."""
    statement = (
        select(_dose_study.c.study)
        .select_from(_DOSE_WITH_STUDY)
        .where(_dose_study.c.patient_id.in_(patient_ids), study.c.id.is_(None))
    )
    if issuer is not None:
        statement = statement.where(_dose_study.c.issuer == issuer)
    if only_evicted:
        statement = statement.where(_dose_study.c.study.in_(select(EVICTED.table.c.study)))
    return list(connection.scalars(statement))


def studies_with_dose(connection: Connection, among: Sequence[str] | None = None) -> set[str]:
    """Return the UIDs of the studies that have a dose: all of them, or those `among` some."""
    statement: Select[Any] = select(_dose_study.c.study)
    if among is not None:
        statement = statement.where(_dose_study.c.study.in_(among))
    return set(connection.scalars(statement))


def next_study_uids(connection: Connection, after: str, limit: int) -> list[str]:
    """Return the next UIDs in order, of the studies that are stored or have a dose."""
    uids: set[str] = set()
    for column in (study.c.uid, _dose_study.c.study):
        following = select(column).where(column > after).order_by(column).limit(limit)
        uids.update(connection.scalars(following))
    return sorted(uids)[:limit]


def _outlasting(attributes: Attributes) -> Attributes:
    return {key: value for key, value in attributes.items() if key in _KEYS_THAT_OUTLAST_EVICTION}


def _event_row(study_uid: str, study_date: str, event: dict[str, Any]) -> dict[str, Any]:
    row = {
        "at": now(),
        "study": study_uid,
        "values": event,
        "date": event.get("started", study_date)[:_DATE_LENGTH],
    }
    for name in _EVENT_COLUMNS:
        row[name] = event.get(name, "")
    return row


def _filter_clauses(
    filters: Mapping[str, str], date: ColumnElement[Any]
) -> Iterator[ColumnElement[bool]]:
    """Yield the clauses of the filters that studies and events share.

    No study matches that is on hold or in the trash.
    """
    yield study.c.held.is_not(True)
    yield _IS_NOT_IN_TRASH
    if "patient_id" in filters:  # each half can use an index, which the coalesced value cannot
        patient_id = filters["patient_id"]
        by_study = select(study.c.uid).where(study.c.patient_id == patient_id)
        by_dose = select(_dose_study.c.study).where(_dose_study.c.patient_id == patient_id)
        yield _dose_study.c.study.in_(by_study.correlate(None).union(by_dose.correlate(None)))
        if "with_doubts" not in filters:
            yield study.c.in_doubt.is_not(True)
    columns = {"study": _dose_study.c.study, "patient_id": _PATIENT_ID, "issuer": _ISSUER}
    for name, column in columns.items():
        if name in filters:
            yield column == filters[name]
    if "since" in filters:
        yield date >= filters["since"]
    if "until" in filters:
        yield date <= filters["until"]
    if "with_problems" in filters:
        yield _dose_study.c.problems.is_not(None)
