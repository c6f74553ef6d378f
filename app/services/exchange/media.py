"""Studies as a General Purpose file-set (PS3.11 D): in a folder, a ZIP or an ISO image."""

import shutil
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from itertools import chain
from pathlib import Path, PurePosixPath
from typing import BinaryIO

import orjson

from app.catalog.records import StoredInstance, Target
from app.dicom import json_model, part10, transfer_syntaxes
from app.dicom.dicomdir import Directory
from app.dicom.header import Header
from app.errors import Unconvertible
from app.services import audit
from app.services.archive import Archive
from app.services.callers import Caller
from app.services.retrieval import instance_files, retrieve
from app.services.retrieval.retrieve import Changes, Copy, Retrieval
from app.services.stored_files.parsing import parsed
from app.storage.spool import Spool


@dataclass
class FileSet:
    files: dict[PurePosixPath, Spool] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    left_out: int = 0
    unavailable: int = 0
    """How many of those are left out because their files cannot be read."""
    uids: set[str] = field(default_factory=set)
    """Of the stored instances that it has."""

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
    found = [e for uid in uids for e in retrieve.find(archive, caller, Target(uid), "media")]
    record = partial(
        retrieve.record, archive, caller, detail=retrieve.described("media", anonymize)
    )
    try:
        with _built(archive, found, anonymize, progress) as made:
            yield made
    except Exception:
        record(found, failed=True, kind=audit.EXPORTED)
        raise
    for kind in (audit.SENT, audit.EXPORTED):
        record([each for each in found if each.uid in made.uids], kind=kind)
    record([each for each in found if each.uid not in made.uids], failed=True, kind=audit.EXPORTED)


@contextmanager
def _built(
    archive: Archive,
    found: list[StoredInstance],
    anonymize: bool,
    progress: Callable[[int, int], object],
) -> Iterator[FileSet]:
    instances, unavailable = instance_files.sort_out(archive, found)
    if not instances:
        raise unavailable[0]
    retrieval = Retrieval(archive, Changes(anonymize=anonymize, even_length=True))
    made, directory, spools = FileSet(), Directory(), list[Spool]()
    made.warnings += [f"An instance is left out: {each}" for each in unavailable]
    made.left_out = made.unavailable = len(unavailable)
    try:
        for number, stored in enumerate(instances, 1):
            for syntax in dict.fromkeys([transfer_syntaxes.EXPLICIT, stored.file.syntax]):
                spools.append(spool := archive.incoming.spool("inflated_size"))
                try:
                    header = _write(archive, retrieval.copy(stored, [syntax]), spool)
                except Unconvertible as error:
                    spool.discard()
                    cause = error
                    continue
                is_sure = archive.settings.patient_conflicts != "off" and not stored.is_in_doubt
                path = directory.add(header, syntax.uid, stored.patient if is_sure else None)
                made.files[PurePosixPath(*path)] = spool
                made.uids.add(stored.uid)
                if syntax != transfer_syntaxes.EXPLICIT:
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
