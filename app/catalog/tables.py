"""The catalog's schema.

The searchable columns hold the normal forms that `app.dicom.attributes` lists. A missing text value
is an empty string, so that both databases order it alike. `attributes` is the row's share of the
header in DICOM JSON, from which search results are put together.

The ID of a study, a series or an instance is the arrival time in its first file's key. A catalog
that is rebuilt from the files therefore has the same IDs, and orders its answers the same way.

A column named `life` holds a study's generation: a random name that the study is given when it is
first stored, and keeps until all of it is purged. A study that is sent again after that has the
same UID but another generation. Corrections, QA items and trash entries name the generation that
they belong to, so that they never apply to a later study of the same UID. A change to a patient
and an evicted study's dose have generations of their own, which name their folders in the journal.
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
_BIGINT: Any = BigInteger().with_variant(Integer(), "sqlite")
# A reader that still holds a deleted row's ID must never be given another patient's row.
_IDS_NEVER_REUSED = {"sqlite_autoincrement": True}

IS_DAMAGED = text("damaged")
"""The condition that a file is damaged. SQLite uses their index only for this very wording."""


class _UtcDateTime(TypeDecorator[datetime]):
    """A point in time that comes back in UTC from both databases."""

    impl = DateTime(timezone=True)
    cache_ok = True

    def process_bind_param(self, value: datetime | None, dialect: Any) -> datetime | None:
        return None if value is None else value.astimezone(UTC)

    def process_result_value(self, value: datetime | None, dialect: Any) -> datetime | None:
        if value is None:
            return None
        if value.tzinfo is None:  # SQLite keeps no time zone
            return value.replace(tzinfo=UTC)
        return value.astimezone(UTC)


def _datetime(**options: Any) -> Any:
    return Field(sa_type=_UtcDateTime, **options)


def _json(**options: Any) -> Any:
    return Field(sa_type=cast(Any, JSON(none_as_null=True)), **options)


def _zero_by_default() -> Any:
    return Field(default=0, sa_column_kwargs={"server_default": "0"})


def _false_by_default() -> Any:
    return Field(default=False, sa_column_kwargs={"server_default": false()})


def _text(**options: Any) -> Any:
    return Field(sa_type=_TEXT, **options)


def _empty_by_default() -> Any:
    return _text(default="", sa_column_kwargs={"server_default": ""})


def _bigint(**options: Any) -> Any:
    return Field(sa_type=_BIGINT, **options)


class Study(SQLModel, table=True):
    """A study, with its patient's attributes."""

    __table_args__ = (
        Index("ix_study_moment", "date", "time", "id", "held", "hidden"),
        _IDS_NEVER_REUSED,
    )

    id: int = _bigint(primary_key=True)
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
    """The Study ID."""
    description: str = _text(index=True)
    referring_physician: str = _text()
    requesting_physician: str = _text()
    series_count: int = _bigint()
    instance_count: int = _bigint()
    attributes: bytes
    life: str = _text()
    """Its generation."""
    held: bool
    """It is on hold for a QA item, and so is neither found nor retrieved."""
    amendments: bytes | None
    """The steps that apply its corrections to an instance; see `app.dicom.amendments`."""
    received: bytes | None
    """If it has amendments, its attributes without them."""
    hidden: int = _zero_by_default()
    """The least `hidden` of its instances, which is 0 unless all of them are hidden."""
    has_hidden: bool = _false_by_default()
    """Some instance is hidden. The counts and lists include it, so a search has to redo them."""
    in_doubt: bool = _false_by_default()
    """An open QA item asks whose it is, so it counts toward nothing of its patient's."""


class Series(SQLModel, table=True):
    """A series of a study."""

    __table_args__ = (Index("ix_series_study", "study_id", "modality"), _IDS_NEVER_REUSED)

    id: int = _bigint(primary_key=True)
    study_id: int = _bigint(foreign_key="study.id")
    uid: str = _text(unique=True)
    modality: str = _text()
    number: int | None = _bigint()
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
    instance_count: int = _bigint()
    attributes: bytes
    amendments: bytes | None = None
    """Its study's steps, with those of its own corrections."""
    received: bytes | None = None
    hidden: int = _zero_by_default()
    performed_station: str = _empty_by_default()
    """The Performed Station AE Title."""
    performing_physician: str = _empty_by_default()


class Instance(SQLModel, table=True):
    """A SOP instance. Each version of it has a `File` and a `Header`."""

    __table_args__ = (Index("ix_instance_series", "series_id", "number"), _IDS_NEVER_REUSED)

    id: int = _bigint(primary_key=True)
    series_id: int | None = _bigint(foreign_key="series.id")
    """None for an object that belongs to no patient."""
    uid: str = _text(unique=True)
    version: int
    """The version whose file is served."""
    sop_class: str = _text()
    transfer_syntax: str = _text()
    number: int | None = _bigint()
    content_date: str = _text(index=True)
    content_time: str = _text()
    row_count: int | None = _bigint()
    column_count: int | None = _bigint()
    bits_allocated: int | None = _bigint()
    frame_count: int | None = _bigint()
    attributes: bytes
    hidden: int = _zero_by_default()
    """A `records.Hidden`, which follows from the rejections that name it."""
    parents_digest: int | None = _bigint(default=None)
    """Equal for instances that say the same of their study and series; see `IndexEntry`."""


class File(SQLModel, table=True):
    """One received version of an instance."""

    __table_args__ = (
        Index(
            "ix_file_damaged", "instance_id", sqlite_where=IS_DAMAGED, postgresql_where=IS_DAMAGED
        ),
    )

    instance_id: int = _bigint(primary_key=True, foreign_key="instance.id")
    version: int = Field(primary_key=True)
    key: str = _text(index=True)
    sha256: str = _text()
    size: int = _bigint()
    transfer_syntax: str = _text()
    data_start: int = _bigint()
    has_meta: bool
    damaged: bool
    origin: str | None = _text()
    received_at: datetime = _datetime()
    sender: str = _text()


class Header(SQLModel, table=True):
    """What was parsed from a file. It is apart from `File`, so that listing files stays light."""

    instance_id: int = _bigint(primary_key=True, foreign_key="instance.id")
    version: int = Field(primary_key=True)
    layout: bytes
    packed_json: bytes
    """DICOM JSON, compressed with zlib."""


class Term(SQLModel, table=True):
    """One name group, name word or value inside a sequence, of a study or a series."""

    __table_args__ = (Index("ix_term_owner", "owner_id"), {"sqlite_with_rowid": False})

    field: str = _text(primary_key=True)
    value: str = _text(primary_key=True)
    owner_id: int = _bigint(primary_key=True)


class Job(SQLModel, table=True):
    """Work that has to happen later. Times are seconds since the epoch."""

    __table_args__ = (
        Index("ix_job_due", "state", "due_at"),
        Index("ix_job_kind", "kind", "state", "peer"),
        _IDS_NEVER_REUSED,
    )

    id: int = _bigint(primary_key=True)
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
    """A named number that a recurring task keeps, such as how far it has come."""

    name: str = _text(primary_key=True)
    value: float = Field(sa_type=Double)


class RecordTable(SQLModel):
    """The columns that every table of plain records has.

    The records in `app.catalog.repositories` describe the other columns of these tables.
    """

    __table_args__ = _IDS_NEVER_REUSED

    id: int = _bigint(primary_key=True)
    at: datetime = _datetime()


class Token(RecordTable, table=True):
    """An access token. Only its digest is kept."""

    digest: str = _text(unique=True)
    name: str = _text()
    role: str = _text()
    studies: list[str] | None = _json()
    expires_at: datetime | None = _datetime()
    revoked_at: datetime | None = _datetime()


class Audit(RecordTable, table=True):
    """An event of the audit trail."""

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
    count: int = _bigint()


class Change(RecordTable, table=True):
    """An item of the change feed."""

    kind: str = _text()
    study: str | None = _text()
    series: str | None = _text()
    instance: str | None = _text()
    recovered: bool | None = None
    """A recovery has added this change again, so it is not routed or reported again."""


class Trash(RecordTable, table=True):
    """Instances that were deleted together, and can still be restored."""

    user: str = _text()
    study: str | None = _text(index=True)
    life: str = _text()
    series: str | None = _text()
    instance: str | None = _text()
    patient_id: str = _text()
    patient_name: str = _text()
    instance_count: int = _bigint()
    files: list[dict[str, Any]] = _json()
    """The rows that its files had in the table `file`."""
    review: int | None = _bigint(default=None)
    """Set if this is no deletion, but a refused instance that is quarantined for this QA item."""
    part_of: int | None = _bigint(default=None)
    """Set if this row only holds some of that entry's files, for a restore to take at once."""


class Correction(RecordTable, table=True):
    """A correction of a study or a series."""

    batch: str = _text(index=True)
    kind: str = _text()
    study: str = _text(index=True)
    life: str = _text()
    user: str = _text()
    reason: str = _text()
    before: dict[str, Any] = _json()
    after: dict[str, Any] = _json()
    undone_at: datetime | None = _datetime()
    series: str | None = _text(default=None, index=True)
    source: str | None = _text(default=None, index=True)
    source_life: str | None = _text(default=None)
    patient: str | None = _text(default=None)
    peers: list[str] | None = _json(default=None)


class PatientChange(RecordTable, table=True):
    """A merge, or a correction of a patient."""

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
    undone_at: datetime | None = _datetime()


class Placement(RecordTable, table=True):
    """The study that a moved series is in, whichever study its files name."""

    series: str = _text(index=True)
    study: str = _text(index=True)
    life: str = _text()
    studies: list[str] = _json()
    attributes: dict[str, Any] = _json()


class Rejection(RecordTable, table=True):
    """A rejection note or a discontinued step that hides instances (IHE IOCM)."""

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
    reversed_at: datetime | None = _datetime()


class Rejected(SQLModel, table=True):
    """The UID of an instance, a series or a step that a rejection hides.

    This table is only an index, and follows from `Rejection`.
    """

    uid: str = _text(primary_key=True)
    rejection_id: int = _bigint(primary_key=True, index=True)
    hidden: int
    study: str | None = _text()
    """If set, it is hidden only while it is in this study."""


class Review(RecordTable, table=True):
    """A QA item."""

    kind: str = _text()
    order: int | None = _bigint()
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
    resolved_at: datetime | None = _datetime()
    cause: str | None = _text(default=None)
    merged_into: str | None = _text(default=None)
    rejection: int | None = _bigint(default=None)
    batch: str | None = _text(default=None)
    """The batch of the corrections that resolved it."""
    images: list[dict[str, str]] | None = _json(default=None)
    """For an item about missing pixels; see `app.services.patients.faulty_images`."""


class Worklist(RecordTable, table=True):
    """An order: one scheduled procedure step."""

    state: str = _text(index=True)
    study: str = _text(index=True)
    linked_study: str | None = _text(index=True)
    patient_id: str = _text(index=True)
    accession_number: str = _text(index=True)
    date: str = _text(index=True)
    attributes: dict[str, Any] = _json()
    entered: dict[str, Any] | None = _json(default=None)
    """If its patient has been merged or corrected, its attributes without that."""
    is_all_day: bool = _false_by_default()
    """It was given a day and no time."""


class OrderLink(SQLModel, table=True):
    """A study that has come for an order."""

    __tablename__ = "order_link"

    order_id: int = _bigint(primary_key=True)
    study: str = _text(primary_key=True, index=True)


class Delivery(SQLModel, table=True):
    """A peer that has been sent some of a study, with the patient's identity in it."""

    study: str = _text(primary_key=True)
    peer: str = _text(primary_key=True)


class Step(RecordTable, table=True):
    """A Modality Performed Procedure Step."""

    uid: str = _text(unique=True)
    state: str = _text()
    study: str | None = _text(index=True)
    attributes: dict[str, Any] = _json()


class Arriving(SQLModel, table=True):
    """A study that is not yet complete."""

    study: str = _text(primary_key=True)
    quiet_at: datetime = _datetime(index=True)
    """When it counts as complete, unless more arrives."""
    performed: bool
    """Its modality has reported that the procedure step is done."""


class Pulled(RecordTable, table=True):
    """A study that was not here until it was pulled."""

    study: str = _text(unique=True)
    peer: str = _text()


class DoseStudy(RecordTable, table=True):
    """The radiation dose of a study."""

    __tablename__ = "dose_study"

    study: str = _text(unique=True)
    patient_id: str = _text(index=True)
    issuer: str = _text()
    """The ID and the issuer count only while the study has no row, as before its first image."""
    date: str = _text()
    totals: dict[str, Any] = _json()
    problems: list[dict[str, str]] | None = _json()
    slices: list[dict[str, Any]] = _json()


class DoseEvent(RecordTable, table=True):
    """One irradiation event."""

    __tablename__ = "dose_event"

    study: str = _text(index=True)
    date: str = _text(index=True)
    modality: str = _text()
    protocol: str = _text()
    device: str = _text()
    values: dict[str, Any] = _json()


class Evicted(RecordTable, table=True):
    """The dose of a study that was removed to make room."""

    study: str = _text(index=True)
    life: str = _text()
    dose: dict[str, Any] = _json()


class Journal(SQLModel, table=True):
    """A file of a journal entry that this catalog has made or applied.

    `app.catalog.journal.entries` has the format.
    """

    key: str = _text(primary_key=True)
    number: int = _bigint(index=True)
    study: str | None = _text(index=True)
    content: bytes


class Secret(SQLModel, table=True):
    """Random bytes that are made with the archive and never change."""

    name: str = _text(primary_key=True)
    value: bytes


METADATA = SQLModel.metadata
study = METADATA.tables["study"]
series = METADATA.tables["series"]
instance = METADATA.tables["instance"]
file = METADATA.tables["file"]
header = METADATA.tables["header"]
term = METADATA.tables["term"]
job = METADATA.tables["job"]
peer = METADATA.tables["peer"]
secret = METADATA.tables["secret"]

TABLE_AT = {
    Level.PATIENT: study,
    Level.STUDY: study,
    Level.SERIES: series,
    Level.INSTANCE: instance,
}
"""The table of each query level. A patient has no row but those of their studies."""

WORDS_SUFFIX = " words"
"""The suffix of a term's `field` when its value is a single word of a person's name."""
