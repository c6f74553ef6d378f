"""Read and build the rejection notes of IHE's Imaging Object Change Management (RAD-66)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Literal, NamedTuple

from pydicom.uid import generate_uid

from app.dicom import tags
from app.dicom.header import Header
from app.dicom.json_model import Attributes, by_keyword

KEY_OBJECT = "1.2.840.10008.5.1.4.1.1.88.59"

Reason = Literal["quality", "patient-safety", "wrong-worklist-entry", "retention"]


class Title(NamedTuple):
    """A note's document title, as a code of the DCM scheme."""

    code: str
    meaning: str


TITLES: Mapping[Reason, Title] = {
    "quality": Title("113001", "Rejected for Quality Reasons"),
    "patient-safety": Title("113037", "Rejected for Patient Safety Reasons"),
    "wrong-worklist-entry": Title("113038", "Incorrect Modality Worklist Entry"),
    "retention": Title("113039", "Data Retention Policy Expired"),
}

_REASON_BY_CODE = {title.code: reason for reason, title in TITLES.items()}
_TYPE_2_FROM_STUDY = """PatientName PatientID PatientBirthDate PatientSex StudyDate StudyTime
    ReferringPhysicianName StudyID AccessionNumber"""


@dataclass(frozen=True)
class RejectionNote:
    """What a rejection note rejects, and why."""

    reason: Reason
    instances: list[str]
    """The UIDs of the rejected instances."""
    series: list[str]
    """The UIDs of the series that are rejected whole, if the note names no instances."""


class Reference(NamedTuple):
    """An instance for a new note to reject."""

    series: str
    sop_class: str
    instance: str
    is_image: bool


def read(header: Header) -> RejectionNote | None:
    """Read a Key Object Selection as a rejection note, or return None if it has another title.

    The version of the title's coding scheme is ignored.
    """
    title = header.item("ConceptNameCodeSequence")
    reason = _REASON_BY_CODE.get(title.text("CodeValue"))
    if reason is None or title.text("CodingSchemeDesignator").upper() != "DCM":
        return None
    series_items = []
    for study in header.items("CurrentRequestedProcedureEvidenceSequence"):
        series_items += study.items("ReferencedSeriesSequence")
    # The standard lists each instance both in the evidence and in the content. Some notes do not.
    instance_uids = set()
    for item in (*series_items, *header.items("ContentSequence")):
        for reference in item.items("ReferencedSOPSequence"):
            instance_uids.add(reference.text("ReferencedSOPInstanceUID"))
    series_uids = set()
    if not instance_uids:
        series_uids = {item.text("SeriesInstanceUID") for item in series_items}
    return RejectionNote(
        reason, instances=sorted(instance_uids - {""}), series=sorted(series_uids - {""})
    )


def build(
    study: Attributes, reason: Reason, references: Sequence[Reference], comment: str, now: datetime
) -> Attributes:
    """Build a rejection note (a Key Object Selection, PS3.16 TID 2010) in a new series."""
    study_uid = Header(study).text("StudyInstanceUID")
    content = [_description_item(comment)] if comment else []
    content += [_reference_item(reference) for reference in references]
    title = TITLES[reason]
    return _patient_and_study_attributes(study) | by_keyword(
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
        ConceptNameCodeSequence=_dcm_code(title.code, title.meaning),
        ContinuityOfContent="SEPARATE",
        ContentTemplateSequence=by_keyword(MappingResource="DCMR", TemplateIdentifier="2010"),
        CurrentRequestedProcedureEvidenceSequence=by_keyword(
            StudyInstanceUID=study_uid, ReferencedSeriesSequence=_series_items(references)
        ),
        ContentSequence=content,
    )


def _patient_and_study_attributes(study: Attributes) -> Attributes:
    """Copy what a note shares with its study. A type 2 attribute that the study lacks is empty."""
    attributes = by_keyword(**dict.fromkeys(_TYPE_2_FROM_STUDY.split()))
    for key in [*attributes, tags.key("IssuerOfPatientID")]:
        if key in study:
            attributes[key] = study[key]
    return attributes


def _series_items(references: Sequence[Reference]) -> list[Attributes]:
    """Group references into the items of Referenced Series Sequence."""
    sop_items_by_series: dict[str, list[Attributes]] = {}
    for reference in references:
        sop_items_by_series.setdefault(reference.series, []).append(_sop_item(reference))
    return [
        by_keyword(SeriesInstanceUID=series_uid, ReferencedSOPSequence=sop_items)
        for series_uid, sop_items in sop_items_by_series.items()
    ]


def _sop_item(reference: Reference) -> Attributes:
    return by_keyword(
        ReferencedSOPClassUID=reference.sop_class, ReferencedSOPInstanceUID=reference.instance
    )


def _reference_item(reference: Reference) -> Attributes:
    return by_keyword(
        RelationshipType="CONTAINS",
        ValueType="IMAGE" if reference.is_image else "COMPOSITE",
        ReferencedSOPSequence=_sop_item(reference),
    )


def _description_item(text: str) -> Attributes:
    name = _dcm_code("113012", "Key Object Description")
    return by_keyword(
        RelationshipType="CONTAINS", ValueType="TEXT", ConceptNameCodeSequence=name, TextValue=text
    )


def _dcm_code(value: str, meaning: str) -> Attributes:
    return by_keyword(CodeValue=value, CodingSchemeDesignator="DCM", CodeMeaning=meaning)
