"""Dose by study and by event. Whose it is comes from the study, so a correction shows at once."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from sqlalchemy import ColumnElement, Select, func, select

from app.catalog.database import Connection
from app.catalog.journal.recorder import plain
from app.catalog.repositories.base import now
from app.catalog.repositories.trash import EVICTED
from app.catalog.tables import METADATA, study

_studies, _events = METADATA.tables["dose_study"], METADATA.tables["dose_event"]
_PATIENT_ID, _ISSUER = (func.coalesce(study.c[n], _studies.c[n]) for n in ("patient_id", "issuer"))
_JOINED = _studies.outerjoin(study, study.c.uid == _studies.c.study)
_OF_EVENTS = ("modality", "protocol", "device")


@dataclass(frozen=True)
class StudyDose:
    id: int
    study: str
    patient_id: str
    issuer: str
    date: str
    totals: dict[str, Any]
    problems: list[dict[str, str]] | None
    is_in_doubt: bool = False


def replace(
    connection: Connection, uid: str, row: dict[str, Any] | None, events: Sequence[dict[str, Any]]
) -> None:
    for table in (_events, _studies):
        connection.execute(table.delete().where(table.c.study == uid))
    if row:
        connection.execute(_studies.insert().values(at=now(), study=uid, **row))
    if row and events:
        rows = [
            {
                "at": now(),
                "study": uid,
                "values": each,
                "date": each.get("started", row["date"])[:10],
            }
            | {name: each.get(name, "") for name in _OF_EVENTS}
            for each in events
        ]
        connection.execute(_events.insert(), rows)


def saved(connection: Connection, uid: str) -> dict[str, Any] | None:
    """What `replace` was last given for a study, as `row` and `events`."""
    own = (each for each in _studies.c if each.name not in ("id", "at", "study"))
    row = connection.execute(select(*own).where(_studies.c.study == uid)).mappings().first()
    listed = select(_events.c["values"]).where(_events.c.study == uid).order_by(_events.c.id)
    events = list(connection.scalars(listed))
    return {"row": plain(row), "events": events} if row else None


def studies(
    connection: Connection, where: Mapping[str, str], before: int | None, limit: int | None
) -> list[StudyDose]:
    """The one that was worked out last is first."""
    own = _studies.c
    found = select(
        own.id,
        own.study,
        _PATIENT_ID,
        _ISSUER,
        own.date,
        own.totals,
        own.problems,
        study.c.in_doubt.is_(True),
    )
    clauses = [*_clauses(where, own.date), *([own.id < before] if before else [])]
    found = found.select_from(_JOINED).where(*clauses).order_by(own.id.desc()).limit(limit)
    return [StudyDose(*row) for row in connection.execute(found)]


def events(
    connection: Connection, where: Mapping[str, str], after: int | None, limit: int | None
) -> list[tuple[int, dict[str, Any]]]:
    own = _events.c
    found = select(own.id, own.study, _PATIENT_ID, own.date, own["values"]).select_from(
        _JOINED.join(_events, own.study == _studies.c.study)
    )
    clauses = [own[name] == where[name] for name in _OF_EVENTS if name in where]
    found = found.where(*_clauses(where, own.date), *clauses, own.id > (after or 0))
    return [
        (row_id, {"study": uid, "patient_id": patient_id, "date": date, **values})
        for row_id, uid, patient_id, date, values in connection.execute(
            found.order_by(own.id).limit(limit)
        )
    ]


def slices(connection: Connection, uid: str) -> list[dict[str, Any]]:
    return connection.scalar(select(_studies.c.slices).where(_studies.c.study == uid)) or []


def without_study(
    connection: Connection,
    patient_ids: Collection[str],
    issuer: str | None = None,
    only_evicted: bool = False,
) -> list[str]:
    """The UIDs of these patients' studies that have been evicted, or have not come yet."""
    is_wanted: list[ColumnElement[bool]] = [
        _studies.c.patient_id.in_(patient_ids),
        study.c.id.is_(None),
    ]
    if issuer is not None:
        is_wanted.append(_studies.c.issuer == issuer)
    if only_evicted:
        is_wanted.append(_studies.c.study.in_(select(EVICTED.table.c.study)))
    return list(connection.scalars(select(_studies.c.study).select_from(_JOINED).where(*is_wanted)))


def uids(connection: Connection, among: Sequence[str] | None = None) -> set[str]:
    found: Select[Any] = select(_studies.c.study)
    return set(
        connection.scalars(found if among is None else found.where(_studies.c.study.in_(among)))
    )


def _clauses(where: Mapping[str, str], date: ColumnElement[Any]) -> Iterator[ColumnElement[bool]]:
    yield study.c.held.is_not(True)
    if "patient_id" in where:  # each half can use an index, which the coalesced value cannot
        named = select(study.c.uid).where(study.c.patient_id == where["patient_id"]).correlate(None)
        noted = select(_studies.c.study).where(_studies.c.patient_id == where["patient_id"])
        yield _studies.c.study.in_(named.union(noted.correlate(None)))
        if "with_doubts" not in where:
            yield study.c.in_doubt.is_not(True)
    columns = {"study": _studies.c.study, "patient_id": _PATIENT_ID, "issuer": _ISSUER}
    yield from (column == where[name] for name, column in columns.items() if name in where)
    if "since" in where:
        yield date >= where["since"]
    if "until" in where:
        yield date <= where["until"]
    if "with_problems" in where:
        yield _studies.c.problems.is_not(None)
