"""The archive's totals and state of health."""

import shutil
from dataclasses import dataclass

from app.catalog import maintenance
from app.catalog.repositories import marks
from app.catalog.repositories.reviews import REVIEWS
from app.services.archive import Archive
from app.services.callers import Caller, Right
from app.services.preservation import copies, integrity


@dataclass(frozen=True)
class Totals:
    studies: int
    instances: int
    jobs: dict[str, int]
    open_qa_items: int
    verify_faults: int
    disk_free_bytes: int


def lag_of_copies(archive: Archive, caller: Caller) -> list[copies.Lag]:
    caller.require(Right.SEARCH)
    with archive.catalog.read() as connection:
        return [copies.lag(connection, each) for each in archive.copies]


def totals(archive: Archive, caller: Caller) -> Totals:
    caller.require(Right.SEARCH)
    with archive.catalog.read() as connection:
        return Totals(
            *maintenance.totals(connection),
            open_qa_items=REVIEWS.count(connection, state="open"),
            verify_faults=int(marks.mark(connection, integrity.FAULTS) or 0),
            disk_free_bytes=shutil.disk_usage(archive.settings.data).free,
        )
