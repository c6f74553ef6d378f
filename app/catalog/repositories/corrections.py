"""Keep the corrections of studies and patients, and the placements of moved series."""

from dataclasses import dataclass
from datetime import datetime
from enum import StrEnum
from typing import Any

from app.catalog.repositories.base import Record, Repository
from app.dicom.identity import Patient


class CorrectionKind(StrEnum):
    CORRECT = "correct"
    MOVE = "move"
    MERGE = "merge"
    MOVE_SERIES = "move-series"
    SPLIT = "split"


@dataclass(frozen=True)
class Correction(Record):
    batch: str
    """The same for corrections that were made together, and are undone together."""
    kind: CorrectionKind
    study: str
    """Empty for a patient who has orders and no study."""
    user: str
    reason: str
    before: dict[str, Any]
    """The values as they were received, in DICOM JSON."""
    after: dict[str, Any]
    undone_at: datetime | None
    series: str | None = None
    """The series that it corrects, or moves into the study."""
    source: str | None = None
    """The study that the series has left."""
    peers: list[str] | None = None
    """The peers that were sent the study before this was made or undone, and have other values."""


@dataclass(frozen=True)
class CorrectionRow(Correction):
    """A correction with the columns that the management API leaves out."""

    life: str = ""
    """The generation of `study`."""
    source_life: str | None = None
    """The generation of `source`."""
    patient: str | None = None
    """The key of the patient whose study it was. What it says of the person counts only while
    the study is theirs. Null in a correction of the first release, until it is filled in."""


@dataclass(frozen=True)
class PatientChange(Record):
    """A merge, or a correction of a patient. Each study that it reaches has a correction too."""

    batch: str
    kind: CorrectionKind
    """`CORRECT` or `MERGE`."""
    life: str
    """A generation of its own, which names its folder in the journal."""
    user: str
    reason: str
    patient_id: str
    issuer: str
    successor_id: str
    successor_issuer: str
    before: dict[str, Any]
    """What the patient's record said."""
    spellings: list[dict[str, Any]]
    """Each name, birth date and sex that the patient was known by."""
    after: dict[str, Any]
    undone_at: datetime | None

    @property
    def patient(self) -> Patient:
        """The patient's ID and issuer before the change."""
        return Patient(self.patient_id, self.issuer)

    @property
    def successor(self) -> Patient:
        """The patient's ID and issuer after the change, which differ only if the ID is retired."""
        return Patient(self.successor_id, self.successor_issuer)


@dataclass(frozen=True)
class Placement(Record):
    """The study that a moved series is in, whichever study its files name."""

    series: str
    study: str
    life: str
    """The generation of `study`."""
    studies: list[str]
    """The UIDs of all the studies that the series has been in, in order."""
    attributes: dict[str, Any]
    """The attributes of the study, as they were received."""


CORRECTIONS = Repository("correction", Correction)

CORRECTION_ROWS = Repository("correction", CorrectionRow)

PATIENT_CHANGES = Repository("patient_change", PatientChange)

PLACEMENTS = Repository("placement", Placement)
