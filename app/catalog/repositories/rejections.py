"""Keep the rejections, which hide instances (IHE IOCM)."""

from dataclasses import dataclass
from datetime import datetime
from enum import StrEnum

from app.catalog.repositories.base import Record, Repository
from app.dicom.rejection_notes import Reason


class RejectionState(StrEnum):
    ACTIVE = "active"
    REVERSED = "reversed"
    PENDING = "pending"
    IGNORED = "ignored"


@dataclass(frozen=True)
class Rejection(Record):
    reason: Reason
    state: RejectionState
    """Only an `active` one hides anything. A `pending` one waits for its QA item. An `ignored`
    one was turned down there, or is for retention and from a sender that may not expire images."""
    study: str
    note: str | None
    """The UID of its rejection note."""
    step: str | None
    """Instead of a note, the performed step that was discontinued."""
    user: str
    instances: list[str]
    series: list[str]
    """The series that it hides whole."""
    confined: bool
    """It hides nothing outside its study."""
    reversed_by: str | None
    reversed_at: datetime | None


REJECTIONS = Repository("rejection", Rejection)
