"""Report the archive's totals, and how far behind its copies are."""

import shutil
from dataclasses import dataclass

from app.catalog import maintenance
from app.catalog.repositories import marks
from app.catalog.repositories.reviews import REVIEWS, ReviewState
from app.services.archive import Archive
from app.services.callers import Caller, Right
from app.services.preservation import copies, integrity


@dataclass(frozen=True)
class Totals:
    """The numbers that the status page and the metrics show."""

    studies: int
    instances: int
    jobs: dict[str, int]
    open_qa_items: int
    verify_faults: int
    disk_free_bytes: int


def lag_of_copies(archive: Archive, caller: Caller) -> list[copies.Lag]:
    """Return how far each copy is behind the archive."""
    caller.require(Right.SEARCH)
    with archive.catalog.read() as connection:
        return [copies.lag_of(connection, copy) for copy in archive.copies]


def totals(archive: Archive, caller: Caller) -> Totals:
    """Return the archive's counts, and its free disk space."""
    caller.require(Right.SEARCH)
    with archive.catalog.read() as connection:
        studies, instances, jobs_by_state = maintenance.totals(connection)
        return Totals(
            studies=studies,
            instances=instances,
            jobs=jobs_by_state,
            open_qa_items=REVIEWS.count(connection, state=ReviewState.OPEN),
            verify_faults=int(marks.get_mark(connection, integrity.FAULT_COUNT_MARK) or 0),
            disk_free_bytes=shutil.disk_usage(archive.settings.data).free,
        )
