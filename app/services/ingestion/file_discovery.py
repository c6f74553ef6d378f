"""List the files to import: those in a folder, and those that a DICOMDIR names."""

import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

from app.errors import FilmroomError, Unreadable
from app.services.archive import Archive
from app.services.ingestion.disc_contents import iso_name, read_dicomdir
from app.wording import counted

_FolderListings = dict[Path, dict[str, Path]]
"""The entries of each folder that has been listed, by their ISO 9660 names."""


@dataclass(frozen=True)
class FoundFile:
    """A file to import, and what is expected of it."""

    path: Path
    is_required: bool = False
    """It was named by itself, so it has to give something to store."""
    is_listed: bool = False
    """A DICOMDIR lists it, so it was an object."""


def find_files(
    archive: Archive, paths: Iterable[Path], on_error: Callable[[Path, FilmroomError], object]
) -> list[FoundFile]:
    """Return the files that the paths stand for, once each: a folder's files, and a DICOMDIR's.

    `on_error` is called for a folder that cannot be read, and for a DICOMDIR whose files are
    missing.
    """
    roots = list(paths)
    required = {root.resolve() for root in roots}
    listed = set()
    files_by_real_path: dict[Path, Path] = {}
    for path in chain.from_iterable(_walk(root, on_error) for root in roots):
        files_by_real_path.setdefault(path.resolve(), path)
        if not path.name.upper().startswith("DICOMDIR"):
            continue
        missing_ids = []
        for file_id, file in _files_in_dicomdir(archive, path).items():
            required.discard(path.resolve())  # it gives its files
            if file is None:
                missing_ids.append(file_id)
            else:
                files_by_real_path.setdefault(file.resolve(), file)
                listed.add(file.resolve())
        if missing_ids:
            files = counted(len(missing_ids), "file")
            on_error(
                path, Unreadable(f"Cannot find {files} that it lists, such as {missing_ids[0]}")
            )
    return [
        FoundFile(path, is_required=real_path in required, is_listed=real_path in listed)
        for real_path, path in files_by_real_path.items()
    ]


def list_files(
    archive: Archive, paths: Iterable[Path], on_error: Callable[[Path, FilmroomError], object]
) -> list[Path]:
    """Return only the paths of the files that `find_files` finds."""
    return [found.path for found in find_files(archive, paths, on_error)]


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
        with dicomdir.open("rb") as file:
            files = read_dicomdir(archive, file)
    except (OSError, FilmroomError):
        return {}  # it gets its reason when it is read like any other file
    listings: _FolderListings = {}
    return {each.file_id: _locate(dicomdir.parent, each.file_id, listings) for each in files}


def _locate(root: Path, file_id: str, listings: _FolderListings) -> Path | None:
    """Return the file that a File ID names, whatever case its name was copied in."""
    path = root
    for component in file_id.replace("/", "\\").split("\\"):
        if path not in listings:
            listings[path] = _list_folder(path)
        child = listings[path].get(iso_name(component))
        if child is None:
            return None
        path = child
    return path if path.is_file() else None


def _list_folder(path: Path) -> dict[str, Path]:
    if not (os.access(path, os.R_OK) and path.is_dir()):
        return {}
    return {iso_name(child.name): child for child in path.iterdir()}
