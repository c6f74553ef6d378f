"""Tell a folder that has been removed from one whose disk is not mounted.

Writing to the second would fill the disk underneath, and look like a copy or a backup.
"""

import os
from functools import partial
from pathlib import Path

from app.catalog.repositories import marks
from app.errors import CannotStart
from app.services.archive import Archive


def record_mount_point(archive: Archive, folder: Path) -> None:
    """Record the mount point of the disk that a folder is on. The path has to be resolved."""
    mount_point = next(path for path in (folder, *folder.parents) if os.path.ismount(path))
    depth = len(mount_point.parts)
    archive.catalog.write(partial(marks.set_mark, name=_depth_mark(folder), value=depth))


def check_mounted(archive: Archive, folder: Path) -> None:
    """Refuse a folder that was on a disk which is not mounted now."""
    with archive.catalog.read() as connection:
        depth = marks.get_mark(connection, _depth_mark(folder))
    if not depth:
        return
    mount_point = Path(*folder.parts[: int(depth)])
    if not os.path.ismount(mount_point):
        raise CannotStart(
            f"{folder} was on the disk at {mount_point}, which is not mounted now. Mount it, or "
            "name another folder."
        )


def _depth_mark(folder: Path) -> str:
    """Name the mark that holds how many parts of a folder's path its mount point had."""
    return f"mount depth of {folder}"
