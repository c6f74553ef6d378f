"""Radiation dose, by study and by event."""

import sqlalchemy as sa

from migrations.columns import TEXT, columns, listed

revision = "0005"
down_revision = "0004"


def upgrade() -> None:
    listed(
        "dose_study",
        "patient_id",
        [sa.Column("study", TEXT, nullable=False, unique=True)],
        columns(TEXT, "patient_id issuer date"),
        columns(sa.JSON, "totals problems? slices"),
    )
    listed(
        "dose_event",
        "study date",
        columns(TEXT, "study date modality protocol device"),
        columns(sa.JSON, "values"),
    )
