"""Tokens, audit, the change feed, the trash, corrections and QA."""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"

TEXT = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")
BIG = sa.BigInteger().with_variant(sa.Integer(), "sqlite")
MOMENT = sa.DateTime(timezone=True)


def columns(kind: Any, names: str) -> list[sa.Column[Any]]:
    """A name that ends in `?` may be null."""
    return [sa.Column(name.rstrip("?"), kind, nullable=name[-1] == "?") for name in names.split()]


def listed(table: str, indexed: str, *groups: list[Any]) -> None:
    first = [sa.Column("id", BIG, primary_key=True), *columns(MOMENT, "at")]
    op.create_table(
        table, *first, *(each for group in groups for each in group), sqlite_autoincrement=True
    )
    for name in indexed.split():
        op.create_index(f"ix_{table}_{name}", table, [name])


def upgrade() -> None:
    op.create_table("mark", sa.Column("name", TEXT, primary_key=True), *columns(sa.Double, "value"))
    listed(
        "token",
        "",
        [sa.Column("digest", TEXT, nullable=False, unique=True)],
        columns(TEXT, "name role"),
        columns(sa.JSON, "studies?"),
        columns(MOMENT, "expires_at? revoked_at?"),
    )
    listed(
        "audit",
        "fold study patient_id",
        columns(TEXT, "fold code name action user address protocol study? patient_id? detail"),
        columns(sa.Boolean, "failed"),
        columns(BIG, "count"),
    )
    listed("change", "", columns(TEXT, "kind study? series? instance?"))
    listed(
        "trash",
        "study",
        columns(TEXT, "user study? life series? instance? patient_id patient_name"),
        columns(BIG, "instance_count"),
        columns(sa.JSON, "files"),
    )
    listed(
        "correction",
        "batch study",
        columns(TEXT, "batch kind study life user reason"),
        columns(sa.JSON, "before after"),
        columns(MOMENT, "undone_at?"),
    )
    listed(
        "review",
        "state study",
        columns(TEXT, "state study life patient_id known_study resolved_by?"),
        columns(sa.JSON, "arrived known differences"),
        columns(sa.Boolean, "holds"),
        columns(MOMENT, "resolved_at?"),
    )
