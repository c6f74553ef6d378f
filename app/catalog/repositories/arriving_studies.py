"""Keep track of the studies that are still arriving, until each has been quiet for long enough."""

from collections.abc import Collection
from datetime import datetime

from sqlalchemy import select

from app.catalog.database import Catalog, Connection
from app.catalog.repositories.base import now
from app.catalog.tables import METADATA

_arriving = METADATA.tables["arriving"]
_EARLIEST_QUIET_AT = select(_arriving.c.quiet_at).order_by(_arriving.c.quiet_at).limit(1)


def note_arrival(connection: Connection, uid: str, quiet_at: datetime, performed: bool) -> bool:
    """Note that a study is arriving, and counts as complete at `quiet_at` unless more comes.

    Tell whether its modality has reported, by `performed` or before, that the procedure is done.
    """
    update = (
        _arriving.update()
        .where(_arriving.c.study == uid)
        .values(quiet_at=quiet_at, performed=True if performed else _arriving.c.performed)
    )
    if row := connection.execute(update.returning(_arriving.c.performed)).first():
        return bool(row.performed)
    connection.execute(_arriving.insert().values(study=uid, quiet_at=quiet_at, performed=performed))
    return performed


def is_any_quiet(catalog: Catalog) -> bool:
    """Tell whether `quiet_studies` would return any, without starting a transaction."""
    return any(quiet_at <= now() for (quiet_at,) in catalog.rows(_EARLIEST_QUIET_AT))


def quiet_studies(connection: Connection, limit: int) -> list[str]:
    """Return the UIDs of the studies that have been quiet for long enough, the longest first."""
    statement = select(_arriving.c.study).where(_arriving.c.quiet_at <= now())
    return list(connection.scalars(statement.order_by(_arriving.c.quiet_at).limit(limit)))


def end_arrivals(connection: Connection, uids: Collection[str]) -> None:
    """Stop counting these studies as arriving."""
    connection.execute(_arriving.delete().where(_arriving.c.study.in_(uids)))
