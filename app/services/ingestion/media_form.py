"""Store the photographs, documents and videos of a form, whose fields are DICOM attributes."""

from collections.abc import Iterable
from typing import NamedTuple

from app.config import KIB
from app.dicom import json_model, tags, user_input
from app.dicom.dataset import DataSet
from app.errors import Unreadable
from app.services.ingestion import media_files
from app.services.ingestion.ingest import REFUSALS, Ingest
from app.services.ingestion.media_instances import MediaWrapper
from app.storage.spool import Spool

_MAX_FIELD_SIZE = 64 * KIB
_MAX_FIELDS = 200
_MAX_NAME_LENGTH = 64
# The command, the file meta information, a directory, and the description of pixels.
_RESERVED_GROUPS = (0x0000, 0x0002, 0x0004, 0x0028)
_RESERVED_KEYWORDS = (
    "SOPClassUID",
    "SOPInstanceUID",
    "SpecificCharacterSet",
    "MIMETypeOfEncapsulatedDocument",
)
_KEYWORDS_OF_THE_PICTURE = ("BurnedInAnnotation", "RecognizableVisualFeatures", "PixelSpacing")


class _File(NamedTuple):
    spool: Spool
    source: str
    media_type: str


class MediaForm:
    """Collects the fields and the media files of one form, in any order.

    Call `finish` to store the files, and `discard` afterwards in any case.
    """

    def __init__(self, ingest: Ingest, wrapper: MediaWrapper) -> None:
        self._ingest = ingest
        self._wrapper = wrapper
        self._files: list[_File] = []
        self._values: dict[int, str] = {}
        self._has_lost_part = False
        self._fault: Unreadable | None = None
        """Why no file can be stored. A lost field may be the one that names the patient."""

    def add_file(self, chunks: Iterable[bytes], source: str, media_type: str) -> None:
        """Take a file whose type `media_files.media_type_of` has told."""
        self._files.append(_File(self._ingest.spool(chunks), source, media_type))

    def add_field(self, name: str, chunks: Iterable[bytes]) -> None:
        """Take a field whose name is an attribute's keyword or tag."""
        name = name[:_MAX_NAME_LENGTH]
        try:
            if len(self._values) >= _MAX_FIELDS:
                raise ValueError(f"a form has at most {_MAX_FIELDS} fields")
            tag = _tag_for(name)
            value = _value_for(tag, _read_text(chunks))
            if self._values.setdefault(tag, value) != value:
                raise ValueError("it is given twice")
        except ValueError as error:
            self._fail(f"The field {name} cannot be used: {error}")

    def note_lost_part(self) -> None:
        """Note that some of the request could not be read, which may have been a field."""
        self._has_lost_part = True

    def _fail(self, reason: str) -> None:
        """Have every file refused for this reason, unless there is one already."""
        self._fault = self._fault or Unreadable(reason)

    def finish(self) -> None:
        """Store or refuse each file, and refuse fields that were for no file."""
        if not self._files:
            if self._values:
                self._fail("Fields apply to JPEG, PNG, PDF and MP4 files, and the form has none")
            if self._fault:
                self._ingest.refuse("the form's fields", self._fault)
            return
        if self._has_lost_part:
            self._fail("Not all of the form could be read, so a field may be missing")
        digests = list(dict.fromkeys(file.spool.sha256 for file in self._files))
        for file in self._files:
            try:
                if self._fault:
                    raise self._fault
                limits = self._ingest.archive.limits
                media = media_files.read_media([file.spool], file.media_type, limits)
                self._wrapper.add(media, self._attributes(), file.source, digests)
            except REFUSALS as error:
                self._ingest.refuse(file.source, error)

    def discard(self) -> None:
        """Remove the spools of all files."""
        for file in self._files:
            file.spool.discard()

    def _attributes(self) -> DataSet:
        return json_model.decode(
            {
                f"{tag:08X}": json_model.attribute(tags.dictionary_vr(tag), value)
                for tag, value in self._values.items()
                if value
            }
        )


def _tag_for(name: str) -> int:
    tag = tags.parse(name)
    keyword = tags.keyword(tag) if tag is not None else ""
    if tag is None or not keyword:
        nearest = tags.nearest_keyword(name)
        hint = f"; did you mean {nearest}?" if nearest else ""
        raise ValueError(f"it is not the keyword of a DICOM attribute{hint}")
    is_reserved = tag >> 16 in _RESERVED_GROUPS or keyword in _RESERVED_KEYWORDS
    if is_reserved and keyword not in _KEYWORDS_OF_THE_PICTURE:
        raise ValueError("the archive sets it from the file")
    if tags.dictionary_vr(tag) not in tags.TEXT_VRS:
        raise ValueError("it is not text; send DICOM JSON instead")
    return tag


def _read_text(chunks: Iterable[bytes]) -> str:
    data = b""
    for chunk in chunks:
        data += chunk
        if len(data) > _MAX_FIELD_SIZE:
            raise ValueError(f"it is longer than {_MAX_FIELD_SIZE // KIB} KiB")
    try:
        return data.decode()
    except UnicodeDecodeError:
        raise ValueError("it is not in UTF-8") from None


def _value_for(tag: int, text: str) -> str:
    try:
        return user_input.to_dicom(tag, text)
    except ValueError as error:
        if "'" in str(error):  # it quotes the value, which must not reach the log
            raise ValueError(f"it is not a valid {tags.dictionary_vr(tag)} value") from None
        raise
