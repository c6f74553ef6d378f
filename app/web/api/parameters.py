"""The path and query parameters that several routers take.

An empty query parameter counts as absent, unless its type is marked `MayBeEmpty`. A validator's
ValueError becomes a 400 that reads "NAME is not valid: MESSAGE".
"""

from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Annotated, Any

from fastapi import Path, Query
from pydantic import AfterValidator, BeforeValidator

from app.dicom import identity
from app.errors import NotFound

_MAX_ID_DIGITS = 18  # which always fit the catalog's 64 bits


@dataclass(frozen=True)
class MayBeEmpty:
    """Marks a query parameter for which `name=` means something."""


def parse_record_id(text: str) -> int:
    if not (text.isascii() and text.isdigit() and len(text) <= _MAX_ID_DIGITS):
        raise NotFound(f"There is nothing with the ID {text}")
    return int(text)


def _require_printable(text: str) -> str:
    if not text.isprintable():
        raise ValueError("expected text")
    return text


def _normalize_patient_id(text: str) -> str:
    return identity.Patient.from_text(text).id or text


def parse_time(text: str) -> datetime:
    """Read an ISO 8601 time, which is in UTC unless it says otherwise."""
    try:
        # A `+` that was not escaped has become a space by now.
        moment = datetime.fromisoformat(text.replace(" ", "+"))
        return moment.replace(tzinfo=moment.tzinfo or UTC).astimezone(UTC)
    except (ValueError, OverflowError) as error:
        raise ValueError("expected a time such as 2030-01-31T12:00:00Z") from error


RecordId = Annotated[
    int,
    Path(alias="id", description="Its ID in the list.", json_schema_extra={"minimum": 1}),
    BeforeValidator(parse_record_id),
]
StudyUid = Annotated[str, Path(description="Study Instance UID", examples=["1.2.840.99999.1"])]
PatientId = Annotated[str, Path(alias="patient", description="Patient ID")]
PeerTitle = Annotated[str, Path(description="The peer's AE title.", examples=["CT1"])]

Text = Annotated[str, AfterValidator(_require_printable)]
StudyFilter = Annotated[Text | None, Query(description="Only those about this study.")]
PatientFilter = Annotated[
    Annotated[Text, AfterValidator(_normalize_patient_id)] | None,
    Query(description="Only those about this Patient ID."),
]
SinceFilter = Annotated[
    datetime | None, Query(description="Only those from this time on."), BeforeValidator(parse_time)
]


def given(**filters: Any) -> dict[str, Any]:
    """Keep the filters that the request has. To a service, None would mean "is null"."""
    return {name: value for name, value in filters.items() if value is not None}
