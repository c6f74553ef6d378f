"""Corrections to a study, applied to its instances on their way out (PS3.3 C.12.1.1.9)."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import orjson

from app.dicom import charsets, dataset, json_model, tags
from app.dicom.charsets import Charset
from app.dicom.dataset import DataSet, Element
from app.dicom.json_model import Attributes, attribute, by_keyword, values_of

_ORIGINALS, _MODIFIED = (
    tags.tag("OriginalAttributesSequence"),
    tags.tag("ModifiedAttributesSequence"),
)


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
        altered = {
            key: new
            for key, new in step.values.items()
            if values_of(header, key) != new.get("Value", [])
        }
        undone = step.undoes or {}
        is_baked = any(values_of(header, k) == values_of(undone, k) != [] for k in altered)
        if altered and (step.undoes is None or is_baked):
            header = header | altered
            yield step, altered


def summary(kept: Attributes, steps: tuple[Step, ...]) -> Attributes:
    """A study's attributes as a search shows them."""
    for _, altered in changes(kept, steps):
        kept = {
            key: each
            for key, each in (kept | altered).items()
            if "Value" in each or key not in altered
        }
    return kept


def in_json(header: bytes, dumped_steps: bytes | None) -> bytes:
    if dumped_steps is None:
        return header
    amended, key = orjson.loads(header), f"{_ORIGINALS:08X}"
    for step, altered in changes(amended, load(dumped_steps)):
        before = {k: amended.get(k, attribute(altered[k]["vr"])) for k in sorted(altered)}
        record = dict(sorted((step.record | {f"{_MODIFIED:08X}": attribute("SQ", before)}).items()))
        amended = amended | altered | {key: attribute("SQ", *values_of(amended, key), record)}
        if not orjson.dumps(altered).isascii():
            amended |= by_keyword(SpecificCharacterSet=charsets.UTF_8)
    return orjson.dumps(dict(sorted(amended.items())))


def in_data_set(
    data_set: DataSet, altering: list[tuple[Step, Attributes]], charset: Charset
) -> DataSet:
    """The text stays in the instance's own character set, if that can hold the new values."""
    for step, altered in altering:
        label, new = dataset.text(data_set, tags.CHARACTER_SET), json_model.decode(altered)
        try:
            new = dataset.recoded(new, charset, label)
            new.pop(tags.CHARACTER_SET, None)
        except UnicodeEncodeError:
            data_set = dataset.recoded(data_set, charset, charsets.UTF_8)
        before = {
            tag: data_set.get(tag, Element(vr, [] if vr == "SQ" else b""))
            for tag, (vr, _) in new.items()
            if tag != tags.CHARACTER_SET
        }
        record = json_model.decode(step.record) | {_MODIFIED: Element("SQ", [before])}
        del record[tags.CHARACTER_SET]
        originals = Element("SQ", [*dataset.items(data_set, _ORIGINALS), record])
        data_set = data_set | new | {_ORIGINALS: originals}
    return data_set
