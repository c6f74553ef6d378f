"""Keep which peers have been sent a study, and so have old values once it is corrected."""

from sqlalchemy import select

from app.catalog import postgresql
from app.catalog.database import Connection
from app.catalog.tables import METADATA

_deliveries = METADATA.tables["delivery"]


def add(connection: Connection, uid: str, peer: str) -> None:
    """Note that a peer has been sent some of a study."""
    postgresql.lock_for_transaction(connection, [f"deliveries {uid}"])
    if peer not in recipients_of(connection, uid):
        connection.execute(_deliveries.insert().values(study=uid, peer=peer))


def recipients_of(connection: Connection, *uids: str) -> list[str]:
    """Return the sorted names of the peers that have been sent any of these studies."""
    statement = select(_deliveries.c.peer).distinct().where(_deliveries.c.study.in_(uids))
    return list(connection.scalars(statement.order_by(_deliveries.c.peer)))
