"""Count, clear and copy the catalog as a whole."""

from typing import NamedTuple

from sqlalchemy import exists, func, select

from app.catalog import sequences
from app.catalog.batches import BATCH_SIZE
from app.catalog.database import Connection
from app.catalog.file_rows import file_count as file_count  # MOVED
from app.catalog.file_rows import known_keys as known_keys  # MOVED
from app.catalog.file_rows import last_received as last_received  # MOVED
from app.catalog.file_rows import mark_damaged as mark_damaged  # MOVED
from app.catalog.file_rows import newest_instance as newest_instance  # MOVED
from app.catalog.file_rows import take_out as take_out  # MOVED
from app.catalog.file_rows import take_out_version as take_out_version  # MOVED
from app.catalog.file_rows import trashed_files as trashed_files  # MOVED
from app.catalog.generations import life_of as life_of  # MOVED
from app.catalog.generations import lives as lives  # MOVED
from app.catalog.patients import established as established  # MOVED
from app.catalog.repositories.audit_events import recent_events as recent_events  # MOVED
from app.catalog.repositories.changes import last_change as last_change  # MOVED
from app.catalog.repositories.trash import TRASH
from app.catalog.stored_headers import entry_of as entry_of  # MOVED
from app.catalog.stored_headers import members as members  # MOVED
from app.catalog.stored_headers import parses_otherwise as parses_otherwise  # MOVED
from app.catalog.stored_headers import served_headers as served_headers  # MOVED
from app.catalog.study_decisions import decided_studies as decided_studies  # MOVED
from app.catalog.study_decisions import decisions as decisions  # MOVED
from app.catalog.study_decisions import put_decisions as put_decisions  # MOVED
from app.catalog.study_decisions import with_moments as with_moments  # MOVED
from app.catalog.study_lookups import instance_count as instance_count  # MOVED
from app.catalog.study_lookups import patient_id as patient_id  # MOVED
from app.catalog.study_lookups import studies_of as studies_of  # MOVED
from app.catalog.study_lookups import study_uids as study_uids  # MOVED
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


def copy(source: Connection, target: Connection) -> None:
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
