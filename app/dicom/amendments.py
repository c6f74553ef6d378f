"""Apply a study's corrections to its instances on their way out (PS3.3 C.12.1.1.9).

Stored files are never rewritten. A study has a list of steps, and `changes_to` works out what each
step alters in one header. An altered attribute is named by its key or, inside a sequence, by a path
such as `00400275/0/00080050`. The former values go into Original Attributes Sequence.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import orjson

from app.dicom import charsets, dataset, identity, json_model, nested_attributes, tags
from app.dicom.charsets import Charset
from app.dicom.dataset import DataSet, Element
from app.dicom.json_model import Attribute, Attributes, attribute, by_keyword, values_of

_ORIGINAL_ATTRIBUTES_TAG = tags.tag("OriginalAttributesSequence")
_ORIGINAL_ATTRIBUTES_KEY = tags.key("OriginalAttributesSequence")
_MODIFIED_ATTRIBUTES_TAG = tags.tag("ModifiedAttributesSequence")
_MODIFIED_ATTRIBUTES_KEY = tags.key("ModifiedAttributesSequence")
_STUDY_UID_KEY = tags.key("StudyInstanceUID")
_AGE_KEY = tags.key("PatientAge")
_KEYS_THAT_DECIDE_AGE = frozenset(map(tags.key, ("PatientBirthDate", "StudyDate")))


@dataclass(frozen=True)
class AmendmentStep:
    """One correction, in the form in which it is applied to each instance of a study."""

    at: str
    """When the correction was made, as a DT value."""
    values: Attributes
    """The new values. An attribute with no value empties that attribute where it is present."""
    undoes: Attributes | None = None
    """If set, the step is only for an instance that arrived with one of these values in it.

    A workstation copies what it was sent into what it makes, corrections included.
    """
    replaces: Attributes | None = None
    """The study's values before the step, which are replaced inside sequences too."""
    is_other_person: bool = False
    """The step names another person, so the former patient's other details are emptied."""
    strangers: list[Attributes] | None = None
    """Other people in the study. Their instances keep their personal attributes."""

    @property
    def original_attributes_item(self) -> Attributes:
        """Return the step's item of Original Attributes Sequence, without the former values."""
        return by_keyword(
            AttributeModificationDateTime=self.at,
            ModifyingSystem="FILMROOM",
            SourceOfPreviousValues=None,
            ReasonForTheAttributeModification="CORRECT",
        )


@lru_cache(maxsize=256)
def load_steps(dumped: bytes | None) -> tuple[AmendmentStep, ...]:
    """Parse a study's steps from the JSON that the catalog keeps."""
    return tuple(AmendmentStep(**fields) for fields in orjson.loads(dumped or b"[]"))


def changes_to(
    header: Attributes, steps: tuple[AmendmentStep, ...]
) -> Iterator[tuple[AmendmentStep, Attributes]]:
    """Yield each step that alters this header, with the new values by key or path."""
    for step in steps:
        if altered := _altered_by(header, step):
            header = _with_attributes(header, altered)
            yield step, altered


def apply_to_attributes(attributes: Attributes, steps: tuple[AmendmentStep, ...]) -> Attributes:
    """Apply the steps to a study's attributes, giving them as a search shows them.

    An attribute that a step empties is left out, and no former values are recorded.
    """
    amended = attributes
    for _, altered in changes_to(attributes, steps):
        amended = {
            key: member
            for key, member in _with_attributes(amended, altered).items()
            if "Value" in member or key not in altered
        }
    return amended


def apply_to_json(header: bytes, dumped_steps: bytes | None) -> bytes:
    """Apply the steps to a header in JSON text, and record the former values in it."""
    if dumped_steps is None:
        return header
    amended = orjson.loads(header)
    for step, altered in changes_to(amended, load_steps(dumped_steps)):
        top_level_keys = sorted({path[:8] for path in altered})
        former = {key: amended.get(key) or attribute(altered[key]["vr"]) for key in top_level_keys}
        record = step.original_attributes_item | {_MODIFIED_ATTRIBUTES_KEY: attribute("SQ", former)}
        amended = _with_attributes(amended, altered)
        earlier_records = values_of(amended, _ORIGINAL_ATTRIBUTES_KEY)
        amended[_ORIGINAL_ATTRIBUTES_KEY] = attribute("SQ", *earlier_records, _in_tag_order(record))
        if not orjson.dumps(altered).isascii():
            amended |= by_keyword(SpecificCharacterSet=charsets.UTF_8)
    return orjson.dumps(_in_tag_order(amended))


def apply_to_data_set(
    data_set: DataSet, step_changes: list[tuple[AmendmentStep, Attributes]], charset: Charset
) -> DataSet:
    """Apply the result of `changes_to` to a data set, and record the former values in it.

    The text stays in the instance's own character set if that can hold the new values. Otherwise
    the whole data set is converted to UTF-8.
    """
    for step, altered in step_changes:
        try:
            amended = _with_elements(data_set, altered, charset)
        except UnicodeEncodeError:
            data_set = dataset.convert_charset(data_set, charset, charsets.UTF_8)
            amended = _with_elements(data_set, altered, charset)
        top_level_tags = {int(path[:8], 16) for path in altered} & amended.keys()
        former = {
            tag: data_set.get(tag) or dataset.empty_element(amended[tag].vr)
            for tag in top_level_tags
        }
        record = json_model.decode(step.original_attributes_item)
        del record[tags.CHARACTER_SET]
        record[_MODIFIED_ATTRIBUTES_TAG] = Element("SQ", [former])
        earlier_records = dataset.get_items(data_set, _ORIGINAL_ATTRIBUTES_TAG)
        data_set = amended | {_ORIGINAL_ATTRIBUTES_TAG: Element("SQ", [*earlier_records, record])}
    return data_set


def _altered_by(header: Attributes, step: AmendmentStep) -> Attributes:
    """Return the new values that a step gives to a header, by key or path."""
    if _is_already_moved(header, step):
        return {}
    new_values = step.values
    if any(identity.matches_person(header, stranger) for stranger in step.strangers or ()):
        new_values = {
            key: new for key, new in new_values.items() if key not in identity.PERSONAL_KEYS
        }
    altered = {
        key: new
        for key, new in new_values.items()
        # A merge empties some hundred attributes, few of which a header has.
        if (key in header or "Value" in new) and values_of(header, key) != new.get("Value", [])
    }
    if step.undoes is not None and not _has_undone_value(header, step.undoes, altered):
        return {}
    altered |= _consequences(header, step, altered)
    return altered | nested_attributes.find_replacements(
        header, [header, step.replaces or {}], new_values
    )


def _is_already_moved(header: Attributes, step: AmendmentStep) -> bool:
    """Tell whether the step moves a series, and the instance came with the new study's values."""
    if _STUDY_UID_KEY not in step.values:
        return False
    return values_of(header, _STUDY_UID_KEY) == values_of(step.values, _STUDY_UID_KEY)


def _has_undone_value(header: Attributes, undone: Attributes, altered: Attributes) -> bool:
    """Tell whether any attribute that would be altered has the value that is being undone."""
    for key in altered:
        values = values_of(header, key)
        if values and values == values_of(undone, key):
            return True
    return False


def _consequences(header: Attributes, step: AmendmentStep, altered: Attributes) -> Attributes:
    """Return what has to change with the step's own values, as it would be untrue beside them.

    The other details of a former patient are emptied, and Patient's Age is calculated again.
    """
    consequences: Attributes = {}
    if step.is_other_person and _changes_patient(header, step, altered):
        other_personal_keys = (header.keys() & identity.PERSONAL_KEYS) - step.values.keys()
        for key in sorted(other_personal_keys):
            has_value = len(header[key]) > 1  # it has more than its VR
            if has_value:
                consequences[key] = attribute(header[key]["vr"])
    has_new_date = bool(_KEYS_THAT_DECIDE_AGE & altered.keys())
    is_age_stale = _AGE_KEY in consequences or (has_new_date and values_of(header, _AGE_KEY))
    if is_age_stale and _AGE_KEY not in step.values:
        age = identity.age_at_study(header | altered)
        if age:
            consequences[_AGE_KEY] = attribute("AS", age)
    return {key: new for key, new in consequences.items() if new != header[key]}


def _changes_patient(header: Attributes, step: AmendmentStep, altered: Attributes) -> bool:
    """Tell whether the instance goes to another ID, or between two people who share an ID."""
    amended = header | altered
    if identity.Patient.of(amended) != identity.Patient.of(header):
        return True
    if not step.replaces or identity.demographic_conflicts(header, [step.replaces]):
        return False  # the instance is not of the person whom the step replaces
    return bool(identity.demographic_conflicts(header, [amended]))


def _in_tag_order(attributes: Attributes) -> Attributes:
    return dict(sorted(attributes.items()))


def _with_attributes(header: Attributes, altered: Attributes) -> Attributes:
    """Return a copy of a header with the new values in it."""
    amended = dict(header)
    for path, new in altered.items():
        _put_attribute(amended, path, new)
    return amended


def _put_attribute(item: Attributes, path: str, new: Attribute) -> None:
    """Set the attribute at a path.

    The sequences on the way are copied, as the record of former values shares them.
    """
    if "/" not in path:
        item[path] = new
        return
    key, number, inner_path = path.split("/", 2)
    index = int(number)
    items = list(values_of(item, key))
    items[index] = dict(items[index])
    _put_attribute(items[index], inner_path, new)
    item[key] = attribute("SQ", *items)


def _with_elements(data_set: DataSet, altered: Attributes, charset: Charset) -> DataSet:
    """Return a copy of a data set with the new values in it, in its own character set."""
    amended = dict(data_set)
    for path, new in altered.items():
        _put_element(amended, path, new, charset, label="")
    return amended


def _put_element(item: DataSet, path: str, new: Attribute, charset: Charset, label: str) -> None:
    """Set the element at a path. `label` names the character set of the enclosing item."""
    label = dataset.get_text(item, tags.CHARACTER_SET) or label
    tag = int(path[:8], 16)
    if "/" not in path:
        in_utf_8 = json_model.decode({path: new})
        item[tag] = dataset.convert_charset(in_utf_8, charset, label)[tag]
        return
    _, number, inner_path = path.split("/", 2)
    if items := list(dataset.get_items(item, tag)):
        index = int(number)
        items[index] = dict(items[index])
        _put_element(items[index], inner_path, new, charset, label)
        item[tag] = Element("SQ", items)
