"""Tokens, audit, the change feed, the trash, corrections and QA."""

import sqlalchemy as sa
from alembic import op

from migrations.columns import BIG, MOMENT, TEXT, columns, listed

revision = "0003"
down_revision = "0002"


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
        columns(TEXT, "kind state study life patient_id known_study resolved_by?"),
        columns(BIG, "order?"),
        columns(sa.JSON, "arrived known differences"),
        columns(sa.Boolean, "holds"),
        columns(MOMENT, "resolved_at?"),
    )
