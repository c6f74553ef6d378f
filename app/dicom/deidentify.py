"""De-identify a data set by the Basic Application Level Confidentiality Profile (PS3.15 E.1).

None of the profile's options is applied. Its table E.1-1 comes from the dicom-anonymizer package,
which regenerates the table for each edition.
"""

import hmac
import re
from enum import StrEnum
from functools import cache

from dicomanonymizer.dicomfields_selector import dicom_anonymization_database_selector

from app.dicom import json_model, tags
from app.dicom.dataset import DataSet, Element, empty_element, get_text, text_element
from app.dicom.identity import Patient

EDITION = "2026c"
"""The edition of the standard whose table is used."""


class _Action(StrEnum):
    """What is done to an attribute, with the standard's code for it."""

    REMOVE = "X"
    EMPTY = "Z"
    DUMMY = "D"
    NEW_UID = "U"


# The table's codes for each action. Where a code leaves a choice, the action is the one that suits
# an attribute of any type.
_CODES_BY_ACTION = {
    _Action.REMOVE: ("X",),
    _Action.EMPTY: ("Z", "X_Z"),
    _Action.DUMMY: ("D", "Z_D", "X_D", "X_Z_D"),
    _Action.NEW_UID: ("U", "X_Z_U_STAR"),
}
_DUMMY_BY_VR = {
    "DA": "19000101",
    "TM": "000000",
    "DT": "19000101000000",
    "AS": "000Y",
    "DS": "0",
    "IS": "0",
}
_DUMMY_TEXT = "ANONYMIZED"
_FREE_TEXT_VRS = frozenset({"AE", "LO", "LT", "PN", "SH", "ST", "UC", "UR", "UT"})
# The keywords of UIDs that name a kind of thing, and not one thing.
_CLASS_UID_KEYWORD = re.compile("Class|Syntax|CodingScheme|Context(Group)?UID|MappingResource")
_STANDARD_UID_ROOT = "1.2.840.10008."
_CONTENT_SEQUENCE = tags.tag("ContentSequence")
_PATIENT_ID = tags.tag("PatientID")
_ISSUER = tags.tag("IssuerOfPatientID")

_DEIDENTIFICATION_RECORD = json_model.elements_by_keyword(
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
    """Applies the profile, with new UIDs and pseudonyms that are derived from a secret.

    The same secret gives the same new UIDs, so studies keep their shape and their references.
    """

    def __init__(self, secret: bytes) -> None:
        self._secret = secret

    def uid(self, original: str) -> str:
        """Return the UID that replaces an original one."""
        return f"2.25.{int.from_bytes(self._digest(original)[:16])}"

    def apply(self, data_set: DataSet, patient: Patient | None = None) -> DataSet:
        """Return a de-identified copy of a data set.

        If `patient` is given, the pseudonym is that patient's, however the data set spells the ID.
        """
        pseudonym = self._pseudonym(data_set, patient)
        new_patient = json_model.elements_by_keyword(PatientID=pseudonym, PatientName=pseudonym)
        new_uids = {
            tag: text_element("UI", self.uid(get_text(data_set, tag)))
            for tag in (tags.STUDY, tags.SERIES, tags.SOP_INSTANCE)
            if tag in data_set
        }
        cleaned = self._clean(data_set, replace_free_text=False)
        return cleaned | _DEIDENTIFICATION_RECORD | new_patient | new_uids

    def _pseudonym(self, data_set: DataSet, patient: Patient | None) -> str:
        """Derive a pseudonym from the ID and its issuer or, without an ID, from the study's UID."""
        if patient is None:
            patient_id = get_text(data_set, _PATIENT_ID)
            issuer = get_text(data_set, _ISSUER)
        else:
            patient_id, issuer = patient
        seed = f"{patient_id}\\{issuer}" if patient_id else f"\\\\{get_text(data_set, tags.STUDY)}"
        return f"ANON{self._digest(seed).hex()[:16].upper()}"

    def _clean(self, data_set: DataSet, replace_free_text: bool) -> DataSet:
        """Apply each element's action. `replace_free_text` is set inside a dummy sequence."""
        cleaned: DataSet = {}
        for tag, (vr, value) in data_set.items():
            action = _action_for(tag)
            if action == _Action.REMOVE:
                continue
            if action == _Action.EMPTY:
                cleaned[tag] = empty_element(vr)
            elif isinstance(value, list):
                # A report keeps its codes and numbers. Elsewhere the codes name people.
                is_dummy = action == _Action.DUMMY and tag != _CONTENT_SEQUENCE
                items = [self._clean(item, replace_free_text or is_dummy) for item in value]
                cleaned[tag] = Element(vr, items)
            elif action == _Action.NEW_UID or vr == "UI":
                cleaned[tag] = self._replace_uids(tag, get_text(data_set, tag))
            elif action == _Action.DUMMY or (replace_free_text and vr in _FREE_TEXT_VRS):
                cleaned[tag] = _dummy_element(vr)
            else:
                cleaned[tag] = Element(vr, value)
        return cleaned

    def _replace_uids(self, tag: int, value: str) -> Element:
        """Replace a value's UIDs, which could be traced, unless they name a kind of thing."""
        names_a_class = _CLASS_UID_KEYWORD.search(tags.keyword(tag))
        uids = []
        for part in value.split("\\"):
            uid = part.strip(" \0")
            is_harmless = not uid or names_a_class or uid.startswith(_STANDARD_UID_ROOT)
            uids.append(uid if is_harmless else self.uid(uid))
        return text_element("UI", "\\".join(uids))

    def _digest(self, value: str) -> bytes:
        return hmac.digest(self._secret, value.encode(), "sha256")


def _dummy_element(vr: str) -> Element:
    if vr in tags.TEXT_VRS:
        return text_element(vr, _DUMMY_BY_VR.get(vr, _DUMMY_TEXT))
    size = 4 if vr == "AT" else tags.WORD_SIZES.get(vr, 2)
    return Element(vr, bytes(size))


def _action_for(tag: int) -> _Action | None:
    """Return the action for a tag, or None if the table does not list it.

    What cannot be judged is removed: private and unknown elements, curves and overlays.
    """
    is_before_data_set = tag >> 16 < 0x0008  # command, file meta and directory elements
    is_curve_or_overlay = tag >> 24 in (0x50, 0x60)
    if is_before_data_set or is_curve_or_overlay or not tags.keyword(tag):
        return _Action.REMOVE
    return _action_table().get(tag)


@cache
def _action_table() -> dict[int, _Action]:
    entries_by_code = dicom_anonymization_database_selector(f"dicomfields_{EDITION}")
    table = {}
    for action, codes in _CODES_BY_ACTION.items():
        for code in codes:
            for group, number, *_ in entries_by_code[f"{code}_TAGS"]:
                table[group << 16 | number] = action
    table[tags.tag("TextValue")] = _Action.DUMMY  # a report's free text
    return table
