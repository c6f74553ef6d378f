"""The journal, the dose of evicted studies, and what recovery adds to the change feed."""

import sqlalchemy as sa
from alembic import op

from migrations.columns import BIG, TEXT, columns, listed

revision = "0006"
down_revision = "0005"


def upgrade() -> None:
    op.create_table(
        "journal",
        sa.Column("key", TEXT, primary_key=True),
        *columns(BIG, "number"),
        *columns(TEXT, "study?"),
        *columns(sa.LargeBinary, "content"),
    )
    for name in ("number", "study"):
        op.create_index(f"ix_journal_{name}", "journal", [name])
    listed("evicted", "study", columns(TEXT, "study life"), columns(sa.JSON, "dose"))
    is_damaged = sa.text("damaged")
    op.create_index(
        "ix_file_damaged",
        "file",
        ["instance_id"],
        sqlite_where=is_damaged,
        postgresql_where=is_damaged,
    )
    op.add_column("change", *columns(sa.Boolean, "recovered?"))
    # What a reindex has announced, and routing has yet to pass over, was known by its sender.
    op.execute(
        """
        UPDATE change SET recovered = TRUE
        WHERE id > (SELECT coalesce(max(value), 0) FROM mark WHERE name = 'followed')
        AND kind = 'stored' AND EXISTS (
            SELECT 1 FROM instance JOIN file ON file.instance_id = instance.id
            WHERE instance.uid = change.instance AND file.sender = 'reindex'
        )
        """
    )
