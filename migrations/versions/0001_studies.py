"""Studies, series, instances, their files and their search terms."""

import secrets
from typing import Any

import sqlalchemy as sa
from alembic import op

from migrations.columns import BIG, TEXT

revision = "0001"
down_revision = None


def required(kind: Any, names: str) -> list[sa.Column[Any]]:
    return [sa.Column(name, kind, nullable=False) for name in names.split()]


def indexed(table: str, names: str) -> None:
    for name in names.split():
        op.create_index(f"ix_{table}_{name}", table, [name])


def version_key() -> list[sa.Column[Any]]:
    return [
        sa.Column("instance_id", BIG, sa.ForeignKey("instance.id"), primary_key=True),
        sa.Column("version", sa.Integer, primary_key=True),
    ]


def upgrade() -> None:
    op.create_table(
        "study",
        sa.Column("id", BIG, primary_key=True),
        sa.Column("uid", TEXT, nullable=False, unique=True),
        *required(TEXT, "patient_key patient_name patient_id issuer birth_date sex date time"),
        *required(TEXT, "accession_number label description"),
        *required(TEXT, "referring_physician requesting_physician"),
        *required(BIG, "series_count instance_count"),
        *required(TEXT, "life"),
        *required(sa.Boolean, "held"),
        *(sa.Column(name, sa.LargeBinary) for name in ("amendments", "received")),
        *required(sa.LargeBinary, "attributes"),
        sqlite_autoincrement=True,
    )
    op.create_index("ix_study_moment", "study", ["date", "time", "id", "held"])
    indexed("study", "patient_key patient_id birth_date accession_number label description")

    op.create_table(
        "series",
        sa.Column("id", BIG, primary_key=True),
        sa.Column("study_id", BIG, sa.ForeignKey("study.id"), nullable=False),
        sa.Column("uid", TEXT, nullable=False, unique=True),
        sa.Column("number", BIG),
        *required(TEXT, "modality description date time body_part laterality"),
        *required(TEXT, "institution department station step_date step_time"),
        *required(BIG, "instance_count"),
        *required(sa.LargeBinary, "attributes"),
        sqlite_autoincrement=True,
    )
    op.create_index("ix_series_study", "series", ["study_id", "modality"])
    indexed("series", "description date step_date")

    op.create_table(
        "instance",
        sa.Column("id", BIG, primary_key=True),
        sa.Column("series_id", BIG, sa.ForeignKey("series.id")),
        sa.Column("uid", TEXT, nullable=False, unique=True),
        *required(sa.Integer, "version"),
        *required(TEXT, "sop_class transfer_syntax content_date content_time"),
        *(
            sa.Column(name, BIG)
            for name in ("number", "row_count", "column_count", "bits_allocated", "frame_count")
        ),
        *required(sa.LargeBinary, "attributes"),
        sqlite_autoincrement=True,
    )
    op.create_index("ix_instance_series", "instance", ["series_id", "number"])
    indexed("instance", "content_date")

    op.create_table(
        "file",
        *version_key(),
        *required(TEXT, "key sha256 transfer_syntax sender"),
        *required(BIG, "size data_start"),
        *required(sa.Boolean, "has_meta damaged"),
        sa.Column("origin", TEXT),
        *required(sa.DateTime(timezone=True), "received_at"),
    )
    indexed("file", "key")
    op.create_table("header", *version_key(), *required(sa.LargeBinary, "layout packed_json"))

    op.create_table(
        "term",
        sa.Column("field", TEXT, primary_key=True),
        sa.Column("value", TEXT, primary_key=True),
        sa.Column("owner_id", BIG, primary_key=True),
        sqlite_with_rowid=False,
    )
    op.create_index("ix_term_owner", "term", ["owner_id"])

    secret = op.create_table(
        "secret", sa.Column("name", TEXT, primary_key=True), *required(sa.LargeBinary, "value")
    )
    op.bulk_insert(secret, [{"name": "uids", "value": secrets.token_bytes(32)}])
