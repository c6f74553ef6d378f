"""Keep the events of the audit trail."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from sqlalchemy import select

from app.catalog.batches import in_batches
from app.catalog.database import Connection
from app.catalog.repositories.base import Record, Repository


@dataclass(frozen=True)
class Event(Record):
    code: str
    """Its DICOM event ID, such as 110104."""
    name: str
    action: str
    """C, R, U, D or E: create, read, update, delete or execute."""
    failed: bool
    user: str
    address: str
    protocol: str
    study: str | None
    patient_id: str | None
    detail: str
    count: int
    """How often it happened in the five minutes from `at`."""


EVENTS = Repository("audit", Event, ordered=True)


def repeat_last(connection: Connection, differences: Sequence[dict[str, Any]]) -> None:
    """Add events like the one that the transaction has just added, but for some columns."""
    events = EVENTS.table
    last = connection.execute(events.select().order_by(events.c.id.desc()).limit(1)).one()._asdict()
    del last["id"]
    EVENTS.extend(connection, [last | columns for columns in differences])


def recent_events(
    connection: Connection, folds: list[str], since: datetime
) -> Iterator[tuple[int, str, int]]:
    """Yield the ID, the fold and the count of each event since a time that has one of these folds.

    A fold is the text that events share if they are counted as one.
    """
    events = EVENTS.table.c
    for batch in in_batches(folds):
        statement = select(events.id, events.fold, events["count"]).where(
            events.fold.in_(batch), events.at >= since
        )
        yield from connection.execute(statement).all()
