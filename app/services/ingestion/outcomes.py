"""What became of each received object, as it is reported to the sender."""

from dataclasses import dataclass, field
from enum import Enum

from app.catalog.records import Target
from app.dicom import statuses
from app.errors import FilmroomError
from app.services.ingestion.validation import ReceivedFile


class Result(Enum):
    """What the archive did with an object. The values are the words of the log."""

    STORED = "stored"
    REPLACED = "stored as the newest version"
    UNCHANGED = "already held"
    MENDED = "stored in place of a damaged file"
    IGNORED = "not stored, as other content under its UID came first"
    REFUSED = "refused"


@dataclass(frozen=True)
class Outcome:
    """The final report on one object."""

    source: str
    """The file or the part that the object came as."""
    result: Result
    sop_class: str = ""
    target: Target = field(default_factory=Target)
    error: FilmroomError | None = None
    """Why the object was refused, if it was."""
    is_corrected: bool = False
    """The object's study has been corrected, so it goes out with other values than it came with."""
    is_hidden: bool = False
    """The object is kept, and a rejection or a discontinued step keeps it from being shown."""
    pixel_fault: str | None = None
    """How the object's pixels fall short of its header, if they do and it was not refused."""

    @property
    def warning_status(self) -> int | None:
        """The DICOM status with which to warn the sender, if there is cause to."""
        if self.pixel_fault:
            return statuses.DOES_NOT_MATCH_SOP_CLASS_WARNING
        return statuses.WARNING if self.is_corrected else None


def outcome_of(
    received: ReceivedFile, result: Result, error: FilmroomError | None = None
) -> Outcome:
    """Return an outcome that names a received file by the UIDs that it came with."""
    return Outcome(received.source, result, received.entry.sop_class, received.entry.target, error)
