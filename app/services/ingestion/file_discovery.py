"""List the files to import: those in a folder, and those that a DICOMDIR names."""

import os
from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from pathlib import Path

from app.dicom import part10, sop_classes, tags
from app.dicom.dataset import get_items, get_text
from app.errors import FilmroomError, Unreadable
from app.services.archive import Archive
from app.services.stored_files.parsing import parse_file
from app.wording import counted

_DIRECTORY_RECORDS = tags.tag("DirectoryRecordSequence")
_REFERENCED_FILE_ID = tags.tag("ReferencedFileID")

_FolderListings = dict[Path, dict[str, Path]]
"""The entries of each folder that has been listed, by their ISO 9660 names."""


def list_files(
    archive: Archive, paths: Iterable[Path], on_error: Callable[[Path, FilmroomError], object]
) -> list[Path]:
    """Return the files that the paths stand for, once each: a folder's files, and a DICOMDIR's.

    `on_error` is called for a folder that cannot be read, and for a DICOMDIR whose files are
    missing.
    """
    files_by_real_path: dict[Path, Path] = {}
    for path in chain.from_iterable(_walk(root, on_error) for root in paths):
        files_by_real_path.setdefault(path.resolve(), path)
        if not path.name.upper().startswith("DICOMDIR"):
            continue
        missing_ids = []
        for file_id, file in _files_in_dicomdir(archive, path).items():
            if file is None:
                missing_ids.append(file_id)
            else:
                files_by_real_path.setdefault(file.resolve(), file)
        if missing_ids:
            files = counted(len(missing_ids), "file")
            on_error(
                path, Unreadable(f"Cannot find {files} that it lists, such as {missing_ids[0]}")
            )
    return list(files_by_real_path.values())


def _walk(path: Path, on_error: Callable[[Path, FilmroomError], object]) -> Iterator[Path]:
    """Yield the path itself or, if it is a folder, the files under it. Links are followed."""
    if not path.is_dir():
        yield path
        return

    def report_unreadable(error: OSError) -> None:
        on_error(Path(error.filename), Unreadable(f"Cannot read it: {error.strerror}"))

    visited_folders = set()
    for folder, subfolders, names in os.walk(path, onerror=report_unreadable, followlinks=True):
        real_folder = Path(folder).resolve()
        if real_folder in visited_folders:  # a link back up the tree
            subfolders.clear()
            continue
        visited_folders.add(real_folder)
        subfolders.sort()
        files = (Path(folder, name) for name in sorted(names))
        # A broken link is kept so that it gets its reason; a pipe or a device would never end.
        yield from (file for file in files if file.is_file() or not file.exists())


def _files_in_dicomdir(archive: Archive, dicomdir: Path) -> dict[str, Path | None]:
    """Return each File ID in a DICOMDIR (PS3.3 F.3) with its file, or None if that is missing."""
    try:
        with (
            dicomdir.open("rb") as file,
            parse_file(archive, file, archive.limits) as (file_meta, data_set, _),
        ):
            if get_text(file_meta.meta, part10.MEDIA_STORAGE_SOP_CLASS) != sop_classes.DIRECTORY:
                return {}
    except (OSError, FilmroomError):
        return {}  # it gets its reason when it is read like any other file
    listings: _FolderListings = {}
    file_ids = (
        get_text(record, _REFERENCED_FILE_ID) for record in get_items(data_set, _DIRECTORY_RECORDS)
    )
    return {file_id: _locate(dicomdir.parent, file_id, listings) for file_id in file_ids if file_id}


def _locate(root: Path, file_id: str, listings: _FolderListings) -> Path | None:
    """Return the file that a File ID names, whatever case its name was copied in."""
    path = root
    for component in file_id.replace("/", "\\").split("\\"):
        if path not in listings:
            listings[path] = _list_folder(path)
        child = listings[path].get(_iso_name(component))
        if child is None:
            return None
        path = child
    return path if path.is_file() else None


def _list_folder(path: Path) -> dict[str, Path]:
    if not (os.access(path, os.R_OK) and path.is_dir()):
        return {}
    return {_iso_name(child.name): child for child in path.iterdir()}


def _iso_name(name: str) -> str:
    """Return a name as on an ISO 9660 disc, less the version and dot that some systems show."""
    return name.strip().upper().removesuffix(";1").removesuffix(".")
