"""Keep the worklist's orders, and the performed procedure steps."""

from dataclasses import dataclass
from enum import StrEnum
from typing import Any

from app.catalog.repositories.base import Record, Repository


class OrderState(StrEnum):
    SCHEDULED = "scheduled"
    STARTED = "started"
    COMPLETED = "completed"
    DISCONTINUED = "discontinued"
    CANCELLED = "cancelled"


OPEN_STATES = (OrderState.SCHEDULED, OrderState.STARTED)
"""The states in which an order is on the worklist."""


@dataclass(frozen=True)
class Order(Record):
    """One scheduled procedure step."""

    state: OrderState
    study: str
    """The UID that the modality is told to use."""
    linked_study: str | None
    """The first of the studies that have come for the order."""
    patient_id: str
    accession_number: str
    date: str
    attributes: dict[str, Any]
    entered: dict[str, Any] | None = None
    """If its patient has been merged or corrected, its attributes without that."""
    is_all_day: bool = False
    """It was given a day and no time. Its attributes say midnight, as modalities need a time."""


@dataclass(frozen=True)
class PerformedStep(Record):
    uid: str
    state: str
    study: str | None
    """The first study that the step names."""
    attributes: dict[str, Any]


ORDERS = Repository("worklist", Order, ordered=True)

STEPS = Repository("step", PerformedStep)
