"""Read the archive's lists, and its state of health."""

import shutil
import time
from dataclasses import dataclass
from typing import Any, TypeVar

from app.catalog import registers, upkeep
from app.catalog.registers import CHANGES, EVENTS, REVIEWS, Record, Register
from app.services import audit, copies, custody
from app.services.archive import Archive
from app.services.callers import Caller, Right

R = TypeVar("R", bound=Record)


def listed(archive: Archive, caller: Caller, register: Register[R], **conditions: Any) -> list[R]:
    """The change feed holds only UIDs. Every other list is for administrators."""
    caller.require(Right.SEARCH if register.table is CHANGES.table else Right.ADMINISTER)
    if register.table is EVENTS.table and conditions.get("after") is None:
        time.sleep(2 * audit.DELAY)  # for what other workers have yet to write
    with archive.catalog.read() as connection:
        return register.find(connection, **conditions)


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
            *upkeep.totals(connection),
            open_qa_items=REVIEWS.count(connection, state="open"),
            verify_faults=int(registers.mark(connection, custody.FAULTS) or 0),
            disk_free_bytes=shutil.disk_usage(archive.settings.data).free,
        )
