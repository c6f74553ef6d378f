"""Identify patients: by their ID, and by whether two sets of demographics fit one person."""

from datetime import date
from functools import lru_cache
from typing import NamedTuple

from pydicom import datadict

from app.dicom import normal_forms, tags
from app.dicom.attributes import PATIENT_COUNTS, Level, catalogued_tags_down_to, level_of
from app.dicom.header import Header
from app.dicom.json_model import Attributes, by_keyword

DEMOGRAPHICS = ("PatientName", "PatientBirthDate", "PatientSex")
ID_KEYS = frozenset(map(tags.key, ("PatientID", "IssuerOfPatientID")))
DEMOGRAPHIC_KEYS = frozenset(map(tags.key, DEMOGRAPHICS))

_MAX_KEY_LENGTH = 512  # four bytes a character still fit a PostgreSQL index entry
_MAX_AGE_IN_MONTHS = 1000 * 12  # an AS value has three digits
_PATIENT_AND_VISIT_GROUPS = (0x0010, 0x0038)

# These are in the patient's groups or module, and say something about the images.
_OF_THE_IMAGES = """AnatomicalOrientationType ExaminedBodyThickness MeasuredAPDimension
    MeasuredLateralDimension PatientIdentityRemoved DeidentificationMethod
    DeidentificationMethodCodeSequence TimezoneOffsetFromUTC InstanceAvailability"""
# These are outside the patient's groups, and say something about the person.
_OF_THE_VISIT = """AdmittingDiagnosesCodeSequence AdmittingDiagnosesDescription ReasonForVisit
    ReasonForVisitCodeSequence ReferencedVisitSequence PatientTransportArrangements
    ConfidentialityConstraintOnPatientDataDescription"""


def _personal_keys() -> frozenset[str]:
    personal_tags = [
        *(tag for tag in datadict.keyword_dict.values() if tag >> 16 in _PATIENT_AND_VISIT_GROUPS),
        *catalogued_tags_down_to(Level.PATIENT),
        *map(tags.tag, _OF_THE_VISIT.split()),
    ]
    exceptions = {tags.key(keyword) for keyword in (*_OF_THE_IMAGES.split(), *PATIENT_COUNTS)}
    return frozenset(f"{tag:08X}" for tag in personal_tags) - exceptions


PERSONAL_KEYS = _personal_keys()
"""The keys of all that is about the person: who they are, their health, and their visit."""

PATIENT_LEVEL_KEYS = frozenset(
    key for key in PERSONAL_KEYS if level_of(int(key, 16)) == Level.PATIENT
)
"""The personal keys whose values are the same in all of a patient's studies."""


class Patient(NamedTuple):
    """A Patient ID and its issuer, in their normal forms."""

    id: str
    issuer: str = ""

    @classmethod
    def of(cls, attributes: Attributes) -> "Patient":
        """Read the ID and its issuer from attributes."""
        return cls(
            _normal_text(attributes, "PatientID"), _normal_text(attributes, "IssuerOfPatientID")
        )

    @classmethod
    def from_text(cls, patient_id: str, issuer: str = "") -> "Patient":
        """Normalize an ID and an issuer that someone has typed."""
        return cls(
            str(normal_forms.normalize("LO", patient_id)), str(normal_forms.normalize("LO", issuer))
        )

    @property
    def key(self) -> str:
        """Return the ID and the issuer as the one string by which the catalog groups studies."""
        return f"{self.id}\x1f{self.issuer}"[:_MAX_KEY_LENGTH]

    @property
    def attributes(self) -> Attributes:
        return by_keyword(PatientID=self.id, IssuerOfPatientID=self.issuer)

    def may_be(self, other: "Patient") -> bool:
        """Tell whether the IDs are the same but for an issuer left out, as many modalities do."""
        if self.id != other.id:
            return False
        return self.issuer == other.issuer or "" in (self.issuer, other.issuer)


def demographic_conflicts(arrived: Attributes, known: list[Attributes]) -> list[str]:
    """Return the keywords of the demographics in which `arrived` contradicts the known values.

    A value that either side lacks is no contradiction, and neither is a name with more or fewer
    groups. With no conflict, the archive takes the two for one person. Nothing else decides that.
    """
    keywords = []
    for keyword in DEMOGRAPHICS:
        key = tags.key(keyword)
        arrived_terms = set(normal_forms.terms_for(arrived.get(key)))
        known_terms: set[normal_forms.Term] = set()
        for attributes in known:
            known_terms.update(normal_forms.terms_for(attributes.get(key)))
        # An empty set is a subset of any other, so a missing value always agrees.
        if not (arrived_terms <= known_terms or known_terms <= arrived_terms):
            keywords.append(keyword)
    return keywords


def matches_person(attributes: Attributes, person: Attributes) -> bool:
    """Tell whether an instance is of the person whom a few distinguishing values describe.

    If `person` has an ID, that alone decides. Otherwise the instance must have a value for one of
    the attributes, and contradict none of them.
    """
    if person.keys() & ID_KEYS:
        return Patient.of(attributes).id == Patient.of(person).id
    has_any_value = any(normal_forms.terms_for(attributes.get(key)) for key in person)
    return has_any_value and not demographic_conflicts(attributes, [person])


def demographics(attributes: Attributes) -> dict[str, str]:
    """Return the patient's name, birth date and sex as text, by keyword."""
    header = Header(attributes)
    return {keyword: header.text(keyword) for keyword in DEMOGRAPHICS}


def age_at_study(attributes: Attributes) -> str | None:
    """Calculate Patient's Age from the birth date and the study date, or else return None."""
    header = Header(attributes)
    try:
        birth_date = _parse_date(header.text("PatientBirthDate"))
        study_date = _parse_date(header.text("StudyDate"))
    except ValueError:
        return None
    months = (study_date.year - birth_date.year) * 12 + study_date.month - birth_date.month
    if study_date.day < birth_date.day:
        months -= 1
    if not 0 <= months < _MAX_AGE_IN_MONTHS:
        return None
    if months >= 24:
        return f"{months // 12:03}Y"
    if months > 0:
        return f"{months:03}M"
    return f"{(study_date - birth_date).days:03}D"


def _normal_text(attributes: Attributes, keyword: str) -> str:
    match attributes.get(tags.key(keyword)):
        case None:
            return ""
        case {"vr": str(vr), "Value": [str(text)]} if vr != "PN":
            return _normal_text_of_one(vr, text)
        case attribute:
            return "\\".join(map(str, normal_forms.terms_for(attribute)))


@lru_cache(maxsize=64)  # a merge asks for the same few IDs some twenty times for each study
def _normal_text_of_one(vr: str, text: str) -> str:
    return "\\".join(map(str, normal_forms.terms_for({"vr": vr, "Value": [text]})))


def _parse_date(text: str) -> date:
    return date.fromisoformat(str(normal_forms.normalize("DA", text)))
