"""The worklist, performed steps, studies that are arriving, and those that were pulled."""

from typing import Any

import sqlalchemy as sa
from alembic import op

from migrations.columns import MOMENT, TEXT, columns, listed

revision = "0004"
down_revision = "0003"


def unique(name: str) -> list[sa.Column[Any]]:
    return [sa.Column(name, TEXT, nullable=False, unique=True)]


def upgrade() -> None:
    searched = "state study linked_study? patient_id accession_number date"
    listed(
        "worklist",
        searched.replace("?", ""),
        columns(TEXT, searched),
        columns(sa.JSON, "attributes"),
    )
    listed(
        "step",
        "study",
        unique("uid"),
        columns(TEXT, "state study?"),
        columns(sa.JSON, "attributes"),
    )
    listed("pulled", "", unique("study"), columns(TEXT, "peer"))
    op.create_table(
        "arriving",
        sa.Column("study", TEXT, primary_key=True),
        *columns(MOMENT, "quiet_at"),
        *columns(sa.Boolean, "performed"),
    )
    op.create_index("ix_arriving_quiet_at", "arriving", ["quiet_at"])
