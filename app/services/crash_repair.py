"""Clear up after a process that died between keeping its files and committing their rows."""

from app.catalog import maintenance
from app.catalog.database import Catalog
from app.storage.store import Store


def set_aside_uncommitted(catalog: Catalog, files: Store, keys: list[str]) -> None:
    """Set aside the files in `keys` that have no row. No sender was told that they are safe."""
    with catalog.read() as connection:
        catalogued = maintenance.known_keys(connection, keys)
        trashed = (row["key"] for row in maintenance.trashed_files(connection))
        files.set_aside(set(keys).difference(catalogued, trashed))
