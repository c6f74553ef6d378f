"""Studies as a General Purpose file-set (PS3.11 D): in a folder, a ZIP or an ISO image."""

import shutil
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path, PurePosixPath
from typing import BinaryIO

import orjson

from app.catalog.records import Target
from app.dicom import json_model, part10, syntaxes
from app.dicom.directory import Directory
from app.dicom.header import Header
from app.errors import Unconvertible
from app.services import audit, reading, retrieve
from app.services.archive import Archive
from app.services.arrival import parsed
from app.services.callers import Caller
from app.services.retrieve import Changes, Copy, Retrieval
from app.storage.spool import Spool


@dataclass
class FileSet:
    files: dict[PurePosixPath, Spool] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    left_out: int = 0
    unavailable: int = 0
    """How many of those are left out because their files cannot be read."""

    def to_folder(self, folder: Path) -> None:
        """The DICOMDIR comes last, so a folder that has one is whole."""
        for path, spool in self.files.items():
            (folder / path).parent.mkdir(parents=True, exist_ok=True)
            shutil.move(spool.path, folder / path)

    def to_zip(self, file: BinaryIO) -> None:
        with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as bundle:
            for path, spool in self.files.items():
                bundle.write(spool.path, str(path))

    def to_iso(self, file: BinaryIO) -> None:
        """ISO 9660 level 1, with Joliet (PS3.12 F)."""
        from pycdlib.pycdlib import PyCdlib

        if any(spool.size >= 1 << 32 for spool in self.files.values()):
            raise Unconvertible("A file of 4 GiB or more does not fit ISO 9660; ask for a ZIP")
        image = PyCdlib()
        image.new(interchange_level=1, joliet=3, vol_ident="FILMROOM")
        for folder in sorted({parent for path in self.files for parent in path.parents[:-1]}):
            image.add_directory(f"/{folder}", joliet_path=f"/{folder}")
        for path, spool in self.files.items():
            image.add_file(str(spool.path), f"/{path}.;1", joliet_path=f"/{path}")
        image.write_fp(file)
        image.close()


@contextmanager
def file_set(
    archive: Archive,
    caller: Caller,
    studies: Sequence[str],
    anonymize: bool,
    progress: Callable[[int, int], object] = lambda *_: None,
) -> Iterator[FileSet]:
    """With corrections, in Explicit VR Little Endian as the profile demands."""
    uids = dict.fromkeys(studies)
    instances = [e for uid in uids for e in retrieve.locate(archive, caller, Target(uid), "media")]
    instances, unavailable = reading.sort_out(archive, instances)
    if not instances:
        raise unavailable[0]
    retrieval = Retrieval(archive, Changes(anonymize=anonymize, even_length=True))
    made, directory, spools = FileSet(), Directory(), list[Spool]()
    made.warnings += [f"An instance is left out: {each}" for each in unavailable]
    made.left_out = made.unavailable = len(unavailable)
    try:
        for number, stored in enumerate(instances, 1):
            for syntax in dict.fromkeys([syntaxes.EXPLICIT, stored.file.syntax]):
                spools.append(spool := archive.incoming.spool("inflated_size"))
                try:
                    header = _write(archive, retrieval.copy(stored, [syntax]), spool)
                except Unconvertible as error:
                    spool.discard()
                    cause = error
                    continue
                made.files[PurePosixPath(*directory.add(header, syntax.uid))] = spool
                if syntax != syntaxes.EXPLICIT:
                    made.warnings.append(f"{stored.uid} is as stored, outside the profile: {cause}")
                break
            else:
                made.warnings.append(f"{stored.uid} is left out: {cause}")
                made.left_out += 1
            progress(number, len(instances))
        if not made.files:
            raise Unconvertible(made.warnings[0])
        spools.append(spool := archive.incoming.spool())
        spool.write(directory.encode())
        spool.close()
        made.files[PurePosixPath("DICOMDIR")] = spool
        for uid in uids:
            archive.trail.record(caller, audit.EXPORTED, uid)
        yield made
    finally:
        for spool in spools:
            spool.discard()


def _write(archive: Archive, copy: Copy, spool: Spool) -> Header:
    """Its header is read back, so that the directory says just what the file does."""
    meta = part10.header(copy.sop_class, copy.target.instance or "", copy.data_set.syntax.uid)
    for chunk in chain([meta], copy.data_set.read()):
        spool.write(chunk)
    spool.close()
    with spool.open() as file, parsed(archive, file) as (_, data_set, _):
        return Header(orjson.loads(json_model.encode(data_set, archive.charset)))
