"""Write a DICOMDIR (PS3.3 F.3 to F.5).

pydicom's `FileSet` is not used: it loads each object whole, and refuses one that lacks a Study ID.
"""

import struct
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field

from pydicom.uid import generate_uid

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
from app.dicom.header import Header
from app.dicom.identity import Patient, differences
from app.dicom.json_model import Attributes, by_keyword

_CONTENT = "InstanceNumber ContentDate ContentTime"
_LABELLED = "ContentLabel ContentDescription? ContentCreatorName?"
_TITLED = "ConceptNameCodeSequence"

# Each record type's keys. `?` marks type 2, and `!` a key that is left out if it is absent.
_KEYS = {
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
# By a part of the SOP class's name. Any other object is an IMAGE if it has pixels, or RAW DATA.
_TYPES = {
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
_STAND_INS = {"DA": "19000101", "TM": "000000", "IS": 1, "SH": "UNKNOWN", "LO": "UNKNOWN"}
_OWN_STAND_INS = {
    "Modality": "OT",
    "CompletionFlag": "PARTIAL",
    "VerificationFlag": "UNVERIFIED",
    "ContentLabel": "UNLABELLED",
}
_UTF_8 = charsets.Charset("utf_8", "utf_8")
_RECORDS = struct.Struct("<HH2s2xI")


@dataclass
class _Record:
    keys: DataSet
    name: str = ""
    below: dict[object, "_Record"] = field(default_factory=dict)
    offset: int = 0


class Directory:
    def __init__(self) -> None:
        self._root = _Record({})
        self._people: list[Attributes] = []

    def add(self, header: Header, syntax_uid: str, patient: Patient | None = None) -> list[str]:
        """The path that the instance's file is to have. `patient` is whose it is known to be."""
        study, node, path = header.text(tags.STUDY), self._root, ["DICOM"]
        for kind, identity in (
            ("PATIENT", patient if patient and patient.id else self._person(header)),
            ("STUDY", study),
            ("SERIES", header.text(tags.SERIES)),
        ):
            if identity not in node.below:
                name = f"{kind[:2]}{len(node.below) + 1:06}"
                node.below[identity] = _Record(_keys(kind, header, {}), name)
            node = node.below[identity]
            path.append(node.name)
        path.append(f"IM{len(node.below) + 1:06}")
        sop_class, uid = header.text(tags.SOP_CLASS), header.text(tags.SOP_INSTANCE)
        reference = by_keyword(
            ReferencedFileID=path,
            ReferencedSOPClassUIDInFile=sop_class,
            ReferencedSOPInstanceUIDInFile=uid,
            ReferencedTransferSyntaxUIDInFile=syntax_uid,
        )
        class_name = sop_classes.name(sop_class)
        plain = "IMAGE" if "Rows" in header else "RAW DATA"
        kind = next((kind for part, kind in _TYPES.items() if part in class_name), plain)
        node.below[uid] = _Record(_keys(kind, header, reference))
        return path

    def _person(self, header: Header) -> object:
        """Two people who share an ID must not come under one name."""
        named = Patient.of(header.attributes)
        if not named.id:
            return header.text(tags.STUDY)
        for number, known in enumerate(self._people):
            if Patient.of(known) == named and not differences(header.attributes, [known]):
                return number
        self._people.append(header.attributes)
        return len(self._people) - 1

    def encode(self) -> bytes:
        """Twice over, as the offsets are known only once the sizes are."""
        meta = part10.header(
            sop_classes.DIRECTORY, generate_uid(prefix=None), transfer_syntaxes.EXPLICIT.uid
        )
        patients = list(self._root.below.values())
        for _ in range(2):
            head = json_model.elements(
                FileSetID="FILMROOM",
                OffsetOfTheFirstDirectoryRecordOfTheRootDirectoryEntity=patients[0].offset,
                OffsetOfTheLastDirectoryRecordOfTheRootDirectoryEntity=patients[-1].offset,
                FileSetConsistencyFlag=0,
            )
            start, items = meta + _encoded(head), bytearray()
            for record, following in _in_order(self._root):
                record.offset = len(start) + _RECORDS.size + len(items)
                links = json_model.elements(
                    OffsetOfTheNextDirectoryRecord=following,
                    RecordInUseFlag=0xFFFF,
                    OffsetOfReferencedLowerLevelDirectoryEntity=next(
                        (each.offset for each in record.below.values()), 0
                    ),
                )
                item = _encoded(record.keys | links)
                items += writer.fragment_head(len(item)) + item
        return start + _RECORDS.pack(0x0004, 0x1220, b"SQ", len(items)) + items


def _in_order(parent: _Record) -> Iterator[tuple[_Record, int]]:
    """Each record, with the offset of the next at its level."""
    records = list(parent.below.values())
    for record, following in zip(records, [*records[1:], None], strict=False):
        yield record, following.offset if following else 0
        yield from _in_order(record)


def _keys(kind: str, header: Header, reference: Attributes) -> DataSet:
    """A type 1 key that the instance lacks gets a stand-in, in the directory alone."""
    verified = [
        each.text("VerificationDateTime") for each in header.items("VerifyingObserverSequence")
    ]
    known = header.attributes | by_keyword(VerificationDateTime=max(verified, default=None))
    chosen = reference | by_keyword(DirectoryRecordType=kind)
    for name in _KEYS[kind].split():
        keyword = name.rstrip("?!")
        key, vr = tags.key(keyword), tags.dictionary_vr(tags.tag(keyword))
        if "Value" in known.get(key, ()) and "BulkDataURI" not in str(known[key]):
            chosen[key] = normal_forms.tidied(known[key])
        elif not name.endswith("!"):
            stand_in = _OWN_STAND_INS.get(keyword, _STAND_INS.get(vr))
            chosen |= by_keyword(**{keyword: None if name.endswith("?") else stand_in})
    record = json_model.decode(chosen)
    for label in ("", "ISO_IR 100"):
        with suppress(UnicodeEncodeError):
            return dataset.recoded(record, _UTF_8, label)
    return record


def _encoded(data_set: DataSet) -> bytes:
    return b"".join(writer.encode(data_set, transfer_syntaxes.EXPLICIT))
