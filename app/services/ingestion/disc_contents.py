"""Tell the files on a disc that can be skipped, such as its viewer's, from images that are lost.

A "disc" here is any set of files that came together: a ZIP, a tar file, a disc image or a folder.
"""

import posixpath
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import BinaryIO

from app.dicom import tags
from app.dicom.dataset import get_integer, get_items, get_text
from app.errors import NotDicom, Refused, Skipped, Unreadable
from app.services.archive import Archive
from app.services.stored_files.parsing import parse_file

_DIRECTORY_RECORDS = tags.tag("DirectoryRecordSequence")
_IN_USE = tags.tag("RecordInUseFlag")
_FILE_ID = tags.tag("ReferencedFileID")
_SOP_CLASS = tags.tag("ReferencedSOPClassUIDInFile")
_SOP_INSTANCE = tags.tag("ReferencedSOPInstanceUIDInFile")

_IMAGE_NAME = re.compile(
    r"""(
        .* \. (dcm | dicom | dic | dc3 | ima)
      | ([a-z]{2,8}[._]?)? [12] (\.\d+){5,}                # a UID, as in CT.1.2.840.113619.2.55
      | (i | im | img | image | ct | mr | us | cr | dx | mg | xa) [-_]? \d+
      | \d{4,}
    ) (\.gz | \.bz2 | \.xz)?""",
    re.VERBOSE | re.IGNORECASE,
)
# These are ZIPs within, of thousands of files that are no images.
_PROGRAM_OR_DOCUMENT = re.compile(
    r".*\.(jar|war|apk|pack|docx|xlsx|pptx|odt|ods|xps|epub)(\.gz|\.bz2|\.xz)?", re.IGNORECASE
)
_EXTENSION = re.compile(r".*\.[a-z_]\w*", re.IGNORECASE)


@dataclass(frozen=True)
class ListedFile:
    """A file that a DICOMDIR lists."""

    file_id: str
    """Its path from the DICOMDIR's folder, with backslashes."""
    sop_class: str
    uid: str

    @property
    def path(self) -> str:
        return self.file_id.replace("\\", "/")


def read_dicomdir(archive: Archive, file: BinaryIO) -> list[ListedFile]:
    """Return the files that a DICOMDIR lists (PS3.3 F.3)."""
    with parse_file(archive, file, archive.limits) as (_, data_set, _):
        records = get_items(data_set, _DIRECTORY_RECORDS)
    return [
        ListedFile(file_id, get_text(record, _SOP_CLASS), get_text(record, _SOP_INSTANCE))
        for record in records
        if (file_id := get_text(record, _FILE_ID)) and get_integer(record, _IN_USE) != 0
    ]


def iso_name(name: str) -> str:
    """Return a name as on an ISO 9660 disc, less the version and dot that some systems show."""
    return name.strip().upper().removesuffix(";1").removesuffix(".")


def is_named_as_image(path: str) -> bool:
    """Tell whether a file has a name that is given to DICOM objects."""
    name = _last_name(path)
    is_finder_data = name.startswith("._")  # which macOS puts beside each file
    return not is_finder_data and bool(_IMAGE_NAME.fullmatch(name))


def is_named_as_other(path: str) -> bool:
    """Tell whether a file has the extension of something that is not a DICOM object."""
    return not is_named_as_image(path) and bool(_EXTENSION.fullmatch(_last_name(path)))


def is_program_or_document(path: str) -> bool:
    """Tell whether a file is one that is packed, and yet is not worth unpacking."""
    return bool(_PROGRAM_OR_DOCUMENT.fullmatch(_last_name(path)))


def verdict_on(path: str, is_listed: bool) -> Refused:
    """Return why a file that is not DICOM is not stored: it is skipped, or is a damaged image."""
    if is_listed:
        return NotDicom("Not DICOM, though the DICOMDIR lists it. It is damaged")
    if is_named_as_image(path):
        return NotDicom("Not DICOM, though it is named as an image. It may be damaged")
    return Skipped("Not DICOM")


@dataclass(frozen=True)
class NotStored:
    """A file of a disc that gave no object."""

    source: str
    error: Refused
    sop_class: str = ""
    uid: str = ""


class DiscContents:
    """Notes a disc's files as they are read. They are judged last, as a DICOMDIR may come last."""

    def __init__(self, source: str) -> None:
        self._source = source
        self._paths: set[str] = set()
        self._other_files: list[str] = []
        self._link_targets: dict[str, str] = {}
        self._listed: dict[str, ListedFile] = {}

    def note_file(self, path: str, link_target: str | None = None) -> None:
        """Note that the disc has a file or a link, whatever becomes of it."""
        self._paths.add(_key(path))
        if link_target is not None:
            self._link_targets[path] = link_target

    def note_other_file(self, path: str) -> None:
        """Note that a file is not DICOM."""
        self._other_files.append(path)

    def note_dicomdir(self, path: str, files: list[ListedFile]) -> None:
        """Note the files that a DICOMDIR lists."""
        folder = posixpath.dirname(path.replace("\\", "/"))
        self._listed |= {posixpath.join(folder, file.path): file for file in files}

    def judge(self, found_uids: set[str]) -> Iterator[NotStored]:
        """Yield the files that are not DICOM, and then the listed files that are missing.

        A listed file is not missing if its instance is among `found_uids`, under another name.
        """
        listed_by_key = {_key(path): file for path, file in self._listed.items()}
        broken_links = [
            path for path, target in self._link_targets.items() if _key(target) not in self._paths
        ]
        for path in (*self._other_files, *broken_links):
            listed = listed_by_key.get(_key(path))
            error = verdict_on(path, is_listed=listed is not None)
            uids = (listed.sop_class, listed.uid) if listed else ()
            yield NotStored(f"{self._source}/{path}", error, *uids)
        for path, file in self._listed.items():
            if _key(path) not in self._paths and file.uid not in found_uids:
                error = Unreadable("It is missing, though the DICOMDIR lists it")
                yield NotStored(f"{self._source}/{path}", error, file.sop_class, file.uid)


def _key(path: str) -> str:
    """Return a path in a form that is the same, in whatever case the disc was copied."""
    names = posixpath.normpath(path.replace("\\", "/")).lstrip("/").split("/")
    return "/".join(map(iso_name, names))


def _last_name(path: str) -> str:
    return iso_name(path.replace("\\", "/").rpartition("/")[2])
