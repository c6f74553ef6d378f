"""Export studies as a General Purpose file-set (PS3.11 D): a folder, a ZIP or an ISO image."""

import shutil
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from typing import BinaryIO

import orjson

from app.catalog import index_values
from app.catalog.records import StoredInstance, Target
from app.catalog.repositories.reviews import REVIEWS, ReviewKind, ReviewState
from app.dicom import json_model, part10, transfer_syntaxes
from app.dicom.dicomdir import Dicomdir
from app.dicom.directory_patients import KnownPatient
from app.dicom.header import Header
from app.dicom.identity import Patient
from app.errors import NotFound, Unconvertible
from app.services import audit
from app.services.archive import Archive
from app.services.callers import Caller
from app.services.patients import faulty_images
from app.services.retrieval import instance_files, retrieve
from app.services.retrieval.outgoing import OutgoingInstance, Retrieval, RetrievalOptions
from app.services.stored_files.parsing import parse_file
from app.storage.spool import Spool

_ISO_FILE_SIZE_LIMIT = 1 << 32
_MAX_STUDIES_NAMED = 2  # more would not fit a Warning header


@dataclass
class FileSet:
    """The files of a medium, which are spooled until they are written to it."""

    files: dict[PurePosixPath, Spool] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    left_out: int = 0
    """How many instances it lacks."""
    unavailable: int = 0
    """How many of those are left out because their files cannot be read."""
    uids: set[str] = field(default_factory=set)
    """The UIDs of the instances that it has, as they are stored."""
    studies_left_out: list[str] = field(default_factory=list)
    """The UIDs of the studies of which it has nothing."""
    patient_count: int = 0

    def to_folder(self, folder: Path) -> None:
        """Move the files into a folder. The DICOMDIR goes last, so a folder with one is whole."""
        for path, spool in self.files.items():
            (folder / path).parent.mkdir(parents=True, exist_ok=True)
            shutil.move(spool.path, folder / path)

    def to_zip(self, file: BinaryIO) -> None:
        """Write the files as a ZIP."""
        with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as bundle:
            for path, spool in self.files.items():
                bundle.write(spool.path, str(path))

    def to_iso(self, file: BinaryIO) -> None:
        """Write the files as an image in ISO 9660 level 1, with Joliet (PS3.12 F)."""
        from pycdlib.pycdlib import PyCdlib

        if any(spool.size >= _ISO_FILE_SIZE_LIMIT for spool in self.files.values()):
            raise Unconvertible("A file of 4 GiB or more does not fit ISO 9660; ask for a ZIP")
        image = PyCdlib()
        image.new(interchange_level=1, joliet=3, vol_ident="FILMROOM")
        folders: set[PurePosixPath] = set()
        for path in self.files:
            folders.update(path.parents[:-1])  # the last parent is the root
        for folder in sorted(folders):
            image.add_directory(f"/{folder}", joliet_path=f"/{folder}")
        for path, spool in self.files.items():
            image.add_file(str(spool.path), f"/{path}.;1", joliet_path=f"/{path}")
        image.write_fp(file)
        image.close()


@contextmanager
def build_file_set(
    archive: Archive,
    caller: Caller,
    studies: Sequence[str],
    anonymize: bool,
    progress: Callable[[int, int], object] = lambda *_: None,
) -> Iterator[FileSet]:
    """Build a file-set of these studies, and audit the export when the block ends.

    The files have the studies' corrections, and are in Explicit VR Little Endian as the profile
    demands. `progress` is told how many of how many instances have been done.
    """
    instances = _find_studies(archive, caller, studies)
    detail = retrieve.audit_detail("media", anonymize)
    try:
        with closing(_FileSetBuilder(archive, anonymize)) as builder:
            built = builder.build(instances, progress)
            yield built
    except Exception:
        retrieve.audit_retrieval(
            archive, caller, instances, detail, failed=True, kind=audit.EXPORTED
        )
        raise
    exported = [instance for instance in instances if instance.uid in built.uids]
    left_out = [instance for instance in instances if instance.uid not in built.uids]
    retrieve.audit_retrieval(archive, caller, exported, detail, kind=audit.SENT)
    retrieve.audit_retrieval(archive, caller, exported, detail, kind=audit.EXPORTED)
    retrieve.audit_retrieval(archive, caller, left_out, detail, failed=True, kind=audit.EXPORTED)


def _find_studies(archive: Archive, caller: Caller, studies: Sequence[str]) -> list[StoredInstance]:
    """Return the instances of all the studies, or raise an error that names each missing one.

    A disc that lacked a study would pass for whole once it had been handed over.
    """
    instances: list[StoredInstance] = []
    missing: list[str] = []
    for uid in dict.fromkeys(studies):
        try:
            instances += retrieve.find(archive, caller, Target(uid), "media")
        except NotFound:
            missing.append(uid)
    if missing:
        raise NotFound(f"The archive has no {', and no '.join(map(str, map(Target, missing)))}")
    return instances


class _FileSetBuilder:
    """Spools the files of one file-set. Closing it discards them."""

    def __init__(self, archive: Archive, anonymize: bool) -> None:
        self._archive = archive
        self._anonymize = anonymize
        self._file_set = FileSet()
        self._directory = Dicomdir()
        self._known_patients: dict[Patient, KnownPatient] = {}
        self._spools: list[Spool] = []

    def build(
        self, instances: list[StoredInstance], progress: Callable[[int, int], object]
    ) -> FileSet:
        """Spool each instance and then the DICOMDIR. Raises if no instance can be exported."""
        readable, errors = instance_files.split_by_readability(self._archive, instances)
        if not readable:
            raise errors[0]
        retrieval = Retrieval(
            self._archive, RetrievalOptions(anonymize=self._anonymize, even_length=True)
        )
        self._file_set.warnings += [f"An instance is left out: {error}" for error in errors]
        self._file_set.left_out = len(errors)
        self._file_set.unavailable = len(errors)
        for number, instance in enumerate(readable, start=1):
            self._add_instance(retrieval, instance)
            progress(number, len(readable))
        if not self._file_set.files:
            raise Unconvertible(self._file_set.warnings[0])
        self._add_dicomdir()
        self._warn_of_shared_ids()
        self._note_studies_left_out(instances)
        self._file_set.patient_count = self._directory.patient_count
        return self._file_set

    def close(self) -> None:
        for spool in self._spools:
            spool.discard()

    def _add_instance(self, retrieval: Retrieval, instance: StoredInstance) -> None:
        """Add an instance in the profile's transfer syntax, or else as stored, or leave it out."""
        cause = None
        for syntax in dict.fromkeys([transfer_syntaxes.EXPLICIT, instance.file.syntax]):
            spool = self._archive.incoming.new_spool("inflated_size")
            self._spools.append(spool)
            try:
                header = _write_file(self._archive, retrieval.prepare(instance, [syntax]), spool)
            except Unconvertible as error:
                spool.discard()
                cause = error
                continue
            path = self._directory.add(header, syntax.uid, self._patient_of(instance))
            self._file_set.files[PurePosixPath(*path)] = spool
            self._file_set.uids.add(instance.uid)
            if syntax != transfer_syntaxes.EXPLICIT:
                warning = f"{instance.uid} is as stored, outside the profile: {cause}"
                self._file_set.warnings.append(warning)
            self._warn_if_faulty(instance)
            return
        self._file_set.warnings.append(f"{instance.uid} is left out: {cause}")
        self._file_set.left_out += 1

    def _warn_if_faulty(self, instance: StoredInstance) -> None:
        with self._archive.catalog.read() as connection:
            if fault := faulty_images.fault_of_stored(connection, instance):
                self._file_set.warnings.append(f"{instance.uid} lacks pixels. {fault}")

    def _patient_of(self, instance: StoredInstance) -> KnownPatient | None:
        """Return an instance's patient with their accepted spellings, unless it is in doubt."""
        patient = instance.patient
        if patient is None or instance.is_in_doubt:
            return None
        if patient not in self._known_patients:
            with self._archive.catalog.read() as connection:
                accepted = REVIEWS.find(
                    connection,
                    kind=ReviewKind.PATIENT,
                    state=ReviewState.ACCEPTED,
                    patient_id=patient.id,
                )
            spellings = [
                index_values.as_attributes(demographics)
                for review in accepted
                for demographics in (review.known, review.arrived)
            ]
            self._known_patients[patient] = KnownPatient(patient, spellings)
        return self._known_patients[patient]

    def _warn_of_shared_ids(self) -> None:
        studies = self._directory.studies_under_shared_ids
        if len(studies) > 1:
            self._file_set.warnings.insert(
                0,
                "Patients who may be different people share a Patient ID, so a reader may mix up "
                f"their studies, such as {' and '.join(studies[:_MAX_STUDIES_NAMED])}",
            )

    def _note_studies_left_out(self, instances: list[StoredInstance]) -> None:
        """Name each study of which nothing was added, ahead of the warnings about instances."""
        file_set = self._file_set
        added = {each.target.study for each in instances if each.uid in file_set.uids}
        asked_for = dict.fromkeys(instance.target.study for instance in instances)
        file_set.studies_left_out = [study for study in asked_for if study and study not in added]
        file_set.warnings[:0] = [
            f"All of study {study} is left out" for study in file_set.studies_left_out
        ]

    def _add_dicomdir(self) -> None:
        spool = self._archive.incoming.new_spool()
        self._spools.append(spool)
        spool.write(self._directory.encode(self._archive.settings.dicom))
        spool.close()
        self._file_set.files[PurePosixPath("DICOMDIR")] = spool


def _write_file(archive: Archive, outgoing: OutgoingInstance, spool: Spool) -> Header:
    """Spool a Part 10 file, and read its header back, so that the DICOMDIR agrees with it."""
    file_meta = part10.encode_file_meta(
        outgoing.sop_class,
        outgoing.target.instance or "",
        outgoing.data_set.syntax.uid,
        settings=archive.settings.dicom,
    )
    chunks = outgoing.data_set.read()
    spool.write(file_meta)
    for chunk in chunks:
        spool.write(chunk)
    spool.close()
    with spool.open() as file, parse_file(archive, file) as (_, data_set, _):
        return Header(orjson.loads(json_model.encode(data_set, archive.charset)))
