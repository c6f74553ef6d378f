"""Whether the archive could take an image and give one out just now."""

import shutil
import threading
import time
from functools import partial

from app.catalog import locator
from app.catalog.repositories import marks
from app.errors import OutOfSpace
from app.services.archive import Archive
from app.storage.spool import disk_errors

_CATALOG_SECONDS = 0.2
_checking = threading.Lock()


def check(archive: Archive) -> None:
    """Raise `Unavailable` with the cause unless it is ready. Anybody may ask, so one at a time."""
    with _checking, disk_errors():
        archive.catalog.check_integrity(_CATALOG_SECONDS)
        check_catalog(archive)
        floor = archive.limits.free_disk
        if shutil.disk_usage(archive.settings.data).free < floor:
            raise OutOfSpace(f"The disk has less free than limits.free_disk = {floor}")
        spool = archive.incoming.spool()
        try:
            spool.write(b"ready")
            spool.close()
        finally:
            spool.discard()
        archive.journal.probe()
        archive.catalog.write(partial(marks.set_mark, name="ready", value=time.time()))


def check_catalog(archive: Archive) -> None:
    """Raise `Unavailable` unless the catalog answers."""
    with archive.catalog.read() as connection:
        locator.versions(connection, [""])
