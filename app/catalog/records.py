"""What goes into the catalog and what comes out of it."""

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

from app import file_keys
from app.dicom.attributes import Level
from app.dicom.identity import Patient
from app.dicom.json_model import Attributes
from app.dicom.query_keys import Key
from app.dicom.sop_classes import Category
from app.dicom.transfer_syntaxes import Syntax


class Hidden(IntEnum):
    """Why an instance is hidden. As a view, it shows what is hidden for this or a lesser cause."""

    NO = 0
    QUALITY = 1
    EXPIRED = 2
    BY_STEP = 3
    """Its performed step was discontinued for a wrong worklist entry, and a QA item is open."""
    WRONG = 4
    """It is rejected for patient safety, or for a wrong worklist entry."""
    ANY = 5


@dataclass(frozen=True, slots=True)
class Target:
    """A study, a series or an instance; or, with a category, objects that have no patient."""

    study: str | None = None
    series: str | None = None
    instance: str | None = None
    category: Category | None = None

    @property
    def uids(self) -> list[str]:
        return [uid for uid in (self.study, self.series, self.instance) if uid is not None]

    def __str__(self) -> str:
        named = {"instance": self.instance, "series": self.series, "study": self.study}
        return " in ".join(f"{level} {uid}" for level, uid in named.items() if uid)


@dataclass(frozen=True)
class Selection:
    """The instances that meet all of these. An empty one does not constrain."""

    patient_id: str = ""
    issuer: str | None = None
    studies: tuple[str, ...] = ()
    series: tuple[str, ...] = ()
    instances: tuple[str, ...] = ()


@dataclass(frozen=True, slots=True)
class StoredFile:
    key: str
    sha256: str
    size: int
    syntax: Syntax
    data_start: int
    has_meta: bool
    """It begins with the preamble and file meta information of Part 10."""
    origin: str | None = None
    """If it was compressed as it came in, a digest of the data set that was received."""
    is_damaged: bool = False
    """It lacked its hash when it was last checked."""

    @property
    def identity(self) -> str:
        """For caches and ETags. A damaged file's header may be a stand-in, until it is mended."""
        return f"{self.key} damaged" if self.is_damaged else self.key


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
    """Its study is, so it may not be that patient's."""

    @property
    def uid(self) -> str:
        return self.target.instance or ""


class RowIds(NamedTuple):
    """For an instance's row, and for those of its series and its study if it is their first."""

    instance: int
    series: int
    study: int

    @classmethod
    def of(cls, arrival: int) -> "RowIds":
        return cls(arrival, arrival, arrival)

    @classmethod
    def in_key(cls, key: str) -> "RowIds | None":
        arrival = file_keys.arrival_of(key)
        return cls.of(arrival) if arrival else None


@dataclass(frozen=True)
class Entry:
    """Everything that the catalog records about a received file, but for where it is kept."""

    target: Target
    sop_class: str
    study: Attributes
    """The patient's attributes too."""
    series: Attributes
    instance: Attributes
    packed_json: bytes
    layout: bytes
    ids: RowIds | None = None
    """None if the file's key does not give them. New ones are then made, and journaled."""
    is_moved: bool = False
    """Its series has been moved, so the target and the study's attributes are not its file's."""


@dataclass(frozen=True)
class Order:
    tag: int
    descending: bool = False


@dataclass(frozen=True)
class Query:
    level: Level
    keys: tuple[Key, ...] = ()
    order: tuple[Order, ...] = ()
    category: Category | None = None
    view: Hidden = Hidden.NO
