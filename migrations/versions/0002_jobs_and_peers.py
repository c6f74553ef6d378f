"""Jobs, and peers that are added at run time."""

import sqlalchemy as sa
from alembic import op

from migrations.columns import BIG, TEXT

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    op.create_table(
        "job",
        sa.Column("id", BIG, primary_key=True),
        sa.Column("key", TEXT, unique=True),
        *(sa.Column(name, TEXT, nullable=False) for name in ("kind", "peer", "state")),
        *(sa.Column(name, sa.Integer, nullable=False) for name in ("attempts", "lease")),
        *(sa.Column(name, sa.Double, nullable=False) for name in ("due_at", "created_at")),
        *(sa.Column(name, sa.LargeBinary, nullable=False) for name in ("order", "result")),
        sa.Column("error", TEXT),
        sqlite_autoincrement=True,
    )
    op.create_index("ix_job_due", "job", ["state", "due_at"])
    op.create_table(
        "peer",
        sa.Column("title", TEXT, primary_key=True),
        sa.Column("settings", sa.LargeBinary, nullable=False),
    )
