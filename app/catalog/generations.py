"""Look up the generations of a study. `app.catalog.tables` says what a generation is."""

from typing import Any

from sqlalchemy import select

from app.catalog.database import Connection
from app.catalog.repositories.base import Repository
from app.catalog.tables import study


def generation_of(connection: Connection, uid: str | None) -> str | None:
    """Return a study's present generation, or None if the archive has no such study."""
    return connection.scalar(select(study.c.life).where(study.c.uid == uid)) or None


def generations_in(connection: Connection, uid: str, *repositories: Repository[Any]) -> set[str]:
    """Return the generations of a study that have rows in any of these repositories."""
    generations: set[str] = set()
    for repository in repositories:
        columns = repository.table.c
        generations.update(connection.scalars(select(columns.life).where(columns.study == uid)))
    return generations
