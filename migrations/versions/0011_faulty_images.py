"""The images that a QA item about missing pixels names."""

import sqlalchemy as sa
from alembic import op

from migrations.columns import columns

revision = "0011"
down_revision = "0010"


def upgrade() -> None:
    op.add_column("review", *columns(sa.JSON(none_as_null=True), "images?"))
