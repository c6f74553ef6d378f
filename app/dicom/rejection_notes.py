"""Read and make the rejection notes of IHE's Imaging Object Change Management (RAD-66)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Literal, NamedTuple

from pydicom.uid import generate_uid

from app.dicom.header import Header
from app.dicom.json_model import Attributes, by_keyword

KEY_OBJECT = "1.2.840.10008.5.1.4.1.1.88.59"

Reason = Literal["quality", "patient-safety", "wrong-worklist-entry", "retention"]

TITLES: Mapping[Reason, tuple[str, str]] = {
    "quality": ("113001", "Rejected for Quality Reasons"),
    "patient-safety": ("113037", "Rejected for Patient Safety Reasons"),
    "wrong-worklist-entry": ("113038", "Incorrect Modality Worklist Entry"),
    "retention": ("113039", "Data Retention Policy Expired"),
}
"""The code and the meaning of the document title for each reason."""

_REASONS = {code: reason for reason, (code, _) in TITLES.items()}
_FROM_THE_STUDY = """PatientName PatientID PatientBirthDate PatientSex StudyDate StudyTime
    ReferringPhysicianName StudyID AccessionNumber"""


@dataclass(frozen=True)
class Note:
    reason: Reason
    instances: list[str]
    series: list[str]
    """Those that it names without any of their instances."""


class Reference(NamedTuple):
    series: str
    sop_class: str
    instance: str
    is_image: bool


def read(header: Header) -> Note | None:
    """None for any other key object. The coding scheme's version is no matter."""
    title = header.item("ConceptNameCodeSequence")
    reason = _REASONS.get(title.text("CodeValue"))
    if reason is None or title.text("CodingSchemeDesignator").upper() != "DCM":
        return None
    evidence = header.items("CurrentRequestedProcedureEvidenceSequence")
    series = [each for study in evidence for each in study.items("ReferencedSeriesSequence")]
    # The standard has each instance both in the evidence and in the content. Some have one.
    instances = {
        reference.text("ReferencedSOPInstanceUID")
        for item in (*series, *header.items("ContentSequence"))
        for reference in item.items("ReferencedSOPSequence")
    }
    whole = set() if instances else {each.text("SeriesInstanceUID") for each in series}
    return Note(reason, sorted(instances - {""}), sorted(whole - {""}))


def make(
    study: Attributes, reason: Reason, named: Sequence[Reference], comment: str, now: datetime
) -> Attributes:
    """A Key Object Selection document (PS3.16 TID 2010) in a new series of the study."""
    study_uid, by_series = Header(study).text("StudyInstanceUID"), dict[str, list[Attributes]]()
    content = [_description(comment)] if comment else []
    for each in named:
        sop = by_keyword(
            ReferencedSOPClassUID=each.sop_class, ReferencedSOPInstanceUID=each.instance
        )
        by_series.setdefault(each.series, []).append(sop)
        kind = "IMAGE" if each.is_image else "COMPOSITE"
        content.append(
            by_keyword(RelationshipType="CONTAINS", ValueType=kind, ReferencedSOPSequence=sop)
        )
    series = [
        by_keyword(SeriesInstanceUID=uid, ReferencedSOPSequence=listed)
        for uid, listed in by_series.items()
    ]
    shared = by_keyword(**dict.fromkeys(_FROM_THE_STUDY.split()))
    shared |= {
        key: study[key] for key in study.keys() & {*shared, *by_keyword(IssuerOfPatientID="")}
    }
    return shared | by_keyword(
        SOPClassUID=KEY_OBJECT,
        SOPInstanceUID=str(generate_uid(prefix=None)),
        StudyInstanceUID=study_uid,
        SeriesInstanceUID=str(generate_uid(prefix=None)),
        Modality="KO",
        SeriesNumber=999,
        SeriesDescription="Rejection note",
        InstanceNumber=1,
        Manufacturer="Filmroom",
        ContentDate=f"{now:%Y%m%d}",
        ContentTime=f"{now:%H%M%S}",
        ReferencedPerformedProcedureStepSequence=None,
        ValueType="CONTAINER",
        ConceptNameCodeSequence=_code(*TITLES[reason]),
        ContinuityOfContent="SEPARATE",
        ContentTemplateSequence=by_keyword(MappingResource="DCMR", TemplateIdentifier="2010"),
        CurrentRequestedProcedureEvidenceSequence=by_keyword(
            StudyInstanceUID=study_uid, ReferencedSeriesSequence=series
        ),
        ContentSequence=content,
    )


def _description(text: str) -> Attributes:
    name = _code("113012", "Key Object Description")
    return by_keyword(
        RelationshipType="CONTAINS", ValueType="TEXT", ConceptNameCodeSequence=name, TextValue=text
    )


def _code(value: str, meaning: str) -> Attributes:
    return by_keyword(CodeValue=value, CodingSchemeDesignator="DCM", CodeMeaning=meaning)
