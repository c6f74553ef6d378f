"""Keep the entries of the trash, and what outlasts an evicted study."""

from dataclasses import dataclass
from typing import Any

from app.catalog.repositories.base import Record, Repository


@dataclass(frozen=True)
class Trashed(Record):
    user: str
    study: str | None
    series: str | None
    instance: str | None
    patient_id: str
    patient_name: str
    instance_count: int


@dataclass(frozen=True)
class Evicted(Record):
    """A study that was removed to make room. Its patient's dose has to outlast it."""

    study: str
    life: str
    """A generation of its own, which names its folder in the journal."""
    dose: dict[str, Any]
    """A `doses.SavedDose`."""


TRASH = Repository("trash", Trashed)

EVICTED = Repository("evicted", Evicted)
