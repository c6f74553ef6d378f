"""The audit trail's events."""

from dataclasses import dataclass

from app.catalog.repositories.base import Record, Register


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


EVENTS = Register("audit", Event, ordered=True)
