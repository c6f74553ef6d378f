"""Changes to patients, rejections, moved series, and what the archive has sent to whom."""

import sqlalchemy as sa
from alembic import op

from migrations.columns import BIG, MOMENT, TEXT, columns, listed

revision = "0007"
down_revision = "0006"


def upgrade() -> None:
    _add_tables()
    _add_columns()
    op.drop_index("ix_study_moment", "study")
    op.create_index("ix_study_moment", "study", ["date", "time", "id", "held", "hidden"])
    op.execute(
        """
        UPDATE study SET in_doubt = TRUE WHERE uid IN (
            SELECT study FROM review WHERE state = 'open' AND kind IN ('patient', 'journal')
        )
        """
    )
    op.execute(
        """
        INSERT INTO order_link (order_id, study)
        SELECT id, linked_study FROM worklist WHERE linked_study IS NOT NULL
        """
    )
    # Until now only the audit trail said where a study had been sent.
    op.execute(
        """
        INSERT INTO delivery (study, peer) SELECT DISTINCT study, substr(detail, 4) FROM audit
        WHERE name = 'retrieve' AND study IS NOT NULL
        AND detail LIKE 'to %' AND detail <> 'to media'
        """
    )
    # What needs the stored headers is left to `app.services.recovery.upgrades`.
    op.execute(
        """
        INSERT INTO mark (name, value) SELECT 'upgrade to patients', 1
        WHERE EXISTS (SELECT 1 FROM instance) OR EXISTS (SELECT 1 FROM trash)
        """
    )


def _add_tables() -> None:
    listed(
        "patient_change",
        "batch patient_id successor_id",
        columns(
            TEXT, "batch kind life user reason patient_id issuer successor_id successor_issuer"
        ),
        columns(sa.JSON, "before spellings after"),
        columns(MOMENT, "undone_at?"),
    )
    listed(
        "placement",
        "series study",
        columns(TEXT, "series study life"),
        columns(sa.JSON, "studies attributes"),
    )
    listed(
        "rejection",
        "study note",
        columns(TEXT, "reason state study note? step? user reversed_by?"),
        columns(sa.JSON, "instances series"),
        columns(sa.Boolean, "confined"),
        columns(MOMENT, "reversed_at?"),
    )
    op.create_table(
        "rejected",
        sa.Column("uid", TEXT, primary_key=True),
        sa.Column("rejection_id", BIG, primary_key=True, autoincrement=False, index=True),
        *columns(sa.Integer, "hidden"),
        *columns(TEXT, "study?"),
    )
    op.create_table(
        "order_link",
        sa.Column("order_id", BIG, primary_key=True, autoincrement=False),
        sa.Column("study", TEXT, primary_key=True, index=True),
    )
    op.create_table(
        "delivery",
        sa.Column("study", TEXT, primary_key=True),
        sa.Column("peer", TEXT, primary_key=True),
    )


def _add_columns() -> None:
    for table in ("study", "series", "instance"):
        op.add_column(table, sa.Column("hidden", sa.Integer, nullable=False, server_default="0"))
    for name in ("has_hidden", "in_doubt"):
        op.add_column(
            "study", sa.Column(name, sa.Boolean, nullable=False, server_default=sa.false())
        )
    added = {
        "series": columns(sa.LargeBinary, "amendments? received?"),
        "correction": columns(TEXT, "series? source? source_life? patient?")
        + columns(sa.JSON, "peers?"),
        "review": columns(TEXT, "cause? merged_into? batch?") + columns(BIG, "rejection?"),
        "trash": columns(BIG, "review?"),
        "worklist": columns(sa.JSON, "entered?"),
    }
    for table, own in added.items():
        for column in own:
            op.add_column(table, column)
    for name in ("series", "source"):
        op.create_index(f"ix_correction_{name}", "correction", [name])
