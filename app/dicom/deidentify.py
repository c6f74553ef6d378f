"""The Basic Application Level Confidentiality Profile (PS3.15 E.1), with no options.

Its table E.1-1 comes from the dicom-anonymizer package, which regenerates it for each edition.
"""

import hmac
import re
from functools import cache

from dicomanonymizer.dicomfields_selector import dicom_anonymization_database_selector

from app.dicom import json_model, tags
from app.dicom.dataset import DataSet, Element, text, text_element
from app.dicom.identity import Patient

EDITION = "2026c"

# Where the table leaves a choice, this is the one that suits an attribute of any type.
_CHOICES = {
    "X": ("X",),
    "Z": ("Z", "X_Z"),
    "D": ("D", "Z_D", "X_D", "X_Z_D"),
    "U": ("U", "X_Z_U_STAR"),
}
_DUMMIES = {
    "DA": "19000101",
    "TM": "000000",
    "DT": "19000101000000",
    "AS": "000Y",
    "DS": "0",
    "IS": "0",
}
_DUMMY_TEXT = "ANONYMIZED"
_FREE_TEXT = frozenset({"AE", "LO", "LT", "PN", "SH", "ST", "UC", "UR", "UT"})
_NAMES_A_KIND = re.compile("Class|Syntax|CodingScheme|Context(Group)?UID|MappingResource")
_STANDARD_ROOT = "1.2.840.10008."
_CONTENT, _PATIENT_ID = tags.tag("ContentSequence"), tags.tag("PatientID")

_MARKS = json_model.elements(
    PatientIdentityRemoved="YES",
    DeidentificationMethod=f"PS3.15 {EDITION} Basic Profile",
    DeidentificationMethodCodeSequence=json_model.by_keyword(
        CodeValue="113100",
        CodingSchemeDesignator="DCM",
        CodeMeaning="Basic Application Confidentiality Profile",
    ),
    LongitudinalTemporalInformationModified="REMOVED",
)


class Deidentifier:
    """The same secret gives the same new UIDs, so studies keep their shape and their references."""

    def __init__(self, secret: bytes) -> None:
        self._secret = secret

    def uid(self, original: str) -> str:
        return f"2.25.{int.from_bytes(self._digest(original)[:16])}"

    def apply(self, data_set: DataSet, patient: Patient | None = None) -> DataSet:
        """The pseudonym is the patient's, however the data set spells them. Without an ID, it is
        the study's own.
        """
        written = text(data_set, _PATIENT_ID), text(data_set, tags.tag("IssuerOfPatientID"))
        patient_id, issuer = written if patient is None else patient
        whose = f"{patient_id}\\{issuer}" if patient_id else f"\\\\{text(data_set, tags.STUDY)}"
        pseudonym = f"ANON{self._digest(whose).hex()[:16].upper()}"
        marks = _MARKS | json_model.elements(PatientID=pseudonym, PatientName=pseudonym)
        identity = {
            tag: text_element("UI", self.uid(text(data_set, tag)))
            for tag in (tags.STUDY, tags.SERIES, tags.SOP_INSTANCE)
            if tag in data_set
        }
        return self._clean(data_set, blank_text=False) | marks | identity

    def _clean(self, data_set: DataSet, blank_text: bool) -> DataSet:
        cleaned: DataSet = {}
        for tag, (vr, value) in data_set.items():
            action = _action(tag)
            if action == "X":
                continue
            if action == "Z":
                cleaned[tag] = Element(vr, [] if vr == "SQ" else b"")
            elif isinstance(value, list):
                # A report keeps its codes and numbers. Elsewhere the codes name people.
                is_dummy = blank_text or (action == "D" and tag != _CONTENT)
                cleaned[tag] = Element(vr, [self._clean(item, is_dummy) for item in value])
            elif action == "U" or vr == "UI":
                cleaned[tag] = self._uids(tag, text(data_set, tag))
            elif action == "D" or (blank_text and vr in _FREE_TEXT):
                cleaned[tag] = _dummy(vr)
            else:
                cleaned[tag] = Element(vr, value)
        return cleaned

    def _uids(self, tag: int, written: str) -> Element:
        """Any UID may be traced to its origin, unless it names a kind of thing."""
        is_kind = _NAMES_A_KIND.search(tags.keyword(tag))
        uids = (each.strip(" \0") for each in written.split("\\"))
        mapped = (
            u if not u or is_kind or u.startswith(_STANDARD_ROOT) else self.uid(u) for u in uids
        )
        return text_element("UI", "\\".join(mapped))

    def _digest(self, value: str) -> bytes:
        return hmac.digest(self._secret, value.encode(), "sha256")


def _dummy(vr: str) -> Element:
    if vr in tags.TEXT_VRS:
        return text_element(vr, _DUMMIES.get(vr, _DUMMY_TEXT))
    return Element(vr, bytes(4 if vr == "AT" else tags.WORD_SIZES.get(vr, 2)))


def _action(tag: int) -> str | None:
    """What cannot be judged goes: private and unknown elements, curves and overlays."""
    is_stray = tag >> 16 < 8 or tag >> 24 in (0x50, 0x60) or not tags.keyword(tag)
    return "X" if is_stray else _table().get(tag)


@cache
def _table() -> dict[int, str]:
    listed = dicom_anonymization_database_selector(f"dicomfields_{EDITION}")
    table = {
        entry[0] << 16 | entry[1]: action
        for action, codes in _CHOICES.items()
        for code in codes
        for entry in listed[f"{code}_TAGS"]
    }
    return table | {tags.tag("TextValue"): "D"}  # a report's free text
