"""A series' station and physician as search keys, and orders that have a day and no time."""

import sqlalchemy as sa
from alembic import op

from migrations.columns import TEXT

revision = "0009"
down_revision = "0008"

_STEP = "00400100"
_START_TIME = "00400003"


def upgrade() -> None:
    for name in ("performed_station", "performing_physician"):
        op.add_column("series", sa.Column(name, TEXT, nullable=False, server_default=""))
    # The values need the stored headers, and are left to `app.catalog.indexing.search_keys`.
    op.execute(
        """
        INSERT INTO mark (name, value) SELECT 'search keys due', 1
        WHERE EXISTS (SELECT 1 FROM series)
        """
    )
    op.add_column(
        "worklist", sa.Column("is_all_day", sa.Boolean, nullable=False, server_default=sa.false())
    )
    _mark_all_day_orders()


def _mark_all_day_orders() -> None:
    """Take each open order for midnight as having no time, which is how such a one was kept."""
    worklist = sa.table(
        "worklist",
        sa.column("state"),
        sa.column("attributes", sa.JSON),
        sa.column("is_all_day", sa.Boolean),
    )
    start_time = worklist.c.attributes[(_STEP, "Value", 0, _START_TIME, "Value", 0)].as_string()
    op.execute(
        worklist.update()
        .where(worklist.c.state.in_(["scheduled", "started"]), start_time == "000000")
        .values(is_all_day=True)
    )
