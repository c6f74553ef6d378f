"""Write a DICOMDIR (PS3.3 F.3 to F.5).

pydicom's `FileSet` is not used: it loads each object whole, and refuses one that lacks a Study ID.
"""

import struct
from collections.abc import Hashable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field

from pydicom.uid import generate_uid

from app.config import Dicom
from app.dicom import (
    charsets,
    dataset,
    json_model,
    normal_forms,
    part10,
    sop_classes,
    tags,
    transfer_syntaxes,
    writer,
)
from app.dicom.dataset import DataSet
from app.dicom.directory_patients import KnownPatient, People
from app.dicom.header import Header
from app.dicom.json_model import Attributes, by_keyword

_CONTENT = "InstanceNumber ContentDate ContentTime"
_LABELLED = "ContentLabel ContentDescription? ContentCreatorName?"
_TITLED = "ConceptNameCodeSequence"

# Each record type's keys. `?` marks type 2, and `!` a key that is left out if it is absent.
_RECORD_KEYS = {
    "PATIENT": "PatientName? PatientID PatientBirthDate! PatientSex! IssuerOfPatientID!",
    "STUDY": "StudyDate StudyTime StudyDescription? StudyInstanceUID StudyID AccessionNumber?",
    "SERIES": "Modality SeriesInstanceUID SeriesNumber SeriesDescription!",
    "IMAGE": "InstanceNumber ImageType! ReferencedImageSequence!",
    "SR DOCUMENT": f"{_CONTENT} {_TITLED} CompletionFlag VerificationFlag VerificationDateTime!",
    "KEY OBJECT DOC": f"{_CONTENT} {_TITLED}",
    "PRESENTATION": f"""InstanceNumber {_LABELLED} PresentationCreationDate
        PresentationCreationTime ReferencedSeriesSequence! BlendingSequence!""",
    "WAVEFORM": _CONTENT,
    "ENCAP DOC": f"""InstanceNumber ContentDate? ContentTime? DocumentTitle? {_TITLED}?
        HL7InstanceIdentifier! MIMETypeOfEncapsulatedDocument""",
    "RT DOSE": "InstanceNumber DoseSummationType",
    "RT STRUCTURE SET": "InstanceNumber StructureSetLabel StructureSetDate? StructureSetTime?",
    "RT PLAN": "InstanceNumber RTPlanLabel RTPlanDate? RTPlanTime?",
    "RT TREAT RECORD": "InstanceNumber TreatmentDate? TreatmentTime?",
    "SPECTROSCOPY": f"""{_CONTENT} ImageType NumberOfFrames Rows Columns DataPointRows
        DataPointColumns ReferencedImageEvidenceSequence!""",
    "REGISTRATION": f"{_CONTENT} {_LABELLED}",
    "FIDUCIAL": f"{_CONTENT} {_LABELLED}",
    "VALUE MAP": f"{_CONTENT} {_LABELLED}",
    "SURFACE": f"{_CONTENT} {_LABELLED}",
    "MEASUREMENT": f"{_CONTENT} {_LABELLED}",
    "RAW DATA": _CONTENT,
}
# An instance's record type, by a part of its SOP class's name.
_RECORD_TYPES = {
    "Key Object": "KEY OBJECT DOC",
    "SR Storage": "SR DOCUMENT",
    "Report Storage": "SR DOCUMENT",
    "Procedure Log": "SR DOCUMENT",
    "Presentation State": "PRESENTATION",
    "Structured Display": "PRESENTATION",
    "Waveform": "WAVEFORM",
    "Encapsulated": "ENCAP DOC",
    "RT Dose": "RT DOSE",
    "RT Structure Set": "RT STRUCTURE SET",
    "Plan Storage": "RT PLAN",
    "Record Storage": "RT TREAT RECORD",
    "Spectroscopy": "SPECTROSCOPY",
    "Registration": "REGISTRATION",
    "Fiducials": "FIDUCIAL",
    "Real World Value": "VALUE MAP",
    "Surface Segmentation": "SURFACE",
    "Measurements Storage": "MEASUREMENT",
}
# What stands in for a type 1 key that an instance lacks.
_PLACEHOLDER_BY_VR = {"DA": "19000101", "TM": "000000", "IS": 1, "SH": "UNKNOWN", "LO": "UNKNOWN"}
_PLACEHOLDER_BY_KEYWORD = {
    "Modality": "OT",
    "CompletionFlag": "PARTIAL",
    "VerificationFlag": "UNVERIFIED",
    "ContentLabel": "UNLABELLED",
}
_UTF_8 = charsets.Charset("utf_8", "utf_8")
_SEQUENCE_HEAD = struct.Struct("<HH2s2xI")
_RECORD_SEQUENCE = tags.tag("DirectoryRecordSequence")
_IN_USE = 0xFFFF


@dataclass
class _Record:
    """A directory record, with the records of the level below."""

    keys: DataSet
    folder_name: str = ""
    children: dict[Hashable, "_Record"] = field(default_factory=dict)
    offset: int = 0
    """The record's position in the DICOMDIR file."""


class Dicomdir:
    """A DICOMDIR in the making. Call `add` for each instance, and then `encode`."""

    def __init__(self) -> None:
        self._root = _Record({})
        self._people = People()

    @property
    def patient_count(self) -> int:
        """How many patient records there are."""
        return len(self._root.children)

    @property
    def studies_under_shared_ids(self) -> list[str]:
        """The UIDs of the studies whose patient record has the Patient ID of another record."""
        return self._people.studies_under_shared_ids()

    def add(
        self, header: Header, syntax_uid: str, patient: KnownPatient | None = None
    ) -> list[str]:
        """Add an instance's records, and return the components of the path for its file.

        `patient` is the patient whom the instance is known to belong to.
        """
        levels: list[tuple[str, Hashable]] = [
            ("PATIENT", self._people.add(header, patient)),
            ("STUDY", header.text(tags.STUDY)),
            ("SERIES", header.text(tags.SERIES)),
        ]
        parent = self._root
        path = ["DICOM"]
        for record_type, key in levels:
            if key not in parent.children:
                folder_name = f"{record_type[:2]}{len(parent.children) + 1:06}"
                keys = _record_keys(record_type, header, file_reference={})
                parent.children[key] = _Record(keys, folder_name)
            parent = parent.children[key]
            path.append(parent.folder_name)
        path.append(f"IM{len(parent.children) + 1:06}")

        instance_uid = header.text(tags.SOP_INSTANCE)
        file_reference = by_keyword(
            ReferencedFileID=path,
            ReferencedSOPClassUIDInFile=header.text(tags.SOP_CLASS),
            ReferencedSOPInstanceUIDInFile=instance_uid,
            ReferencedTransferSyntaxUIDInFile=syntax_uid,
        )
        keys = _record_keys(_instance_record_type(header), header, file_reference)
        parent.children[instance_uid] = _Record(keys)
        return path

    def encode(self, settings: Dicom | None = None) -> bytes:
        """Return the DICOMDIR file."""
        file_meta = part10.encode_file_meta(
            sop_classes.DIRECTORY,
            generate_uid(prefix=None),
            transfer_syntaxes.EXPLICIT.uid,
            settings=settings,
        )
        for person, attributes in self._people.record_attributes().items():
            self._root.children[person].keys = _record_keys("PATIENT", Header(attributes), {})
        # Records point to each other by offset. The first pass finds the offsets for the second.
        self._encode_and_set_offsets(file_meta)
        return self._encode_and_set_offsets(file_meta)

    def _encode_and_set_offsets(self, file_meta: bytes) -> bytes:
        patients = list(self._root.children.values())
        file_set = json_model.elements_by_keyword(
            FileSetID="FILMROOM",
            OffsetOfTheFirstDirectoryRecordOfTheRootDirectoryEntity=patients[0].offset,
            OffsetOfTheLastDirectoryRecordOfTheRootDirectoryEntity=patients[-1].offset,
            FileSetConsistencyFlag=0,
        )
        opening = file_meta + _encode_data_set(file_set)
        items = bytearray()
        for record, next_offset in _walk_records(self._root):
            record.offset = len(opening) + _SEQUENCE_HEAD.size + len(items)
            first_child = next(iter(record.children.values()), None)
            child_offset = first_child.offset if first_child else 0
            links = json_model.elements_by_keyword(
                OffsetOfTheNextDirectoryRecord=next_offset,
                RecordInUseFlag=_IN_USE,
                OffsetOfReferencedLowerLevelDirectoryEntity=child_offset,
            )
            item = _encode_data_set(record.keys | links)
            items += writer.item_header(len(item)) + item
        group, number = divmod(_RECORD_SEQUENCE, 0x10000)
        return opening + _SEQUENCE_HEAD.pack(group, number, b"SQ", len(items)) + items


def _instance_record_type(header: Header) -> str:
    class_name = sop_classes.name_of(header.text(tags.SOP_CLASS))
    for name_part, record_type in _RECORD_TYPES.items():
        if name_part in class_name:
            return record_type
    return "IMAGE" if "Rows" in header else "RAW DATA"


def _walk_records(parent: _Record) -> Iterator[tuple[_Record, int]]:
    """Yield each record, depth first, with the offset of the next at its level or else 0."""
    records = list(parent.children.values())
    for record, next_record in zip(records, [*records[1:], None], strict=False):
        yield record, next_record.offset if next_record else 0
        yield from _walk_records(record)


def _record_keys(record_type: str, header: Header, file_reference: Attributes) -> DataSet:
    """Build a record's keys from an instance's header.

    A type 1 key that the instance lacks gets a placeholder, in the directory alone.
    """
    observers = header.items("VerifyingObserverSequence")
    verified_at = [observer.text("VerificationDateTime") for observer in observers]
    available = header.attributes | by_keyword(VerificationDateTime=max(verified_at, default=None))
    keys = file_reference | by_keyword(DirectoryRecordType=record_type)
    for entry in _RECORD_KEYS[record_type].split():
        keyword = entry.rstrip("?!")
        key = tags.key(keyword)
        if "Value" in available.get(key, ()) and "BulkDataURI" not in str(available[key]):
            keys[key] = normal_forms.modernize(available[key])
        elif entry.endswith("?"):
            keys |= by_keyword(**{keyword: None})
        elif not entry.endswith("!"):
            keys |= by_keyword(**{keyword: _placeholder(keyword)})
    return in_narrowest_charset(json_model.decode(keys))


def _placeholder(keyword: str) -> object:
    if keyword in _PLACEHOLDER_BY_KEYWORD:
        return _PLACEHOLDER_BY_KEYWORD[keyword]
    return _PLACEHOLDER_BY_VR.get(tags.dictionary_vr(tags.tag(keyword)))


def in_narrowest_charset(data_set: DataSet) -> DataSet:
    """Convert a UTF-8 data set to ASCII or else to Latin-1, if its text fits."""
    for label in ("", "ISO_IR 100"):
        with suppress(UnicodeEncodeError):
            return dataset.convert_charset(data_set, _UTF_8, label)
    return data_set


def _encode_data_set(data_set: DataSet) -> bytes:
    return b"".join(writer.encode(data_set, transfer_syntaxes.EXPLICIT))
