"""Flag a study as in doubt or on hold, as its open QA items say."""

from app.catalog.database import Connection
from app.catalog.indexing.parents import Parent
from app.catalog.repositories.reviews import DOUBT_KINDS, REVIEWS, ReviewState
from app.catalog.tables import study
from app.config import ChangeKind


def update_flags(connection: Connection, parent: Parent) -> ChangeKind | None:
    """Set a study's `in_doubt` and `held`, and return the change to record if `held` changed."""
    reviews = REVIEWS.find(connection, study=parent.study_uid, state=ReviewState.OPEN)
    doubts = [review for review in reviews if review.kind in DOUBT_KINDS]
    is_held = any(doubt.holds for doubt in doubts)
    update = study.update().where(study.c.id == parent.id)
    connection.execute(update.values(in_doubt=bool(doubts)))
    changed = connection.execute(update.where(study.c.held != is_held).values(held=is_held))
    if not changed.rowcount:
        return None
    return "held" if is_held else "released"
