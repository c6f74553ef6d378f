"""Check whether the archive could take an image and give one out just now."""

import shutil
import threading
import time
from functools import partial

from app.catalog import locator
from app.catalog.repositories import marks
from app.errors import OutOfSpace
from app.services.archive import Archive
from app.storage.disk_errors import translate_disk_errors

_INTEGRITY_CHECK_SECONDS = 0.2
_check_lock = threading.Lock()


def check(archive: Archive) -> None:
    """Raise `Unavailable`, with the cause, unless the catalog, the disk and the journal all work.

    Anybody may ask for this, so only one check runs at a time.
    """
    with _check_lock, translate_disk_errors():
        archive.catalog.check_integrity(_INTEGRITY_CHECK_SECONDS)
        check_catalog(archive)
        _check_disk(archive)
        archive.journal.probe()
        # This mark is written only to see that the catalog takes a write.
        archive.catalog.write(partial(marks.set_mark, name="ready", value=time.time()))


def check_catalog(archive: Archive) -> None:
    """Raise `Unavailable` unless the catalog answers."""
    with archive.catalog.read() as connection:
        locator.versions_of(connection, [""])


def _check_disk(archive: Archive) -> None:
    """Raise unless the data folder has room, and takes a file."""
    min_free = archive.limits.free_disk
    if shutil.disk_usage(archive.settings.data).free < min_free:
        raise OutOfSpace(f"The disk has less free than limits.free_disk = {min_free}")
    spool = archive.incoming.new_spool()
    try:
        spool.write(b"ready")
        spool.close()
    finally:
        spool.discard()
