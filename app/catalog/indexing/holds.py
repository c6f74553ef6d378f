"""Flag a study as in doubt or on hold, as its open QA items say."""

from sqlalchemy import bindparam

from app.catalog import prepared_statements
from app.catalog.database import Connection
from app.catalog.indexing.parents import Parent
from app.catalog.repositories.reviews import DOUBT_KINDS, REVIEWS, ReviewState
from app.catalog.tables import study
from app.config import ChangeKind

_UPDATE_FLAGS = study.update().where(study.c.id == bindparam("row_id")).returning(study.c.held)


def update_flags(connection: Connection, parent: Parent) -> ChangeKind | None:
    """Set a study's `in_doubt` and `held`, and return the change to record if `held` changed."""
    reviews = REVIEWS.find(connection, study=parent.study_uid, state=ReviewState.OPEN)
    doubts = [review for review in reviews if review.kind in DOUBT_KINDS]
    is_held = any(doubt.holds for doubt in doubts)
    flags = {"row_id": parent.id, "in_doubt": bool(doubts)}
    ((was_held,),) = prepared_statements.run(connection, _UPDATE_FLAGS, flags)
    if was_held == is_held:
        return None
    prepared_statements.run(connection, _UPDATE_FLAGS, {"row_id": parent.id, "held": is_held})
    return "held" if is_held else "released"
