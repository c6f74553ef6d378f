"""List the files that paths stand for: a folder's files, and those that a DICOMDIR names."""

import os
from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from pathlib import Path

from app.dicom import part10, sop_classes
from app.dicom.dataset import items, text
from app.errors import FilmroomError, Unreadable
from app.services.archive import Archive
from app.services.stored_files.parsing import parsed
from app.wording import counted

_DIRECTORY_RECORDS, _REFERENCED_FILE = 0x00041220, 0x00041500


def expand(
    archive: Archive, paths: Iterable[Path], fail: Callable[[Path, FilmroomError], object]
) -> list[Path]:
    """The files that the paths stand for, once each: a folder's files, and a DICOMDIR's."""
    found: dict[Path, Path] = {}
    for path in chain.from_iterable(_walk(path, fail) for path in paths):
        found.setdefault(path.resolve(), path)
        if path.name.upper().startswith("DICOMDIR"):
            listed = _listed_by(archive, path)
            for file in filter(None, listed.values()):
                found.setdefault(file.resolve(), file)
            if missing := [name for name, file in listed.items() if file is None]:
                files = counted(len(missing), "file")
                fail(path, Unreadable(f"Cannot find {files} that it lists, such as {missing[0]}"))
    return list(found.values())


def _walk(path: Path, fail: Callable[[Path, FilmroomError], object]) -> Iterator[Path]:
    if not path.is_dir():
        yield path
        return

    def unreadable(error: OSError) -> None:
        fail(Path(error.filename), Unreadable(f"Cannot read it: {error.strerror}"))

    seen = set()
    for folder, subfolders, names in os.walk(path, onerror=unreadable, followlinks=True):
        if (real := Path(folder).resolve()) in seen:  # a link back up the tree
            subfolders.clear()
            continue
        seen.add(real)
        subfolders.sort()
        files = (Path(folder, name) for name in sorted(names))
        # A broken link is kept so that it gets its reason; a pipe or a device would never end.
        yield from (file for file in files if file.is_file() or not file.exists())


def _listed_by(archive: Archive, directory: Path) -> dict[str, Path | None]:
    """The files that a DICOMDIR names (PS3.3 F.3), whatever case their names were copied in."""
    try:
        with directory.open("rb") as file, parsed(archive, file) as (preface, data_set, _):
            if text(preface.meta, part10.MEDIA_CLASS) != sop_classes.DIRECTORY:
                return {}
    except (OSError, FilmroomError):
        return {}  # it gets its reason when it is read like any other file
    listings: dict[Path, dict[str, Path]] = {}

    def locate(name: str) -> Path | None:
        path = directory.parent
        for part in name.replace("/", "\\").split("\\"):
            if path not in listings:
                entries = list(path.iterdir()) if os.access(path, os.R_OK) and path.is_dir() else []
                listings[path] = {_iso_name(entry.name): entry for entry in entries}
            if (entry := listings[path].get(_iso_name(part))) is None:
                return None
            path = entry
        return path if path.is_file() else None

    names = (text(record, _REFERENCED_FILE) for record in items(data_set, _DIRECTORY_RECORDS))
    return {name: locate(name) for name in names if name}


def _iso_name(name: str) -> str:
    """A name as on an ISO 9660 disc, less the version and dot that some systems show."""
    return name.strip().upper().removesuffix(";1").removesuffix(".")
