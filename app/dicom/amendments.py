"""Corrections to a study, applied to its instances on their way out (PS3.3 C.12.1.1.9).

What a step alters is given by key, or by a path such as `00400275/0/00080050` inside a sequence.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import orjson

from app.dicom import charsets, dataset, identity, json_model, nested_attributes, tags
from app.dicom.charsets import Charset
from app.dicom.dataset import DataSet, Element
from app.dicom.json_model import Attribute, Attributes, attribute, by_keyword, values_of

_ORIGINALS, _MODIFIED = (
    tags.tag("OriginalAttributesSequence"),
    tags.tag("ModifiedAttributesSequence"),
)
_STUDY, _AGE = tags.key("StudyInstanceUID"), tags.key("PatientAge")
_GIVE_THE_AGE = frozenset(map(tags.key, ("PatientBirthDate", "StudyDate")))


@dataclass(frozen=True)
class Step:
    at: str
    """A DT."""
    values: Attributes
    """One with no value empties that attribute where it is present."""
    undoes: Attributes | None = None
    """If set, the step is only for an instance that arrived with one of these values in it.

    A workstation copies what it was sent into what it makes, corrections included.
    """
    replaces: Attributes | None = None
    """The study's values before the step, which are replaced inside sequences too."""
    is_other_person: bool = False
    """An instance that it gives to another person also loses all else about its former patient."""
    strangers: list[Attributes] | None = None
    """An instance with one of these names, birth dates or sexes keeps all about its person."""

    @property
    def record(self) -> Attributes:
        return by_keyword(
            AttributeModificationDateTime=self.at,
            ModifyingSystem="FILMROOM",
            SourceOfPreviousValues=None,
            ReasonForTheAttributeModification="CORRECT",
        )


@lru_cache(maxsize=256)
def load(dumped: bytes | None) -> tuple[Step, ...]:
    return tuple(Step(**each) for each in orjson.loads(dumped or b"[]"))


def changes(header: Attributes, steps: tuple[Step, ...]) -> Iterator[tuple[Step, Attributes]]:
    """Each step that alters this header, with what it alters."""
    for step in steps:
        if altered := _altered(header, step):
            header = _applied(header, altered)
            yield step, altered


def summary(kept: Attributes, steps: tuple[Step, ...]) -> Attributes:
    """A study's attributes as a search shows them."""
    for _, altered in changes(kept, steps):
        kept = {
            key: each
            for key, each in _applied(kept, altered).items()
            if "Value" in each or key not in altered
        }
    return kept


def in_json(header: bytes, dumped_steps: bytes | None) -> bytes:
    if dumped_steps is None:
        return header
    amended, key = orjson.loads(header), f"{_ORIGINALS:08X}"
    for step, altered in changes(amended, load(dumped_steps)):
        outer = sorted({path[:8] for path in altered})
        before = {k: amended.get(k) or attribute(altered[k]["vr"]) for k in outer}
        record = dict(sorted((step.record | {f"{_MODIFIED:08X}": attribute("SQ", before)}).items()))
        amended = _applied(amended, altered)
        amended[key] = attribute("SQ", *values_of(amended, key), record)
        if not orjson.dumps(altered).isascii():
            amended |= by_keyword(SpecificCharacterSet=charsets.UTF_8)
    return orjson.dumps(dict(sorted(amended.items())))


def in_data_set(
    data_set: DataSet, altering: list[tuple[Step, Attributes]], charset: Charset
) -> DataSet:
    """The text stays in the instance's own character set, if that can hold the new values."""
    for step, altered in altering:
        try:
            amended = _with_elements(data_set, altered, charset)
        except UnicodeEncodeError:
            data_set = dataset.recoded(data_set, charset, charsets.UTF_8)
            amended = _with_elements(data_set, altered, charset)
        outer = {int(path[:8], 16) for path in altered} & amended.keys()
        before = {tag: data_set.get(tag) or _empty(amended[tag].vr) for tag in outer}
        record = json_model.decode(step.record) | {_MODIFIED: Element("SQ", [before])}
        del record[tags.CHARACTER_SET]
        originals = Element("SQ", [*dataset.items(data_set, _ORIGINALS), record])
        data_set = amended | {_ORIGINALS: originals}
    return data_set


def _altered(header: Attributes, step: Step) -> Attributes:
    if _STUDY in step.values and values_of(header, _STUDY) == values_of(step.values, _STUDY):
        return {}  # its series has been moved, and it came with the new study's values
    values = step.values
    if any(identity.has_marks(header, each) for each in step.strangers or ()):
        values = {key: each for key, each in values.items() if key not in identity.PERSONAL}
    altered = {
        key: new for key, new in values.items() if values_of(header, key) != new.get("Value", [])
    }
    if step.undoes is not None and not any(
        values_of(header, key) == values_of(step.undoes, key) != [] for key in altered
    ):
        return {}
    altered |= _consequences(header, step, altered)
    return altered | nested_attributes.find(header, [header, step.replaces or {}], values)


def _consequences(header: Attributes, step: Step, altered: Attributes) -> Attributes:
    """What has to change with the step's own values, as it would be untrue beside them."""
    found: Attributes = {}
    if step.is_other_person and _changes_hands(header, step, altered):
        left = (header.keys() & identity.PERSONAL) - step.values.keys()
        found = {key: attribute(header[key]["vr"]) for key in sorted(left) if len(header[key]) > 1}
    is_age_stale = _AGE in found or (_GIVE_THE_AGE & altered.keys() and values_of(header, _AGE))
    if (
        is_age_stale
        and _AGE not in step.values
        and (age := identity.age_at_study(header | altered))
    ):
        found[_AGE] = attribute("AS", age)
    return {key: each for key, each in found.items() if each != header[key]}


def _changes_hands(header: Attributes, step: Step, altered: Attributes) -> bool:
    """It goes to another ID, or from one of two people who share an ID to the other."""
    if identity.Patient.of(header | altered) != identity.Patient.of(header):
        return True
    is_formers = step.replaces and not identity.differences(header, [step.replaces])
    return bool(is_formers and identity.differences(header, [header | altered]))


def _applied(header: Attributes, altered: Attributes) -> Attributes:
    header = dict(header)
    for path, new in altered.items():
        _put(header, path, new)
    return header


def _put(item: Attributes, path: str, new: Attribute) -> None:
    """The sequences on the way are copied, as the record of former values shares them."""
    if "/" not in path:
        item[path] = new
        return
    key, number, rest = path.split("/", 2)
    items = list(values_of(item, key))
    items[int(number)] = dict(items[int(number)])
    _put(items[int(number)], rest, new)
    item[key] = attribute("SQ", *items)


def _with_elements(data_set: DataSet, altered: Attributes, charset: Charset) -> DataSet:
    amended = dict(data_set)
    for path, new in altered.items():
        _put_element(amended, path, new, charset, label="")
    return amended


def _put_element(item: DataSet, path: str, new: Attribute, charset: Charset, label: str) -> None:
    """Like `_put`. `label` names the character set of the enclosing item."""
    label, tag = dataset.text(item, tags.CHARACTER_SET) or label, int(path[:8], 16)
    if "/" not in path:
        item[tag] = dataset.recoded(json_model.decode({path: new}), charset, label)[tag]
        return
    _, number, rest = path.split("/", 2)
    if items := list(dataset.items(item, tag)):
        items[int(number)] = dict(items[int(number)])
        _put_element(items[int(number)], rest, new, charset, label)
        item[tag] = Element("SQ", items)


def _empty(vr: str) -> Element:
    return Element(vr, [] if vr == "SQ" else b"")
