"""Reads and writes that span whole studies or the whole catalog."""

from collections.abc import Collection, Iterator, Sequence
from datetime import UTC, datetime
from typing import Any

import orjson
from sqlalchemy import Table, and_, exists, func, select

from app.catalog import summaries
from app.catalog.database import Connection
from app.catalog.records import StoredInstance
from app.catalog.registers import CORRECTIONS, EVENTS, REVIEWS, TRASH
from app.catalog.tables import METADATA, file, header, instance, job, series, study
from app.dicom.json_model import Attributes

_BATCH = 500
_DECISIONS = (CORRECTIONS.table, REVIEWS.table, TRASH.table)


def take_out(connection: Connection, instances: Sequence[StoredInstance]) -> list[dict[str, Any]]:
    """Delete the instances' rows, and give their file rows, each instance's served one first.

    Their studies have to be rebuilt afterwards.
    """
    rows: list[dict[str, Any]] = []
    ordered = sorted(each.id for each in instances)
    for start in range(0, len(ordered), _BATCH):
        ids = ordered[start : start + _BATCH]
        columns = (each for each in file.c if each.name not in ("instance_id", "version"))
        found = (
            select(instance.c.uid, *columns).join_from(instance, file).where(instance.c.id.in_(ids))
        )
        in_order = found.order_by(
            instance.c.id, file.c.version != instance.c.version, file.c.version
        )
        rows += [_plain(row._asdict()) for row in connection.execute(in_order)]
        for table in (header, file):
            connection.execute(table.delete().where(table.c.instance_id.in_(ids)))
        connection.execute(instance.delete().where(instance.c.id.in_(ids)))
    return rows


def served_headers(connection: Connection, study_id: int) -> Iterator[tuple[int, Attributes]]:
    """Each instance's version and its header as it was received, in the order of arrival."""
    is_served = and_(header.c.instance_id == instance.c.id, header.c.version == instance.c.version)
    found = select(instance.c.version, header.c.packed_json).select_from(
        series.join(instance).join(header, is_served)
    )
    for version, packed in connection.execute(
        found.where(series.c.study_id == study_id).order_by(instance.c.id)
    ):
        yield version, orjson.loads(summaries.unpack(packed))


def file_count(connection: Connection, study_id: int) -> int:
    """Of every version."""
    found = select(func.count()).select_from(series.join(instance).join(file))
    return connection.scalar(found.where(series.c.study_id == study_id)) or 0


def studies_of(connection: Connection, patient_key: str) -> list[str]:
    """The one that came last is first."""
    found = select(study.c.uid).where(study.c.patient_key == patient_key)
    return list(connection.scalars(found.order_by(study.c.id.desc())))


def established(connection: Connection, patient_key: str, but: str) -> list[Attributes]:
    """One study for each name, birth date and sex that a patient is known by, the newest first."""
    reviews = REVIEWS.table.c
    is_in_doubt = exists().where(
        reviews.study == study.c.uid,
        reviews.kind == "patient",
        reviews.state == "open",
        reviews.known_study != study.c.uid,
    )
    latest = (
        select(func.max(study.c.id))
        .where(study.c.patient_key == patient_key, study.c.uid != but, ~is_in_doubt)
        .group_by(study.c.patient_name, study.c.birth_date, study.c.sex)
    )
    found = select(study.c.attributes).where(study.c.id.in_(latest.correlate(None)))
    return list(map(orjson.loads, connection.scalars(found.order_by(study.c.id.desc()))))


def patient_id(connection: Connection, uid: str) -> str | None:
    return connection.scalar(select(study.c.patient_id).where(study.c.uid == uid)) or None


def life_of(connection: Connection, uid: str | None) -> str | None:
    return connection.scalar(select(study.c.life).where(study.c.uid == uid)) or None


def last_received(connection: Connection, uid: str) -> datetime:
    found = (
        select(func.max(file.c.received_at)).join_from(instance, file).where(instance.c.uid == uid)
    )
    return connection.scalar(found) or datetime.min.replace(tzinfo=UTC)


def recent_events(
    connection: Connection, folds: list[str], since: datetime
) -> Iterator[tuple[int, str, int]]:
    """The ID, the fold and the count of each."""
    events = EVENTS.table.c
    for start in range(0, len(folds), _BATCH):
        is_alike = events.fold.in_(folds[start : start + _BATCH]), events.at >= since
        yield from connection.execute(
            select(events.id, events.fold, events["count"]).where(*is_alike)
        ).all()


def study_uids(connection: Connection) -> list[str]:
    return list(connection.scalars(select(study.c.uid).order_by(study.c.id)))


def known_keys(connection: Connection, keys: Collection[str]) -> set[str]:
    batches = (list(keys)[start : start + 10_000] for start in range(0, len(keys), 10_000))
    return {
        key
        for b in batches
        for key in connection.scalars(select(file.c.key).where(file.c.key.in_(b)))
    }


def mark_damaged(connection: Connection, key: str, is_damaged: bool) -> None:
    connection.execute(file.update().where(file.c.key == key).values(damaged=is_damaged))


def trashed_files(connection: Connection) -> Iterator[dict[str, Any]]:
    for files in connection.scalars(select(TRASH.table.c.files)):
        yield from files


def totals(connection: Connection) -> tuple[int, int, dict[str, int]]:
    """Studies, their instances, and jobs by state."""
    studies, instances = connection.execute(
        select(func.count(), func.sum(study.c.instance_count))
    ).one()
    jobs = connection.execute(select(job.c.state, func.count()).group_by(job.c.state))
    return studies, int(instances or 0), dict(jobs.all())


def decided_studies(connection: Connection) -> set[str | None]:
    return {
        uid for table in _DECISIONS for uid in connection.scalars(select(table.c.study).distinct())
    }


def decisions(connection: Connection, uid: str | None) -> dict[str, list[dict[str, Any]]]:
    """What people have decided about a study, or have yet to, as rows of plain JSON."""

    def rows(table: Table) -> list[dict[str, Any]]:
        found = select(*(each for each in table.c if each.name != "id")).where(table.c.study == uid)
        return [_plain(row._asdict()) for row in connection.execute(found.order_by(table.c.id))]

    return {str(table.name): rows(table) for table in _DECISIONS}


def put_decisions(connection: Connection, decided: dict[str, list[dict[str, Any]]]) -> None:
    for table in _DECISIONS:
        for row in decided[table.name]:
            moments = {
                k: datetime.fromisoformat(v)
                for k, v in row.items()
                if v and k.split("_")[-1] == "at"
            }
            connection.execute(table.insert().values(row | moments))


def is_empty(connection: Connection) -> bool:
    return not any(
        connection.scalar(select(exists(table.select()))) for table in (instance, TRASH.table)
    )


def copy(source: Connection, target: Connection) -> None:
    """Replace every row. Both catalogs are at the same revision, on either database."""
    for table in reversed(METADATA.sorted_tables):
        target.execute(table.delete())
    for table in METADATA.sorted_tables:
        for rows in source.execute(table.select().execution_options(yield_per=_BATCH)).partitions():
            target.execute(table.insert(), [row._asdict() for row in rows])
        if "id" in table.c and target.dialect.name == "postgresql":
            sequence = func.pg_get_serial_sequence(f'"{table.name}"', "id")
            target.execute(select(func.setval(sequence, func.coalesce(func.max(table.c.id), 1))))


def _plain(row: dict[str, Any]) -> dict[str, Any]:
    return {str(k): v.isoformat() if isinstance(v, datetime) else v for k, v in row.items()}
