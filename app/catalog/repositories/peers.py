"""The peers that were added at run time."""

from functools import lru_cache

from sqlalchemy import select

from app.catalog.database import Catalog, Connection
from app.catalog.tables import peer
from app.config import Peer

_EVERYONE = select(peer.c.title, peer.c.settings)
_parsed = lru_cache(maxsize=4096)(Peer.model_validate_json)


def everyone(catalog: Catalog) -> dict[str, Peer]:
    return {title: _parsed(settings) for title, settings in catalog.rows(_EVERYONE)}


def find(connection: Connection, title: str) -> Peer | None:
    row = connection.execute(_EVERYONE.where(peer.c.title == title)).first()
    return _parsed(row.settings) if row else None


def save(connection: Connection, title: str, settings: Peer) -> bool:
    """Whether it is new."""
    is_new = not remove(connection, title)
    connection.execute(
        peer.insert().values(title=title, settings=settings.model_dump_json().encode())
    )
    return is_new


def remove(connection: Connection, title: str) -> bool:
    return bool(connection.execute(peer.delete().where(peer.c.title == title)).rowcount)
