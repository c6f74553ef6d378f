"""The records that go into the catalog and that come out of it."""

from dataclasses import dataclass
from datetime import datetime
from enum import IntEnum
from typing import NamedTuple, TypedDict

from app import file_keys
from app.dicom.attributes import Level
from app.dicom.identity import Patient
from app.dicom.json_model import Attributes
from app.dicom.query_keys import Key
from app.dicom.sop_classes import NonPatientCategory
from app.dicom.transfer_syntaxes import TransferSyntax


class Hidden(IntEnum):
    """Why an instance is hidden, from the least cause to the gravest.

    As the view of a search or a retrieval, it shows what is hidden for this or a lesser cause.
    """

    NO = 0
    QUALITY = 1
    """It is rejected for quality reasons."""
    EXPIRED = 2
    """It is rejected because its retention period has expired."""
    BY_STEP = 3
    """Its performed step was discontinued for a wrong worklist entry, and a QA item is open."""
    WRONG = 4
    """It is rejected for patient safety, or for a wrong worklist entry."""
    ANY = 5
    """No instance has this value. It is the view that shows everything."""


@dataclass(frozen=True, slots=True)
class Target:
    """A study, a series or an instance; or, with a category, objects that have no patient."""

    study: str | None = None
    series: str | None = None
    instance: str | None = None
    category: NonPatientCategory | None = None

    @property
    def uids(self) -> list[str]:
        """The UIDs that are set, from the study down."""
        return [uid for uid in (self.study, self.series, self.instance) if uid is not None]

    def __str__(self) -> str:
        uids = {"instance": self.instance, "series": self.series, "study": self.study}
        return " in ".join(f"{level} {uid}" for level, uid in uids.items() if uid)


@dataclass(frozen=True)
class Selection:
    """The instances to retrieve: those that meet every field. An empty field matches all."""

    patient_id: str = ""
    issuer: str | None = None
    studies: tuple[str, ...] = ()
    series: tuple[str, ...] = ()
    instances: tuple[str, ...] = ()


@dataclass(frozen=True, slots=True)
class StoredFile:
    """The file that holds one version of an instance."""

    key: str
    """Its name in the storage; see `app.file_keys`."""
    sha256: str
    size: int
    syntax: TransferSyntax
    data_start: int
    """The offset at which its data set begins."""
    has_meta: bool
    """It begins with the preamble and file meta information of Part 10."""
    origin: str | None = None
    """If it was compressed as it came in, a digest of the data set that was received."""
    is_damaged: bool = False
    """It did not match its hash when it was last checked."""

    @property
    def identity(self) -> str:
        """A name for the file's content, for caches and ETags.

        A damaged file has another, as its header may be a placeholder until it is repaired.
        """
        return f"{self.key} damaged" if self.is_damaged else self.key


class FileHistory(TypedDict, total=False):
    """How a file first came in, for one that is catalogued again, as from the trash or a backup.

    What is left out is as for a file that has just been received.
    """

    version: int
    received_at: datetime
    sender: str


@dataclass(frozen=True, slots=True)
class StoredInstance:
    """One version of an instance."""

    id: int
    version: int
    target: Target
    sop_class: str
    file: StoredFile
    amendments: bytes | None = None
    """Its study's corrections, for `app.dicom.amendments`."""
    is_on_hold: bool = False
    hidden: int = Hidden.NO
    patient: Patient | None = None
    is_in_doubt: bool = False
    """Its study is in doubt, so it may not be that patient's."""

    @property
    def uid(self) -> str:
        return self.target.instance or ""


class RowIds(NamedTuple):
    """The IDs for an instance's row, and for its series' and its study's if it is their first."""

    instance: int
    series: int
    study: int

    @classmethod
    def of(cls, arrival: int) -> "RowIds":
        """Return the IDs of a file with this arrival time."""
        return cls(arrival, arrival, arrival)

    @classmethod
    def in_key(cls, key: str) -> "RowIds | None":
        """Return the IDs that a file's key gives, or None if the key has no arrival time."""
        arrival = file_keys.arrival_of(key)
        return cls.of(arrival) if arrival else None


@dataclass(frozen=True)
class IndexEntry:
    """Everything that the catalog records about a received file, but for where it is kept."""

    target: Target
    sop_class: str
    study: Attributes
    """The attributes of the study, and of the patient too."""
    series: Attributes
    instance: Attributes
    packed_json: bytes
    """The whole header in DICOM JSON, compressed."""
    layout: bytes
    """A dumped `app.dicom.layout.Layout`."""
    ids: RowIds | None = None
    """None if the file's key does not give them. New ones are then made, and journaled."""
    is_moved: bool = False
    """Its series has been moved, so the target and the study's attributes are not its file's."""
    parents_digest: int | None = None
    """A digest of what its file gives its study and series: their attributes, and its SOP class.

    The instances of a series mostly share one, so a rebuild reads one header for them all.
    """


@dataclass(frozen=True)
class SortOrder:
    """An attribute that search results are sorted by."""

    tag: int
    descending: bool = False


@dataclass(frozen=True)
class Query:
    """A search: the level of its results, the keys to match, and how to sort."""

    level: Level
    keys: tuple[Key, ...] = ()
    order: tuple[SortOrder, ...] = ()
    category: NonPatientCategory | None = None
    view: Hidden = Hidden.NO
    time_zone: int | None = None
    """The keys' offset from UTC in minutes. With None, times are compared as they are stored."""
