"""Clear up after a process that died between keeping its files and committing their rows."""

from app.catalog import file_rows
from app.catalog.database import Catalog
from app.storage.file_store import FileStore


def set_aside_uncommitted(catalog: Catalog, files: FileStore, keys: list[str]) -> None:
    """Set aside the files in `keys` that have no row. No sender was told that they are safe."""
    with catalog.read() as connection:
        catalogued = file_rows.catalogued_keys(connection, keys)
        trashed = (row["key"] for row in file_rows.trashed_files(connection))
        files.set_aside(set(keys).difference(catalogued, trashed))
