"""Keep the peers that were added at run time, beside those in the settings."""

from functools import lru_cache

from sqlalchemy import select

from app.catalog.database import Catalog, Connection
from app.catalog.tables import peer
from app.config import Peer

_ALL_PEERS = select(peer.c.title, peer.c.settings)
_parse_settings = lru_cache(maxsize=4096)(Peer.model_validate_json)


def list_peers(catalog: Catalog) -> dict[str, Peer]:
    """Return the settings of every such peer, by AE title."""
    return {title: _parse_settings(settings) for title, settings in catalog.rows(_ALL_PEERS)}


def find(connection: Connection, title: str) -> Peer | None:
    """Return the settings of the peer with an AE title, or None."""
    row = connection.execute(_ALL_PEERS.where(peer.c.title == title)).first()
    return _parse_settings(row.settings) if row else None


def save(connection: Connection, title: str, settings: Peer) -> bool:
    """Add a peer or replace its settings, and tell whether it is new."""
    is_new = not remove(connection, title)
    connection.execute(
        peer.insert().values(title=title, settings=settings.model_dump_json().encode())
    )
    return is_new


def remove(connection: Connection, title: str) -> bool:
    """Remove a peer, and tell whether there was one."""
    return bool(connection.execute(peer.delete().where(peer.c.title == title)).rowcount)
