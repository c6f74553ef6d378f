"""Keep the QA items: questions about a study that a person has to answer."""

from dataclasses import dataclass
from datetime import datetime
from enum import StrEnum

from app.catalog.repositories.base import Record, Repository


class ReviewState(StrEnum):
    OPEN = "open"
    ACCEPTED = "accepted"
    CORRECTED = "corrected"
    REJECTED = "rejected"


class ReviewKind(StrEnum):
    PATIENT = "patient"
    ORDER = "order"
    JOURNAL = "journal"
    STEP = "step"
    CONFLICT = "conflict"
    REJECTION = "rejection"
    PIXELS = "pixels"


DOUBT_KINDS = (ReviewKind.PATIENT, ReviewKind.JOURNAL)
"""The kinds of QA item that ask whose a study is."""


@dataclass(frozen=True)
class Review(Record):
    kind: ReviewKind
    """`patient`: the study is at odds with its patient's others. `order`: it may belong to an
    order. `journal`: a decision about it has been lost. `step`: some of its images were made
    under a wrong worklist entry. `conflict`: instances were refused, and are kept aside.
    `rejection`: its note names another patient's images, or is from an earlier release.
    `pixels`: some of its images lack pixels that their headers describe."""
    state: ReviewState
    study: str
    order: int | None
    """The ID of the order that is suggested. The known values are then that order's."""
    patient_id: str
    arrived: dict[str, str]
    """The name, birth date and sex that came."""
    known: dict[str, str]
    known_study: str
    """The study that the known values are from. It may be the same study."""
    differences: list[str]
    holds: bool
    """The study is hidden until this is resolved."""
    resolved_by: str | None
    resolved_at: datetime | None
    cause: str | None = None
    """The cause in words, where the kind and the differences do not say it all."""
    merged_into: str | None = None
    """If the Patient ID is retired, the one that has taken its place."""
    rejection: int | None = None
    """The ID of the rejection that it is about."""

    @property
    def is_within_study(self) -> bool:
        """Whether the QA item sets some of its study against the rest, not against another."""
        return self.known_study == self.study


REVIEWS = Repository("review", Review)
