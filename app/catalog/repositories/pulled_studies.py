"""Keep track of the studies that were pulled from a peer, and so may be evicted when idle."""

from datetime import datetime

from sqlalchemy import func, select

from app.catalog.database import Connection
from app.catalog.repositories.audit_events import EVENTS
from app.catalog.repositories.base import now
from app.catalog.tables import METADATA, study

_pulled = METADATA.tables["pulled"]


def note_pulled(connection: Connection, uid: str, peer: str | None) -> None:
    """Note that a study was pulled from a peer. With no peer, forget that it was pulled."""
    connection.execute(_pulled.delete().where(_pulled.c.study == uid))
    if peer:
        connection.execute(_pulled.insert().values(at=now(), study=uid, peer=peer))


def postpone_eviction(connection: Connection, uid: str, until: datetime) -> None:
    """Leave a pulled study out of `idle_studies` for a while."""
    connection.execute(_pulled.update().where(_pulled.c.study == uid).values(at=until))


def idle_studies(connection: Connection, peer: str, since: datetime) -> list[str]:
    """Return the UIDs of the studies pulled from a peer that have not been used after `since`.

    The audit trail says when each was last used. The one that has been idle for longest is first.
    """
    events = EVENTS.table.c
    last_event_at = select(func.max(events.at)).where(events.study == _pulled.c.study)
    last_used_at = func.coalesce(last_event_at.scalar_subquery(), _pulled.c.at)
    statement = (
        select(_pulled.c.study)
        .join(study, study.c.uid == _pulled.c.study)
        .where(_pulled.c.peer == peer, last_used_at <= since, _pulled.c.at <= now())
        .order_by(last_used_at)
    )
    return list(connection.scalars(statement))
