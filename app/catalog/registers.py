"""The tables that are plain lists of records, such as tokens, changes, QA items and orders.

Each record's fields are columns of its table, and are what the management API shows.
"""

import time
from collections.abc import Sequence
from dataclasses import dataclass, fields
from datetime import UTC, datetime
from functools import cache
from typing import Any, Generic, Literal, TypeVar

from pydantic import ConfigDict
from sqlalchemy import ColumnElement, Delete, Table, Update, bindparam, func, select

from app.catalog import drafts, journal, postgresql, prepared
from app.catalog.database import Catalog, Connection
from app.catalog.tables import METADATA
from app.config import ChangeKind
from app.dicom.identity import Patient
from app.dicom.rejection_notes import Reason

Role = Literal["reader", "writer", "admin"]
ReviewState = Literal["open", "accepted", "corrected", "rejected"]
ReviewKind = Literal["patient", "order", "journal", "step", "conflict", "rejection"]
DOUBTS: tuple[ReviewKind, ...] = ("patient", "journal")
"""The kinds of QA item that ask whose a study is."""
CorrectionKind = Literal["correct", "move", "merge", "move-series", "split"]
RejectionState = Literal["active", "reversed", "pending", "ignored"]
OrderState = Literal["scheduled", "started", "completed", "discontinued", "cancelled"]


@dataclass(frozen=True)
class Record:
    __pydantic_config__ = ConfigDict(use_attribute_docstrings=True)

    id: int
    at: datetime


@dataclass(frozen=True)
class Token(Record):
    name: str
    role: Role
    studies: list[str] | None
    """The only studies that it opens; null for all."""
    expires_at: datetime | None
    revoked_at: datetime | None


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


@dataclass(frozen=True)
class Change(Record):
    kind: ChangeKind
    study: str | None
    series: str | None
    instance: str | None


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
    """Those that were sent the study before it was made or undone, and so have other values."""


@dataclass(frozen=True)
class CorrectionRow(Correction):
    """With the columns that the management API leaves out."""

    life: str = ""
    source_life: str | None = None
    patient: str | None = None
    """The key of the patient whose study it was. What it says of the person counts only while
    the study is theirs. Null in a correction of the first release, until it is filled in."""


@dataclass(frozen=True)
class PatientChange(Record):
    """A merge, or a correction of a patient. Each study that it reaches has a correction too."""

    batch: str
    kind: Literal["correct", "merge"]
    life: str
    """Names its folder in the journal."""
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
        return Patient(self.patient_id, self.issuer)

    @property
    def successor(self) -> Patient:
        """Who the patient is afterwards. It is the same one unless their ID is retired."""
        return Patient(self.successor_id, self.successor_issuer)


@dataclass(frozen=True)
class Placement(Record):
    """Where a series is that has been moved, whichever study its files name."""

    series: str
    study: str
    life: str
    studies: list[str]
    """All that it has been in, in order."""
    attributes: dict[str, Any]
    """Those of the study, as they were received."""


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
    """Those that it hides whole."""
    confined: bool
    """It hides nothing outside its study."""
    reversed_by: str | None
    reversed_at: datetime | None


@dataclass(frozen=True)
class Review(Record):
    kind: ReviewKind
    """`patient`: the study is at odds with its patient's others. `order`: it may belong to an
    order. `journal`: a decision about it has been lost. `step`: some of its images were made
    under a wrong worklist entry. `conflict`: instances were refused, and are kept aside.
    `rejection`: its note names another patient's images, or is from an earlier release."""
    state: ReviewState
    study: str
    order: int | None
    """The order that is suggested. The known values are then its."""
    patient_id: str
    arrived: dict[str, str]
    """The name, birth date and sex that came."""
    known: dict[str, str]
    known_study: str
    """Where the known ones are from. It may be the same study."""
    differences: list[str]
    holds: bool
    """The study is hidden until this is resolved."""
    resolved_by: str | None
    resolved_at: datetime | None
    cause: str | None = None
    """In words, where the kind and the differences do not say it all."""
    merged_into: str | None = None
    """If the Patient ID is retired, the one that has taken its place."""
    rejection: int | None = None
    """The one that it is about."""

    @property
    def is_within_study(self) -> bool:
        """Whether it sets some of the study against the rest, and not against another study."""
        return self.known_study == self.study


@dataclass(frozen=True)
class Order(Record):
    """One scheduled procedure step."""

    state: OrderState
    study: str
    """The UID that the modality is told to use."""
    linked_study: str | None
    """The first of those that have come for it."""
    patient_id: str
    accession_number: str
    date: str
    attributes: dict[str, Any]
    entered: dict[str, Any] | None = None
    """If its patient has been merged or corrected, its attributes without that."""


@dataclass(frozen=True)
class PerformedStep(Record):
    uid: str
    state: str
    study: str | None
    """The first that it names."""
    attributes: dict[str, Any]


@dataclass(frozen=True)
class Evicted(Record):
    """A study that was removed to make room. Its patient's dose has to outlast it."""

    study: str
    life: str
    dose: dict[str, Any]


R = TypeVar("R", bound=Record)


class Register(Generic[R]):
    """In the conditions, a keyword names a column that has to equal its value.

    A tuple stands for any of its values. Writes to a table of decisions are noted for the journal.
    """

    def __init__(self, name: str, record: type[R], ordered: bool = False) -> None:
        self.table: Table = METADATA.tables[name]
        self.record = record
        self._columns = [self.table.c[each.name] for each in fields(record)]
        self._is_ordered = ordered
        self._is_journaled = name in journal.DECIDED
        self._insert = self.table.insert()
        self._any = select(self.table.c.id).limit(1)
        self._by = cache(
            lambda name: select(*self._columns).where(self.table.c[name] == bindparam("value"))
        )

    def add(self, connection: Connection, **values: Any) -> R:
        self.take_turn(connection)
        adding = self._insert.returning(*self._columns)
        added = self.record(*connection.execute(adding, {"at": now(), **values}).one())
        self._note(connection, [added.id])
        return added

    def extend(self, connection: Connection, rows: Sequence[dict[str, Any]]) -> None:
        if self._is_journaled:
            for row in rows:
                self.add(connection, **row)
        elif rows:
            self.take_turn(connection)
            prepared.run(connection, self._insert, *({"at": now(), **row} for row in rows))

    def find(
        self,
        connection: Connection,
        after: int | None = None,
        limit: int | None = None,
        newest_first: bool = False,
        since: datetime | None = None,
        where: Sequence[ColumnElement[bool]] = (),
        **equal: Any,
    ) -> list[R]:
        column, clauses = self.table.c.id, [*self._clauses(equal), *where]
        if after is not None:
            clauses.append(column < after if newest_first else column > after)
        if since:
            clauses.append(self.table.c.at >= since)
        found = (
            select(*self._columns)
            .where(*clauses)
            .order_by(column.desc() if newest_first else column)
        )
        return [self.record(*row) for row in connection.execute(found.limit(limit))]

    def first(self, connection: Connection, **equal: Any) -> R | None:
        return next(iter(self.find(connection, limit=1, **equal)), None)

    def each_with(self, connection: Connection, column: str, value: str) -> list[R]:
        """Like `find`, and quick enough for every store."""
        rows = prepared.run(connection, self._by(column), {"value": value})
        return sorted((self.record(*row) for row in rows), key=lambda each: each.id)

    def one(self, catalog: Catalog, column: str, value: str) -> R | None:
        """Like `first`, and quick enough for every request."""
        return next(
            (self.record(*row) for row in catalog.rows(self._by(column), value=value)), None
        )

    def has_any(self, catalog: Catalog) -> bool:
        return bool(catalog.rows(self._any))

    def count(self, connection: Connection, **equal: Any) -> int:
        return (
            connection.scalar(select(func.count(self.table.c.id)).where(*self._clauses(equal))) or 0
        )

    def count_after(self, connection: Connection, after: int) -> int:
        column = self.table.c.id
        return connection.scalar(select(func.count(column)).where(column > after)) or 0

    def column(self, connection: Connection, name: str, **equal: Any) -> Any:
        """A column that the record leaves out, or None if there is no such row."""
        return connection.scalar(select(self.table.c[name]).where(*self._clauses(equal)))

    def update(self, connection: Connection, values: dict[str, Any], **equal: Any) -> int:
        return self._write(connection, self.table.update().values(values), equal)

    def remove(self, connection: Connection, **equal: Any) -> int:
        return self._write(connection, self.table.delete(), equal)

    def _write(
        self, connection: Connection, statement: Update | Delete, equal: dict[str, Any]
    ) -> int:
        ids = connection.scalars(statement.where(*self._clauses(equal)).returning(self.table.c.id))
        self._note(connection, written := ids.all())
        return len(written)

    def _note(self, connection: Connection, ids: Sequence[int]) -> None:
        if ids and self._is_journaled:
            drafts.of(connection).rows[str(self.table.name)].update(ids)

    def _clauses(self, equal: dict[str, Any]) -> list[ColumnElement[bool]]:
        pairs = ((self.table.c[name], value) for name, value in equal.items())
        return [c.in_(value) if isinstance(value, tuple) else c == value for c, value in pairs]

    def take_turn(self, connection: Connection) -> None:
        """Make IDs appear in order, so that a reader who has seen one has seen all before it."""
        if self._is_ordered:
            postgresql.take_turns(connection, [self.table.name])


def now() -> datetime:
    return datetime.now(UTC)


TOKENS = Register("token", Token)
EVENTS = Register("audit", Event, ordered=True)
CHANGES = Register("change", Change, ordered=True)
TRASH = Register("trash", Trashed)
CORRECTIONS = Register("correction", Correction)
CORRECTION_ROWS = Register("correction", CorrectionRow)
PATIENT_CHANGES = Register("patient_change", PatientChange)
PLACEMENTS = Register("placement", Placement)
REJECTIONS = Register("rejection", Rejection)
REVIEWS = Register("review", Review)
ORDERS = Register("worklist", Order, ordered=True)
STEPS = Register("step", PerformedStep)
EVICTED = Register("evicted", Evicted)

_MARKS = METADATA.tables["mark"]


def mark(connection: Connection, name: str) -> float | None:
    """A number that a recurring task keeps, such as how far it has come."""

    value = connection.scalar(select(_MARKS.c.value).where(_MARKS.c.name == name))
    return None if value is None else float(value)


def marks_named(connection: Connection, prefix: str) -> dict[str, float]:
    """The marks whose names start with `prefix`, by the rest of the name."""
    rows = connection.execute(select(_MARKS.c.name, _MARKS.c.value).order_by(_MARKS.c.name))
    return {name.removeprefix(prefix): value for name, value in rows if name.startswith(prefix)}


def has_come_round(connection: Connection, name: str, pause: float, at_first: bool = False) -> bool:
    """True once in each `pause`, for one caller on any node."""
    postgresql.take_turns(connection, [f"mark {name}"])
    last, moment = mark(connection, name), time.time()
    is_due = at_first if last is None else moment - last >= pause
    if last is None or is_due:
        set_mark(connection, name, moment)
    return is_due


def set_mark(connection: Connection, name: str, value: float) -> None:
    if not connection.execute(
        _MARKS.update().where(_MARKS.c.name == name).values(value=value)
    ).rowcount:
        connection.execute(_MARKS.insert().values(name=name, value=value))
