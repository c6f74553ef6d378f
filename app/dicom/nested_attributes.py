"""Find where an object repeats an attribute inside its sequences, so a correction reaches it."""

from collections.abc import Iterator

from app.dicom import normal_forms, tags
from app.dicom.attributes import Level, level_of
from app.dicom.header import Header
from app.dicom.json_model import Attribute, Attributes, attribute, values_of

_HISTORY = tags.key("OriginalAttributesSequence")
# Inside a sequence these belong to whatever the item refers to, even when they are the same.
_NEVER_REPEATED = frozenset(map(tags.key, ("StudyInstanceUID", "IssuerOfPatientID")))
# A report's content items that repeat an attribute (PS3.16 TID 1005 and 1007), and their values.
_IN_REPORTS = {
    "121022": ("AccessionNumber", "TextValue"),
    "121029": ("PatientName", "PersonName"),
    "121030": ("PatientID", "TextValue"),
    "121031": ("PatientBirthDate", "Date"),
}
_SUBJECT_SEX, _SEX, _CODE = "121032", tags.key("PatientSex"), tags.key("ConceptCodeSequence")
_SEX_CODES = {"M": ("M", "Male"), "F": ("F", "Female"), "O": ("121102", "Other sex")}


def find(header: Attributes, old: list[Attributes], new: Attributes) -> Attributes:
    """The new value for each nested one that is an old value, by a path such as `KEY/0/KEY`."""
    former = {
        key: [terms for each in old if (terms := normal_forms.terms(each.get(key)))]
        for key in new.keys() - _NEVER_REPEATED
        if new[key]["vr"] != "SQ" and level_of(int(key, 16)) <= Level.STUDY
    }
    found: Attributes = {}
    if not any(former.values()):
        return found
    for path, item in _items({key: each for key, each in header.items() if key not in new}):
        for key, place in _places(item, former):
            if normal_forms.terms(item[place]) in former[key]:
                found[path + place] = attribute(item[place]["vr"], *values_of(new, key))
        if _SEX in former and _is_sex_among(item, former[_SEX]):
            found |= {f"{path}{_CODE}/0/{key}": each for key, each in _sex_code(new).items()}
    return {path: each for path, each in found.items() if each != at(header, path)}


def at(header: Attributes, path: str) -> Attribute | None:
    key, _, rest = path.partition("/")
    number, _, rest = rest.partition("/")
    return at(values_of(header, key)[int(number)], rest) if rest else header.get(key)


def _items(item: Attributes, path: str = "") -> Iterator[tuple[str, Attributes]]:
    for key, each in item.items():
        if each["vr"] == "SQ" and key != _HISTORY:
            for number, inner in enumerate(each.get("Value", ())):
                yield f"{path}{key}/{number}/", inner
                yield from _items(inner, f"{path}{key}/{number}/")


def _places(
    item: Attributes, wanted: dict[str, list[list[normal_forms.Term]]]
) -> list[tuple[str, str]]:
    """Each wanted attribute that an item has, and the key under which it has it."""
    places = [(key, key) for key in item.keys() & wanted.keys()]
    if repeated := _IN_REPORTS.get(_concept(item)):
        key, place = map(tags.key, repeated)
        if key in wanted and place in item:
            places.append((key, place))
    return places


def _concept(item: Attributes) -> str:
    name = Header(item).item("ConceptNameCodeSequence")
    return name.text("CodeValue") if name.text("CodingSchemeDesignator") == "DCM" else ""


def _is_sex_among(item: Attributes, sexes: list[list[normal_forms.Term]]) -> bool:
    if _concept(item) != _SUBJECT_SEX:
        return False
    coded = Header(item).item("ConceptCodeSequence").text("CodeValue")
    return any(code == coded and [sex] in sexes for sex, (code, _) in _SEX_CODES.items())


def _sex_code(new: Attributes) -> Attributes:
    code, meaning = _SEX_CODES.get(Header(new).text("PatientSex"), ("U", "Unknown sex"))
    return {
        tags.key("CodeValue"): attribute("SH", code),
        tags.key("CodeMeaning"): attribute("LO", meaning),
    }
