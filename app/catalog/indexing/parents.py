"""A study or a series, while a transaction works on it."""

from collections.abc import Set
from dataclasses import dataclass, field
from typing import Any

from app.dicom import amendments, tags
from app.dicom.amendments import Step
from app.dicom.attributes import Level, level_of
from app.dicom.identity import ID_KEYS, Patient, differences, has_marks
from app.dicom.json_model import Attributes, attribute, by_keyword, values_of

_GATHERED = frozenset(map(tags.key, ("ModalitiesInStudy", "SOPClassesInStudy")))


@dataclass
class Parent:
    level: Level
    id: int
    study_uid: str
    attributes: Attributes
    """As they were received."""
    life: str = ""
    amendments: bytes | None = None
    hidden: int = 0
    """A study's: the least cause for which all of its instances are hidden."""
    has_hidden: bool = False
    saved: Attributes = field(init=False)
    """What its row shows."""

    def __post_init__(self) -> None:
        self.saved = dict(self.shown)

    @property
    def steps(self) -> tuple[Step, ...]:
        return amendments.load(self.amendments)

    @property
    def shown(self) -> Attributes:
        shown = amendments.summary(self.attributes, self.steps)
        if self.level == Level.STUDY or not self.amendments:
            return shown
        return {
            key: each
            for key, each in shown.items()
            if key in self.attributes or level_of(int(key, 16)) == Level.SERIES
        }

    @property
    def patient(self) -> Patient:
        return Patient.of(self.shown)

    @property
    def is_new(self) -> bool:
        return values_of(self.attributes, tags.key("NumberOfStudyRelatedInstances")) == [0]

    @staticmethod
    def no_counts(level: Level) -> Attributes:
        if level == Level.SERIES:
            return by_keyword(NumberOfSeriesRelatedInstances=0)
        return by_keyword(NumberOfStudyRelatedSeries=0, NumberOfStudyRelatedInstances=0)

    def absorb(self, attributes: Attributes, overwrite: bool) -> None:
        fixed = self._fixed()
        if self._is_from_stranger(attributes) or (
            attributes.keys() - self.attributes.keys()
            and not overwrite
            and differences(attributes, [self.attributes])
        ):
            # Filling one person's gaps from another's would make up a third.
            fixed |= {key for key in attributes if level_of(int(key, 16)) == Level.PATIENT}
        for key, value in attributes.items():
            if (overwrite or key not in self.attributes) and key not in fixed:
                self.attributes[key] = value

    def forget(self, keys: Set[str]) -> None:
        for key in keys - self._fixed():
            self.attributes.pop(key, None)

    def disagrees_with(self, attributes: Attributes) -> bool:
        """Whether it would have other values if it had begun with these."""
        compared = ID_KEYS | (attributes.keys() & self.attributes.keys())
        return any(attributes.get(key) != self.attributes.get(key) for key in compared)

    def reset(self, to: Attributes | None = None) -> None:
        """Forget what its instances have given it, and what is counted or gathered from them."""
        fixed = self._fixed()
        kept = {key: value for key, value in self.attributes.items() if key in fixed}
        if to is not None:
            kept = {key: value for key, value in to.items() if key not in _GATHERED}
        self.attributes = kept | self.no_counts(self.level)

    def count(self, keyword: str) -> None:
        (before,) = values_of(self.attributes, tags.key(keyword))
        self.attributes[tags.key(keyword)] = attribute("IS", before + 1)

    def gather(self, keyword: str, values: list[Any]) -> None:
        key = tags.key(keyword)
        merged = {*values_of(self.attributes, key), *values} - {""}
        self.attributes[key] = attribute(tags.dictionary_vr(tags.tag(keyword)), *sorted(merged))

    def _is_from_stranger(self, attributes: Attributes) -> bool:
        """Whether they are of someone in doubt, who came under another of the study's IDs."""
        marks = (each for step in self.steps for each in step.strangers or ())
        return any(has_marks(attributes, each) for each in marks) and (
            Patient.of(attributes).id != Patient.of(self.attributes).id
        )

    def _fixed(self) -> frozenset[str]:
        """What no instance can change: whose study it is, and what an undo would restore."""
        return ID_KEYS.union(*(step.values for step in self.steps if step.undoes is None))
