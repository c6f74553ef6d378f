"""Shorthand for the revisions. What it builds must never change, as old revisions run on it."""

from typing import Any

import sqlalchemy as sa
from alembic import op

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
