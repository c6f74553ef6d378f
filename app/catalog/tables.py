"""The schema. The searchable columns hold the normal forms that `app.dicom.attributes` lists.

A missing text value is an empty string, so that both databases order it alike. `attributes` is
the row's share of the header in DICOM JSON, from which search results are put together.

The ID of a study, a series or an instance is the arrival time in its first file's key. A catalog
that is rebuilt from the files therefore has the same IDs, and orders its answers the same way.
"""

from datetime import UTC, datetime
from typing import Any, cast

from sqlalchemy import (
    JSON,
    BigInteger,
    DateTime,
    Double,
    Index,
    Integer,
    Text,
    TypeDecorator,
    false,
    text,
)
from sqlmodel import Field, SQLModel

from app.dicom.attributes import Level

# Code point order on both databases, which also lets an index serve a prefix.
_TEXT: Any = Text().with_variant(Text(collation="C"), "postgresql")
_BIG: Any = BigInteger().with_variant(Integer(), "sqlite")
# A reader that still holds a deleted row's ID must never be given another patient's row.
_NEVER_REUSED = {"sqlite_autoincrement": True}

DAMAGED = text("damaged")
"""Of a file. SQLite uses the index of damaged files only for this very wording."""


class _Moment(TypeDecorator[datetime]):
    """Comes back in UTC from both databases."""

    impl = DateTime(timezone=True)
    cache_ok = True

    def process_bind_param(self, value: datetime | None, dialect: Any) -> datetime | None:
        return value and value.astimezone(UTC)

    def process_result_value(self, value: datetime | None, dialect: Any) -> datetime | None:
        return value and (value.astimezone(UTC) if value.tzinfo else value.replace(tzinfo=UTC))


def _moment(**options: Any) -> Any:
    return Field(sa_type=_Moment, **options)


def _json(**options: Any) -> Any:
    return Field(sa_type=cast(Any, JSON(none_as_null=True)), **options)


def _zero() -> Any:
    return Field(default=0, sa_column_kwargs={"server_default": "0"})


def _false() -> Any:
    return Field(default=False, sa_column_kwargs={"server_default": false()})


def _text(**options: Any) -> Any:
    return Field(sa_type=_TEXT, **options)


def _big(**options: Any) -> Any:
    return Field(sa_type=_BIG, **options)


class Study(SQLModel, table=True):
    __table_args__ = (
        Index("ix_study_moment", "date", "time", "id", "held", "hidden"),
        _NEVER_REUSED,
    )

    id: int = _big(primary_key=True)
    uid: str = _text(unique=True)
    patient_key: str = _text(index=True)
    """The same for all the studies of one patient."""
    patient_name: str = _text()
    patient_id: str = _text(index=True)
    issuer: str = _text()
    birth_date: str = _text(index=True)
    sex: str = _text()
    date: str = _text()
    time: str = _text()
    accession_number: str = _text(index=True)
    label: str = _text(index=True)
    description: str = _text(index=True)
    referring_physician: str = _text()
    requesting_physician: str = _text()
    series_count: int = _big()
    instance_count: int = _big()
    attributes: bytes
    life: str = _text()
    """Tells this study from one of the same UID that was deleted, whose corrections are not its."""
    held: bool
    amendments: bytes | None
    """The steps that its corrections come to."""
    received: bytes | None
    """With amendments, its attributes without them."""
    hidden: int = _zero()
    """The least of its instances'."""
    has_hidden: bool = _false()
    """Its counts and lists take in every instance, so a search has to work them out."""
    in_doubt: bool = _false()
    """An open QA item asks whose it is, so it counts toward nothing of its patient's."""


class Series(SQLModel, table=True):
    __table_args__ = (Index("ix_series_study", "study_id", "modality"), _NEVER_REUSED)

    id: int = _big(primary_key=True)
    study_id: int = _big(foreign_key="study.id")
    uid: str = _text(unique=True)
    modality: str = _text()
    number: int | None = _big()
    description: str = _text(index=True)
    date: str = _text(index=True)
    time: str = _text()
    body_part: str = _text()
    laterality: str = _text()
    institution: str = _text()
    department: str = _text()
    station: str = _text()
    step_date: str = _text(index=True)
    step_time: str = _text()
    instance_count: int = _big()
    attributes: bytes
    amendments: bytes | None = None
    """Its study's steps, with those of its own corrections."""
    received: bytes | None = None
    hidden: int = _zero()


class Instance(SQLModel, table=True):
    __table_args__ = (Index("ix_instance_series", "series_id", "number"), _NEVER_REUSED)

    id: int = _big(primary_key=True)
    series_id: int | None = _big(foreign_key="series.id")
    """None for an object that belongs to no patient."""
    uid: str = _text(unique=True)
    version: int
    """Which of its files is served."""
    sop_class: str = _text()
    transfer_syntax: str = _text()
    number: int | None = _big()
    content_date: str = _text(index=True)
    content_time: str = _text()
    row_count: int | None = _big()
    column_count: int | None = _big()
    bits_allocated: int | None = _big()
    frame_count: int | None = _big()
    attributes: bytes
    hidden: int = _zero()
    """A `records.Hidden`, which follows from the rejections that name it."""


class File(SQLModel, table=True):
    """One received version of an instance."""

    __table_args__ = (
        Index("ix_file_damaged", "instance_id", sqlite_where=DAMAGED, postgresql_where=DAMAGED),
    )

    instance_id: int = _big(primary_key=True, foreign_key="instance.id")
    version: int = Field(primary_key=True)
    key: str = _text(index=True)
    sha256: str = _text()
    size: int = _big()
    transfer_syntax: str = _text()
    data_start: int = _big()
    has_meta: bool
    damaged: bool
    origin: str | None = _text()
    received_at: datetime = _moment()
    sender: str = _text()


class Header(SQLModel, table=True):
    """What was parsed from a file, apart from its row so that listing files stays light."""

    instance_id: int = _big(primary_key=True, foreign_key="instance.id")
    version: int = Field(primary_key=True)
    layout: bytes
    packed_json: bytes
    """DICOM JSON, compressed with zlib."""


class Term(SQLModel, table=True):
    """One name group, name word or value inside a sequence, of a study or a series."""

    __table_args__ = (Index("ix_term_owner", "owner_id"), {"sqlite_with_rowid": False})

    field: str = _text(primary_key=True)
    value: str = _text(primary_key=True)
    owner_id: int = _big(primary_key=True)


class Job(SQLModel, table=True):
    """Work that has to happen later. Times are seconds since the epoch."""

    __table_args__ = (Index("ix_job_due", "state", "due_at"), _NEVER_REUSED)

    id: int = _big(primary_key=True)
    kind: str = _text()
    key: str | None = _text(unique=True)
    """Set where the same work must not be asked for twice."""
    peer: str = _text()
    state: str = _text()
    attempts: int
    lease: int
    """Counts the claims, so that a runner whose lease ran out can no longer write."""
    due_at: float = Field(sa_type=Double)
    """When it may next be claimed: for a running job, the end of its lease."""
    created_at: float = Field(sa_type=Double)
    order: bytes
    result: bytes
    error: str | None = _text()


class Peer(SQLModel, table=True):
    """A peer that was added at run time."""

    title: str = _text(primary_key=True)
    settings: bytes


class Mark(SQLModel, table=True):
    name: str = _text(primary_key=True)
    value: float = Field(sa_type=Double)


class Listed(SQLModel):
    """`app.catalog.repositories.base` describes the tables that are made from this."""

    __table_args__ = _NEVER_REUSED

    id: int = _big(primary_key=True)
    at: datetime = _moment()


class Token(Listed, table=True):
    digest: str = _text(unique=True)
    name: str = _text()
    role: str = _text()
    studies: list[str] | None = _json()
    expires_at: datetime | None = _moment()
    revoked_at: datetime | None = _moment()


class Audit(Listed, table=True):
    fold: str = _text(index=True)
    """The same for events that are counted as one."""
    code: str = _text()
    name: str = _text()
    action: str = _text()
    failed: bool
    user: str = _text()
    address: str = _text()
    protocol: str = _text()
    study: str | None = _text(index=True)
    patient_id: str | None = _text(index=True)
    detail: str = _text()
    count: int = _big()


class Change(Listed, table=True):
    kind: str = _text()
    study: str | None = _text()
    series: str | None = _text()
    instance: str | None = _text()
    recovered: bool | None = None
    """A recovery has announced it again."""


class Trash(Listed, table=True):
    user: str = _text()
    study: str | None = _text(index=True)
    life: str = _text()
    series: str | None = _text()
    instance: str | None = _text()
    patient_id: str = _text()
    patient_name: str = _text()
    instance_count: int = _big()
    files: list[dict[str, Any]] = _json()
    """The rows that its files had."""
    review: int | None = _big(default=None)
    """Set while it is no deletion, but a refused instance that is kept aside for this QA item."""


class Correction(Listed, table=True):
    batch: str = _text(index=True)
    kind: str = _text()
    study: str = _text(index=True)
    life: str = _text()
    user: str = _text()
    reason: str = _text()
    before: dict[str, Any] = _json()
    after: dict[str, Any] = _json()
    undone_at: datetime | None = _moment()
    series: str | None = _text(default=None, index=True)
    source: str | None = _text(default=None, index=True)
    source_life: str | None = _text(default=None)
    patient: str | None = _text(default=None)
    peers: list[str] | None = _json(default=None)


class PatientChange(Listed, table=True):
    __tablename__ = "patient_change"

    batch: str = _text(index=True)
    kind: str = _text()
    life: str = _text()
    user: str = _text()
    reason: str = _text()
    patient_id: str = _text(index=True)
    issuer: str = _text()
    successor_id: str = _text(index=True)
    successor_issuer: str = _text()
    before: dict[str, Any] = _json()
    spellings: list[dict[str, Any]] = _json()
    after: dict[str, Any] = _json()
    undone_at: datetime | None = _moment()


class Placement(Listed, table=True):
    series: str = _text(index=True)
    study: str = _text(index=True)
    life: str = _text()
    studies: list[str] = _json()
    attributes: dict[str, Any] = _json()


class Rejection(Listed, table=True):
    reason: str = _text()
    state: str = _text()
    study: str = _text(index=True)
    note: str | None = _text(index=True)
    step: str | None = _text()
    user: str = _text()
    instances: list[str] = _json()
    series: list[str] = _json()
    confined: bool
    reversed_by: str | None = _text()
    reversed_at: datetime | None = _moment()


class Rejected(SQLModel, table=True):
    """The UID of an instance, a series or a step that a rejection hides. It is only an index."""

    uid: str = _text(primary_key=True)
    rejection_id: int = _big(primary_key=True, index=True)
    hidden: int
    study: str | None = _text()
    """If set, it is hidden only while it is in this study."""


class Review(Listed, table=True):
    kind: str = _text()
    order: int | None = _big()
    state: str = _text(index=True)
    study: str = _text(index=True)
    life: str = _text()
    patient_id: str = _text()
    arrived: dict[str, str] = _json()
    known: dict[str, str] = _json()
    known_study: str = _text()
    differences: list[str] = _json()
    holds: bool
    resolved_by: str | None = _text()
    resolved_at: datetime | None = _moment()
    cause: str | None = _text(default=None)
    merged_into: str | None = _text(default=None)
    rejection: int | None = _big(default=None)
    batch: str | None = _text(default=None)
    """Of the corrections that answered it."""


class Worklist(Listed, table=True):
    state: str = _text(index=True)
    study: str = _text(index=True)
    linked_study: str | None = _text(index=True)
    patient_id: str = _text(index=True)
    accession_number: str = _text(index=True)
    date: str = _text(index=True)
    attributes: dict[str, Any] = _json()
    entered: dict[str, Any] | None = _json(default=None)
    """If its patient has been merged or corrected, its attributes without that."""


class OrderLink(SQLModel, table=True):
    __tablename__ = "order_link"

    order_id: int = _big(primary_key=True)
    study: str = _text(primary_key=True, index=True)


class Delivery(SQLModel, table=True):
    """A peer has been sent some of a study, with the patient's identity in it."""

    study: str = _text(primary_key=True)
    peer: str = _text(primary_key=True)


class Step(Listed, table=True):
    uid: str = _text(unique=True)
    state: str = _text()
    study: str | None = _text(index=True)
    attributes: dict[str, Any] = _json()


class Arriving(SQLModel, table=True):
    """A study that is not yet complete."""

    study: str = _text(primary_key=True)
    quiet_at: datetime = _moment(index=True)
    performed: bool
    """Its modality has said that it is done."""


class Pulled(Listed, table=True):
    """A study that was not here until it was pulled."""

    study: str = _text(unique=True)
    peer: str = _text()


class DoseStudy(Listed, table=True):
    __tablename__ = "dose_study"

    study: str = _text(unique=True)
    patient_id: str = _text(index=True)
    issuer: str = _text()
    """These two count only while the study has no row: its step has come, and no image yet."""
    date: str = _text()
    totals: dict[str, Any] = _json()
    problems: list[dict[str, str]] | None = _json()
    slices: list[dict[str, Any]] = _json()


class DoseEvent(Listed, table=True):
    __tablename__ = "dose_event"

    study: str = _text(index=True)
    date: str = _text(index=True)
    modality: str = _text()
    protocol: str = _text()
    device: str = _text()
    values: dict[str, Any] = _json()


class Evicted(Listed, table=True):
    study: str = _text(index=True)
    life: str = _text()
    dose: dict[str, Any] = _json()


class Journal(SQLModel, table=True):
    """A file of a journal entry that this catalog has made or applied; see `entries`."""

    key: str = _text(primary_key=True)
    number: int = _big(index=True)
    study: str | None = _text(index=True)
    content: bytes


class Secret(SQLModel, table=True):
    """Random bytes that are made with the archive and never change."""

    name: str = _text(primary_key=True)
    value: bytes


METADATA = SQLModel.metadata
job, peer, secret = (METADATA.tables[name] for name in ("job", "peer", "secret"))
study, series, instance, file, header, term = (
    METADATA.tables[name] for name in ("study", "series", "instance", "file", "header", "term")
)
TABLE_AT = {
    Level.PATIENT: study,
    Level.STUDY: study,
    Level.SERIES: series,
    Level.INSTANCE: instance,
}

WORDS = " words"
"""Added to an attribute's name to give the field of its words."""
