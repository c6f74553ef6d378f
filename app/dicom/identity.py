"""Who a patient is: which ID is theirs, and whether two sets of attributes can be of one person."""

from datetime import date
from typing import NamedTuple

from pydicom import datadict

from app.dicom import attributes as levels
from app.dicom import normal_forms, tags
from app.dicom.attributes import Level
from app.dicom.header import Header
from app.dicom.json_model import Attributes, by_keyword

DEMOGRAPHICS = ("PatientName", "PatientBirthDate", "PatientSex")
ID_KEYS = frozenset(map(tags.key, ("PatientID", "IssuerOfPatientID")))
DEMOGRAPHIC_KEYS = frozenset(map(tags.key, DEMOGRAPHICS))

_LONGEST_KEY = 512  # four bytes a character still fit a PostgreSQL index entry

# These are in the patient's groups or module, and say something about the images.
_OF_THE_IMAGES = """AnatomicalOrientationType ExaminedBodyThickness MeasuredAPDimension
    MeasuredLateralDimension PatientIdentityRemoved DeidentificationMethod
    DeidentificationMethodCodeSequence TimezoneOffsetFromUTC InstanceAvailability"""
# These are outside the patient's groups, and say something about the person.
_OF_THE_VISIT = """AdmittingDiagnosesCodeSequence AdmittingDiagnosesDescription ReasonForVisit
    ReasonForVisitCodeSequence ReferencedVisitSequence PatientTransportArrangements
    ConfidentialityConstraintOnPatientDataDescription"""

PERSONAL = frozenset(
    f"{tag:08X}"
    for tag in (
        *(tag for tag in datadict.keyword_dict.values() if tag >> 16 in (0x0010, 0x0038)),
        *levels.kept_down_to(Level.PATIENT),
        *map(tags.tag, _OF_THE_VISIT.split()),
    )
) - {*map(tags.key, (*_OF_THE_IMAGES.split(), *levels.PATIENT_COUNTS))}
"""The keys of all that is about the person: who they are, their health, and their visit."""

IDENTIFYING = frozenset(key for key in PERSONAL if levels.level_of(int(key, 16)) == Level.PATIENT)
"""Those of them that are the same in all of a patient's studies."""


class Patient(NamedTuple):
    """A Patient ID and its issuer, in their normal forms."""

    id: str
    issuer: str = ""

    @classmethod
    def of(cls, attributes: Attributes) -> "Patient":
        written = (attributes.get(tags.key(name)) for name in ("PatientID", "IssuerOfPatientID"))
        return cls(*("\\".join(map(str, normal_forms.terms(each))) for each in written))

    @classmethod
    def named(cls, patient_id: str, issuer: str = "") -> "Patient":
        """From text that someone has typed."""
        return cls(str(normal_forms.term("LO", patient_id)), str(normal_forms.term("LO", issuer)))

    @property
    def key(self) -> str:
        return f"{self.id}\x1f{self.issuer}"[:_LONGEST_KEY]

    @property
    def attributes(self) -> Attributes:
        return by_keyword(PatientID=self.id, IssuerOfPatientID=self.issuer)

    def may_be(self, other: "Patient") -> bool:
        """Whether the IDs are the same but for an issuer left out, as many modalities do."""
        return self.id == other.id and len({self.issuer, other.issuer} - {""}) < 2


def differences(arrived: Attributes, known: list[Attributes]) -> list[str]:
    """The demographics that are given on both sides, and are not among the known values.

    With none, the archive takes the two for one person. Nothing else decides that.
    """
    found = []
    for keyword in DEMOGRAPHICS:
        ours = set(normal_forms.terms(arrived.get(tags.key(keyword))))
        theirs = {
            term for each in known for term in normal_forms.terms(each.get(tags.key(keyword)))
        }
        if ours and theirs and not (ours <= theirs or theirs <= ours):
            found.append(keyword)
    return found


def has_marks(attributes: Attributes, marks: Attributes) -> bool:
    """Whether an instance has any of the values that set a person apart, and no others."""
    if marks.keys() & ID_KEYS:
        return Patient.of(attributes).id == Patient.of(marks).id
    return any(normal_forms.terms(attributes.get(key)) for key in marks) and not differences(
        attributes, [marks]
    )


def demographics(attributes: Attributes) -> dict[str, str]:
    return {keyword: Header(attributes).text(keyword) for keyword in DEMOGRAPHICS}


def age_at_study(attributes: Attributes) -> str | None:
    """A value for Patient's Age; None unless the birth date and the study's date give one."""
    written = (Header(attributes).text(name) for name in ("PatientBirthDate", "StudyDate"))
    try:
        born, seen = (date.fromisoformat(str(normal_forms.term("DA", each))) for each in written)
    except ValueError:
        return None
    months = (seen.year - born.year) * 12 + seen.month - born.month - (seen.day < born.day)
    if not 0 <= months < 12_000:
        return None
    if months >= 24:
        return f"{months // 12:03}Y"
    return f"{months:03}M" if months else f"{(seen - born).days:03}D"
