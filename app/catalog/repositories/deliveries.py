"""Keep which peers have been sent a study, and so have old values once it is corrected."""

from sqlalchemy import bindparam, select

from app.catalog import postgresql, prepared_statements
from app.catalog.database import Connection
from app.catalog.tables import METADATA

_deliveries = METADATA.tables["delivery"]
_RECIPIENTS = select(_deliveries.c.peer).where(_deliveries.c.study == bindparam("uid"))


def add(connection: Connection, uid: str, peer: str) -> None:
    """Note that a peer has been sent some of a study."""
    postgresql.lock_for_transaction(connection, [f"deliveries {uid}"])
    if peer not in recipients_of(connection, uid):
        connection.execute(_deliveries.insert().values(study=uid, peer=peer))


def recipients_of(connection: Connection, *uids: str) -> list[str]:
    """Return the sorted names of the peers that have been sent any of these studies."""
    peers: set[str] = set()
    for uid in uids:
        rows = prepared_statements.run(connection, _RECIPIENTS, {"uid": uid})
        peers.update(peer for (peer,) in rows)
    return sorted(peers)
