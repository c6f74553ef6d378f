"""The peers that were added at run time."""

from sqlalchemy import select

from app.catalog.database import Connection
from app.catalog.tables import peer
from app.config import Peer


def load(connection: Connection, title: str | None = None) -> dict[str, Peer]:
    wanted = select(peer.c.title, peer.c.settings)
    rows = connection.execute(wanted if title is None else wanted.where(peer.c.title == title))
    return {name: Peer.model_validate_json(settings) for name, settings in rows}


def save(connection: Connection, title: str, settings: Peer) -> bool:
    """Whether it is new."""
    is_new = not remove(connection, title)
    connection.execute(
        peer.insert().values(title=title, settings=settings.model_dump_json().encode())
    )
    return is_new


def remove(connection: Connection, title: str) -> bool:
    return bool(connection.execute(peer.delete().where(peer.c.title == title)).rowcount)
