"""Tell a folder that has been removed from one whose disk is not mounted.

Writing to the second would fill the disk underneath, and look like a copy or a backup.
"""

import os
from functools import partial
from pathlib import Path

from app.catalog.repositories import marks
from app.errors import CannotStart
from app.services.archive import Archive

_DEPTH = "mount depth of "
"""With a folder's path, the mark that holds how many parts of that path its mount point had."""


def remember(archive: Archive, folder: Path) -> None:
    """Note the disk that a folder is on. The path has to be resolved."""
    mount_point = next(each for each in (folder, *folder.parents) if os.path.ismount(each))
    mark = partial(marks.set_mark, name=f"{_DEPTH}{folder}", value=len(mount_point.parts))
    archive.catalog.write(mark)


def check_mounted(archive: Archive, folder: Path) -> None:
    """Refuse a folder that was on a disk which is not there now."""
    with archive.catalog.read() as connection:
        depth = marks.mark(connection, f"{_DEPTH}{folder}")
    if depth and not os.path.ismount(mount_point := Path(*folder.parts[: int(depth)])):
        raise CannotStart(
            f"{folder} was on the disk at {mount_point}, which is not mounted now. Mount it, or "
            "name another folder."
        )
