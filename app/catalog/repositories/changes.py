"""The change feed."""

from dataclasses import dataclass

from app.catalog.repositories.base import Record, Register
from app.config import ChangeKind


@dataclass(frozen=True)
class Change(Record):
    kind: ChangeKind
    study: str | None
    series: str | None
    instance: str | None


CHANGES = Register("change", Change, ordered=True)
