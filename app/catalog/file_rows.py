"""Look up, flag and delete the catalog's rows of stored files."""

from collections.abc import Collection, Iterator, Sequence
from datetime import UTC, datetime
from typing import Any, NamedTuple

from sqlalchemy import func, select

from app.catalog.batches import in_batches
from app.catalog.database import Connection
from app.catalog.journal.snapshots import row_as_json, rows_as_json
from app.catalog.records import StoredInstance
from app.catalog.repositories.trash import TRASH
from app.catalog.tables import file, header, instance, series

_KEYS_PER_STATEMENT = 10_000
# A file's row in the form that the trash keeps: with its instance's UID, and without its IDs.
_FILE_ROWS = select(
    instance.c.uid, *(column for column in file.c if column.name not in ("instance_id", "version"))
).join_from(instance, file)


class NewestInstance(NamedTuple):
    id: int
    received_at: datetime
    """When its first file was received."""


def catalogued_keys(connection: Connection, keys: Collection[str]) -> set[str]:
    """Return those of the file keys that belong to an instance. The trash does not count."""
    catalogued: set[str] = set()
    for batch in in_batches(keys, _KEYS_PER_STATEMENT):
        catalogued.update(connection.scalars(select(file.c.key).where(file.c.key.in_(batch))))
    return catalogued


def trashed_files(connection: Connection) -> Iterator[dict[str, Any]]:
    """Yield the row of each file in the trash."""
    for rows in connection.scalars(select(TRASH.table.c.files)):
        yield from rows


def count_files_in_study(connection: Connection, study_id: int) -> int:
    """Count a study's files, including the versions that are not served."""
    statement = select(func.count()).select_from(series.join(instance).join(file))
    return connection.scalar(statement.where(series.c.study_id == study_id)) or 0


def newest_instance(connection: Connection) -> NewestInstance | None:
    """Return the instance with the highest ID, or None if the catalog has no instance."""
    highest_id = select(func.max(instance.c.id)).scalar_subquery()
    statement = (
        select(file.c.instance_id, file.c.received_at)
        .where(file.c.instance_id == highest_id)
        .order_by(file.c.received_at)
        .limit(1)
    )
    row = connection.execute(statement).first()
    return NewestInstance(*row) if row else None


def last_received_at(connection: Connection, uid: str) -> datetime:
    """Return when an instance's latest version was received, or the year 1 if it is unknown."""
    statement = select(func.max(file.c.received_at)).join_from(instance, file)
    received_at: datetime | None = connection.scalar(statement.where(instance.c.uid == uid))
    return received_at or datetime.min.replace(tzinfo=UTC)


def mark_damaged(connection: Connection, key: str, is_damaged: bool) -> None:
    """Flag a file as damaged, or as intact again."""
    connection.execute(file.update().where(file.c.key == key).values(damaged=is_damaged))


def delete_version_rows(connection: Connection, stored: StoredInstance) -> None:
    """Delete the header row and the file row of one version of an instance."""
    for table in (header, file):
        connection.execute(
            table.delete().where(
                table.c.instance_id == stored.id, table.c.version == stored.version
            )
        )


def delete_version(connection: Connection, version: StoredInstance) -> dict[str, Any]:
    """Delete the rows of a version that is not served, and return its file row."""
    row = connection.execute(_FILE_ROWS.where(file.c.key == version.file.key)).mappings().one()
    delete_version_rows(connection, version)
    return row_as_json(row)


def delete_instances(
    connection: Connection, instances: Sequence[StoredInstance]
) -> list[dict[str, Any]]:
    """Delete the instances' rows, and return their file rows, each instance's served one first.

    Their studies have to be rebuilt afterwards.
    """
    is_not_served = file.c.version != instance.c.version
    rows: list[dict[str, Any]] = []
    for ids in in_batches(sorted(stored.id for stored in instances)):
        statement = _FILE_ROWS.where(instance.c.id.in_(ids)).order_by(
            instance.c.id, is_not_served, file.c.version
        )
        rows += rows_as_json(connection.execute(statement))
        for table in (header, file):
            connection.execute(table.delete().where(table.c.instance_id.in_(ids)))
        connection.execute(instance.delete().where(instance.c.id.in_(ids)))
    return rows
