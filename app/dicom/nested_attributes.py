"""Find where an object repeats an attribute inside its sequences, so a correction reaches it."""

from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

from app.dicom import normal_forms, tags
from app.dicom.attributes import Level, level_of
from app.dicom.header import Header
from app.dicom.json_model import Attribute, Attributes, attribute, values_of

_Terms: TypeAlias = list[normal_forms.Term]


class _Repetition(NamedTuple):
    """A top-level attribute that a sequence item repeats."""

    key: str
    key_in_item: str


_ORIGINAL_ATTRIBUTES_KEY = tags.key("OriginalAttributesSequence")
_SEX_KEY = tags.key("PatientSex")
_CONCEPT_CODE_KEY = tags.key("ConceptCodeSequence")

# Inside a sequence these belong to whatever the item refers to, even when they are the same.
_NEVER_REPEATED = frozenset(map(tags.key, ("StudyInstanceUID", "IssuerOfPatientID")))

# A report's content items that repeat an attribute, by concept code (PS3.16 TID 1005 and 1007).
_REPEATED_IN_REPORTS = {
    "121022": _Repetition(tags.key("AccessionNumber"), tags.key("TextValue")),
    "121029": _Repetition(tags.key("PatientName"), tags.key("PersonName")),
    "121030": _Repetition(tags.key("PatientID"), tags.key("TextValue")),
    "121031": _Repetition(tags.key("PatientBirthDate"), tags.key("Date")),
}
_SUBJECT_SEX_CONCEPT = "121032"
# The code value and meaning for each value of Patient's Sex.
_SEX_CODES = {"M": ("M", "Male"), "F": ("F", "Female"), "O": ("121102", "Other sex")}
_UNKNOWN_SEX_CODE = ("U", "Unknown sex")


def find_replacements(header: Attributes, old: list[Attributes], new: Attributes) -> Attributes:
    """Return a new value for each nested attribute that has one of the `old` values.

    The result is keyed by paths such as `KEY/0/KEY`. Only patient and study attributes are sought.
    """
    not_replaced = {key: member for key, member in header.items() if key not in new}
    if not any(_walk_items(not_replaced)):
        return {}
    old_terms = _old_terms_by_key(old, new)
    if not any(old_terms.values()):
        return {}
    replacements: Attributes = {}
    for path, item in _walk_items(not_replaced):
        for key, key_in_item in _repetitions(item, old_terms):
            nested = item[key_in_item]
            if normal_forms.terms_for(nested) in old_terms[key]:
                replacements[path + key_in_item] = attribute(nested["vr"], *values_of(new, key))
        if _SEX_KEY in old_terms and _is_subject_sex_among(item, old_terms[_SEX_KEY]):
            for key, member in _sex_code(new).items():
                replacements[f"{path}{_CONCEPT_CODE_KEY}/0/{key}"] = member
    return {
        path: member
        for path, member in replacements.items()
        if member != attribute_at(header, path)
    }


def attribute_at(header: Attributes, path: str) -> Attribute | None:
    """Return the attribute at a key, or at a path such as `KEY/0/KEY`."""
    key, _, after_key = path.partition("/")
    number, _, inner_path = after_key.partition("/")
    if not inner_path:
        return header.get(key)
    return attribute_at(values_of(header, key)[int(number)], inner_path)


def _old_terms_by_key(old: list[Attributes], new: Attributes) -> dict[str, list[_Terms]]:
    """Return the normal forms of the old values of each new attribute that may be repeated."""
    old_terms = {}
    for key in new.keys() - _NEVER_REPEATED:
        if new[key]["vr"] != "SQ" and level_of(int(key, 16)) <= Level.STUDY:
            candidates = [normal_forms.terms_for(attributes.get(key)) for attributes in old]
            old_terms[key] = [terms for terms in candidates if terms]
    return old_terms


def _walk_items(attributes: Attributes, path: str = "") -> Iterator[tuple[str, Attributes]]:
    """Yield each sequence item at any depth with its path, but not the record of former values."""
    for key, member in attributes.items():
        if member["vr"] == "SQ" and key != _ORIGINAL_ATTRIBUTES_KEY:
            for index, item in enumerate(member.get("Value", ())):
                item_path = f"{path}{key}/{index}/"
                yield item_path, item
                yield from _walk_items(item, item_path)


def _repetitions(item: Attributes, wanted: dict[str, list[_Terms]]) -> list[_Repetition]:
    """Return each wanted attribute that an item has, as itself or as a report's content item."""
    repetitions = [_Repetition(key, key) for key in item.keys() & wanted.keys()]
    in_report = _REPEATED_IN_REPORTS.get(_concept_code(item))
    if in_report and in_report.key in wanted and in_report.key_in_item in item:
        repetitions.append(in_report)
    return repetitions


def _concept_code(item: Attributes) -> str:
    """Return the code of a content item's concept name, if that is in the DCM scheme."""
    name = Header(item).item("ConceptNameCodeSequence")
    return name.text("CodeValue") if name.text("CodingSchemeDesignator") == "DCM" else ""


def _is_subject_sex_among(item: Attributes, sexes: list[_Terms]) -> bool:
    """Tell whether an item is a report's Subject Sex, with the code for one of these sexes."""
    if _concept_code(item) != _SUBJECT_SEX_CONCEPT:
        return False
    item_code = Header(item).item("ConceptCodeSequence").text("CodeValue")
    return any(code == item_code and [sex] in sexes for sex, (code, _) in _SEX_CODES.items())


def _sex_code(new: Attributes) -> Attributes:
    """Return the code value and meaning that stand for the new Patient's Sex in a report."""
    code, meaning = _SEX_CODES.get(Header(new).text("PatientSex"), _UNKNOWN_SEX_CODE)
    return {
        tags.key("CodeValue"): attribute("SH", code),
        tags.key("CodeMeaning"): attribute("LO", meaning),
    }
