"""Have the dose of the stored studies worked out again, as more of it is read now."""

import json
import time

import sqlalchemy as sa
from alembic import op

revision = "0010"
down_revision = "0009"


def upgrade() -> None:
    # `app.services.dose.calculation` goes through the studies from this job on, as the server runs.
    order = json.dumps({"studies": [], "all_after": ""}).encode()
    queue_job = sa.text(
        """
        INSERT INTO job (kind, peer, state, attempts, lease, due_at, created_at, "order", result)
        SELECT 'dose', '', 'waiting', 0, 0, :now, :now, :order, :result
        WHERE EXISTS (SELECT 1 FROM study) OR EXISTS (SELECT 1 FROM dose_study)
        """
    )
    op.execute(queue_job.bindparams(now=time.time(), order=order, result=b"{}"))
