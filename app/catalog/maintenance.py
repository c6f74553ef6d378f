"""Reads and writes that span whole studies or the whole catalog."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any

import orjson
from sqlalchemy import Table, and_, exists, func, select

from app.catalog import index_values, sequences
from app.catalog.database import Connection
from app.catalog.journal.recorder import plain
from app.catalog.records import Entry, Hidden, StoredInstance
from app.catalog.repositories.audit_events import EVENTS
from app.catalog.repositories.base import Register
from app.catalog.repositories.changes import CHANGES
from app.catalog.repositories.corrections import CORRECTIONS
from app.catalog.repositories.reviews import REVIEWS
from app.catalog.repositories.trash import TRASH
from app.catalog.tables import METADATA, file, header, instance, job, secret, series, study
from app.dicom.json_model import Attributes

_BATCH = 500
_DECISIONS = (CORRECTIONS.table, REVIEWS.table, TRASH.table)
_FILE_ROWS = select(
    instance.c.uid, *(each for each in file.c if each.name not in ("instance_id", "version"))
).join_from(instance, file)


def take_out_version(connection: Connection, version: StoredInstance) -> dict[str, Any]:
    """Delete the rows of a version that is not served, and give its file row."""
    row = connection.execute(_FILE_ROWS.where(file.c.key == version.file.key)).mappings().one()
    for table in (header, file):
        is_it = table.c.instance_id == version.id, table.c.version == version.version
        connection.execute(table.delete().where(*is_it))
    return plain(row)


def take_out(connection: Connection, instances: Sequence[StoredInstance]) -> list[dict[str, Any]]:
    """Delete the instances' rows, and give their file rows, each instance's served one first.

    Their studies have to be rebuilt afterwards.
    """
    rows: list[dict[str, Any]] = []
    ordered = sorted(each.id for each in instances)
    for start in range(0, len(ordered), _BATCH):
        ids = ordered[start : start + _BATCH]
        found = _FILE_ROWS.where(instance.c.id.in_(ids))
        in_order = found.order_by(
            instance.c.id, file.c.version != instance.c.version, file.c.version
        )
        rows += map(plain, connection.execute(in_order).mappings())
        for table in (header, file):
            connection.execute(table.delete().where(table.c.instance_id.in_(ids)))
        connection.execute(instance.delete().where(instance.c.id.in_(ids)))
    return rows


def served_headers(connection: Connection, study_id: int) -> Iterator[tuple[int, Attributes]]:
    """Each instance's version and its header as it was received, in the order of arrival."""
    return ((version, kept) for _, version, kept in members(connection, study_id))


def members(connection: Connection, study_id: int) -> Iterator[tuple[int, int, Attributes]]:
    """Like `served_headers`, with each instance's ID first. Those that are hidden come last."""
    is_served = and_(header.c.instance_id == instance.c.id, header.c.version == instance.c.version)
    found = select(instance.c.id, instance.c.version, header.c.packed_json).select_from(
        series.join(instance).join(header, is_served)
    )
    for row_id, version, packed in connection.execute(
        found.where(series.c.study_id == study_id).order_by(instance.c.hidden, instance.c.id)
    ):
        yield row_id, version, orjson.loads(index_values.unpack(packed))


def entry_of(connection: Connection, stored: StoredInstance) -> Entry:
    """What the catalog has parsed from a version's file, as if the file had been read again."""
    is_it = header.c.instance_id == stored.id, header.c.version == stored.version
    layout, packed = connection.execute(
        select(header.c.layout, header.c.packed_json).where(*is_it)
    ).one()
    entry = index_values.from_header(orjson.loads(index_values.unpack(packed)), stored.file.syntax)
    return replace(entry, target=stored.target, packed_json=bytes(packed), layout=bytes(layout))


def parses_otherwise(connection: Connection, stored: StoredInstance, entry: Entry) -> bool:
    """Whether a file gives another header than it did, as with another fallback character set."""
    before = entry_of(connection, stored).packed_json
    return index_values.unpack(before) != index_values.unpack(entry.packed_json)


def instance_count(connection: Connection, study_id: int, up_to: int) -> int:
    """Of a study's instances with IDs up to the one given."""
    found = select(func.count()).select_from(series.join(instance))
    return (
        connection.scalar(found.where(series.c.study_id == study_id, instance.c.id <= up_to)) or 0
    )


def newest_instance(connection: Connection) -> tuple[int, datetime] | None:
    """Its ID, and when its file was received."""
    last = select(func.max(instance.c.id)).scalar_subquery()
    found = select(file.c.instance_id, file.c.received_at).where(file.c.instance_id == last)
    row = connection.execute(found.order_by(file.c.received_at).limit(1)).first()
    return (row[0], row[1]) if row else None


def last_change(connection: Connection) -> datetime:
    found = select(CHANGES.table.c.at).order_by(CHANGES.table.c.id.desc()).limit(1)
    return connection.scalar(found) or datetime.min.replace(tzinfo=UTC)


def file_count(connection: Connection, study_id: int) -> int:
    """Of every version."""
    found = select(func.count()).select_from(series.join(instance).join(file))
    return connection.scalar(found.where(series.c.study_id == study_id)) or 0


def studies_of(connection: Connection, patient_key: str) -> list[str]:
    """The one that came last is first."""
    found = select(study.c.uid).where(study.c.patient_key == patient_key)
    return list(connection.scalars(found.order_by(study.c.id.desc())))


def established(
    connection: Connection,
    patient_key: str,
    but: str,
    only_settled: bool = False,
    nor: Collection[str] = (),
) -> list[Attributes]:
    """One study for each name, birth date and sex that a patient is known by, the newest first.

    A study of which only some instances are in doubt is among them, unless `only_settled`.
    """
    reviews = REVIEWS.table.c
    is_in_doubt = exists().where(
        reviews.study == study.c.uid,
        reviews.kind == "patient",
        reviews.state == "open",
        reviews.known_study != study.c.uid,
    )
    latest = (
        select(func.max(study.c.id))
        .where(study.c.patient_key == patient_key, study.c.uid != but)
        .where(~study.c.in_doubt if only_settled else ~is_in_doubt)
        .where(study.c.hidden < int(Hidden.BY_STEP))
        .group_by(study.c.patient_name, study.c.birth_date, study.c.sex)
    )
    if nor:
        latest = latest.where(study.c.uid.not_in(nor))
    found = select(study.c.attributes).where(study.c.id.in_(latest.correlate(None)))
    return list(map(orjson.loads, connection.scalars(found.order_by(study.c.id.desc()))))


def patient_id(connection: Connection, uid: str) -> str | None:
    return connection.scalar(select(study.c.patient_id).where(study.c.uid == uid)) or None


def life_of(connection: Connection, uid: str | None) -> str | None:
    return connection.scalar(select(study.c.life).where(study.c.uid == uid)) or None


def lives(connection: Connection, uid: str, *registers: Register[Any]) -> set[str]:
    """Those of a study that rows of these registers belong to."""
    found = (select(e.table.c.life).where(e.table.c.study == uid) for e in registers)
    return {life for each in found for life in connection.scalars(each)}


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
        return list(map(plain, connection.execute(found.order_by(table.c.id)).mappings()))

    return {str(table.name): rows(table) for table in _DECISIONS}


def put_decisions(connection: Connection, decided: dict[str, list[dict[str, Any]]]) -> None:
    for register in (CORRECTIONS, REVIEWS, TRASH):
        register.extend(connection, list(map(with_moments, decided[register.table.name])))


def with_moments(row: dict[str, Any]) -> dict[str, Any]:
    """A row of plain JSON, as its table takes it."""
    moments = (key for key, value in row.items() if value and key.split("_")[-1] == "at")
    return row | {key: datetime.fromisoformat(row[key]) for key in moments}


def is_empty(connection: Connection) -> bool:
    return not any(
        connection.scalar(select(exists(table.select()))) for table in (instance, TRASH.table)
    )


def clear(connection: Connection) -> None:
    """Remove every row but the secrets, which a catalog is never without."""
    for table in reversed(METADATA.sorted_tables):
        if table is not secret:
            connection.execute(table.delete())


def copy(source: Connection, target: Connection) -> None:
    """Replace every row. Both catalogs are at the same revision, on either database."""
    for table in reversed(METADATA.sorted_tables):
        target.execute(table.delete())
    for table in METADATA.sorted_tables:
        for rows in source.execute(table.select().execution_options(yield_per=_BATCH)).partitions():
            target.execute(table.insert(), [row._asdict() for row in rows])
        if "id" in table.c:
            sequences.advance(target, table, sequences.last_id(source, table))
