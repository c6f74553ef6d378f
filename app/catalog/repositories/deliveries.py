"""Which peers have been sent a study, and so keep old values when it is corrected."""

from sqlalchemy import select

from app.catalog import postgresql
from app.catalog.database import Connection
from app.catalog.tables import METADATA

_deliveries = METADATA.tables["delivery"]


def add(connection: Connection, uid: str, peer: str) -> None:
    postgresql.take_turns(connection, [f"deliveries {uid}"])
    if peer not in peers_with(connection, uid):
        connection.execute(_deliveries.insert().values(study=uid, peer=peer))


def peers_with(connection: Connection, *uids: str) -> list[str]:
    """Those that have any of these studies."""
    found = select(_deliveries.c.peer).distinct().where(_deliveries.c.study.in_(uids))
    return list(connection.scalars(found.order_by(_deliveries.c.peer)))
