"""What keeps transactions short: digests, trash entries in parts, and an index of the jobs."""

from alembic import op

from migrations.columns import BIG, columns

revision = "0008"
down_revision = "0007"


def upgrade() -> None:
    op.create_index("ix_job_kind", "job", ["kind", "state", "peer"])
    op.add_column("instance", *columns(BIG, "parents_digest?"))
    op.add_column("trash", *columns(BIG, "part_of?"))
    # The digests need the stored headers. `app.catalog.indexing.digests` adds them from this ID on.
    op.execute(
        """
        INSERT INTO mark (name, value) SELECT 'digests due', 0
        WHERE EXISTS (SELECT 1 FROM instance)
        """
    )
