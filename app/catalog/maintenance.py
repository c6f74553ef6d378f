"""Count, clear and copy the catalog as a whole."""

from typing import NamedTuple

from sqlalchemy import exists, func, select

from app.catalog import sequences
from app.catalog.batches import BATCH_SIZE
from app.catalog.database import Connection
from app.catalog.repositories.trash import TRASH
from app.catalog.tables import METADATA, instance, job, secret, study


class CatalogTotals(NamedTuple):
    studies: int
    instances: int
    """The instances in studies, which leaves out objects that belong to no patient."""
    jobs_by_state: dict[str, int]


def totals(connection: Connection) -> CatalogTotals:
    """Count the studies, their instances and the jobs."""
    studies, instances = connection.execute(
        select(func.count(), func.sum(study.c.instance_count))
    ).one()
    jobs = connection.execute(select(job.c.state, func.count()).group_by(job.c.state))
    return CatalogTotals(studies, int(instances or 0), dict(jobs.all()))


def is_empty(connection: Connection) -> bool:
    """Tell whether the catalog has no instance, not even in the trash."""
    return not any(
        connection.scalar(select(exists(table.select()))) for table in (instance, TRASH.table)
    )


def clear(connection: Connection) -> None:
    """Remove every row but the secrets, which a catalog is never without."""
    for table in reversed(METADATA.sorted_tables):
        if table is not secret:
            connection.execute(table.delete())


def copy_all_rows(source: Connection, target: Connection) -> None:
    """Replace every row of the target catalog with the source's.

    Both have to be at the same revision. Each may be on either database.
    """
    for table in reversed(METADATA.sorted_tables):
        target.execute(table.delete())
    for table in METADATA.sorted_tables:
        all_rows = table.select().execution_options(yield_per=BATCH_SIZE)
        for rows in source.execute(all_rows).partitions():
            target.execute(table.insert(), [row._asdict() for row in rows])
        if "id" in table.c:
            sequences.advance(target, table, sequences.last_id(source, table))
