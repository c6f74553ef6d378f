"""Detect a catalog that is missing, blank or corrupt, and put an empty one in its place."""

import time

from app.catalog.database import FILE_NAME
from app.errors import CatalogCorrupt
from app.services.archive import Archive
from app.storage.disk_errors import translate_disk_errors
from app.storage.filesystem import fsync_path


def has_intact_catalog(archive: Archive) -> bool:
    """Tell whether the archive has a catalog that can be used.

    A corrupt catalog on PostgreSQL raises, as only a SQLite file can be set aside.
    """
    if not archive.is_shared and not (archive.settings.data / FILE_NAME).exists():
        return False  # asking SQLite would create the file
    try:
        archive.catalog.check_integrity()
        return not archive.catalog.is_blank()
    except CatalogCorrupt:
        if archive.is_shared:
            raise
        return False


def start_empty_catalog(archive: Archive) -> None:
    """Set aside what is left of a SQLite catalog, and create a new one."""
    archive.catalog.close()
    data = archive.settings.data
    timestamp = time.strftime("%Y%m%d-%H%M%S")
    with translate_disk_errors():
        for name in (f"{FILE_NAME}-shm", FILE_NAME, f"{FILE_NAME}-wal"):
            path = data / name
            if path.exists() and path.stat().st_size and not archive.is_shared:
                (data / "set-aside").mkdir(exist_ok=True)
                new_path = path.rename(data / "set-aside" / f"{timestamp}-{name}")
                if name == FILE_NAME:
                    archive.notify_operator(f"The catalog could not be used, and is now {new_path}")
        fsync_path(data)
    archive.catalog.migrate()
