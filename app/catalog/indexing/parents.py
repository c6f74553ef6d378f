"""Hold a study or a series in memory, while a transaction adds instances to it."""

from collections.abc import Set
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from app.dicom import amendments, tags
from app.dicom.amendments import AmendmentStep
from app.dicom.attributes import Level, level_of
from app.dicom.identity import ID_KEYS, Patient, demographic_conflicts, matches_person
from app.dicom.json_model import Attributes, attribute, by_keyword, values_of

_GATHERED_KEYS = frozenset({tags.key("ModalitiesInStudy"), tags.key("SOPClassesInStudy")})


class _Corrected(NamedTuple):
    """The result of applying corrections, which is kept until they or the attributes change."""

    amendments: bytes
    received: Attributes
    shown: Attributes


@dataclass
class Parent:
    """A study or a series. Changes stay in memory until `rows.save` writes them."""

    level: Level
    id: int
    study_uid: str
    attributes: Attributes
    """Its attributes as they were received, without corrections."""
    life: str = ""
    """The study's generation."""
    amendments: bytes | None = None
    """The steps that apply its corrections, as the catalog keeps them."""
    hidden: int = 0
    """For a study, the least cause for which all of its instances are hidden."""
    has_hidden: bool = False
    """For a study, whether any of its instances is hidden."""
    saved: Attributes = field(init=False)
    """The attributes that its row has, against which changes are found."""
    saved_amendments: bytes | None = field(init=False)
    """The steps that its row has."""
    _corrected: _Corrected | None = field(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        self.saved = dict(self.shown)
        self.saved_amendments = self.amendments

    @property
    def steps(self) -> tuple[AmendmentStep, ...]:
        """The steps that apply its corrections."""
        return amendments.load_steps(self.amendments)

    @property
    def shown(self) -> Attributes:
        """Its attributes with its corrections, as a search shows them."""
        if not self.amendments:
            return self.attributes
        last = self._corrected
        if last is None or (last.amendments, last.received) != (self.amendments, self.attributes):
            received = dict(self.attributes)
            last = _Corrected(self.amendments, received, self._with_corrections(received))
            self._corrected = last
        return last.shown

    def _with_corrections(self, received: Attributes) -> Attributes:
        corrected = amendments.apply_to_attributes(received, self.steps)
        if self.level == Level.STUDY:
            return corrected
        # A series' steps include its study's, whose values do not belong in its row.
        return {
            key: value
            for key, value in corrected.items()
            if key in self.attributes or level_of(int(key, 16)) == Level.SERIES
        }

    @property
    def patient(self) -> Patient:
        """The patient whose study it is, after corrections."""
        return Patient.of(self.shown)

    @property
    def is_new(self) -> bool:
        """Whether it is a study that has no instance yet."""
        return values_of(self.attributes, tags.key("NumberOfStudyRelatedInstances")) == [0]

    @staticmethod
    def zero_counts(level: Level) -> Attributes:
        """Return the counting attributes of an empty study or series."""
        if level == Level.SERIES:
            return by_keyword(NumberOfSeriesRelatedInstances=0)
        return by_keyword(NumberOfStudyRelatedSeries=0, NumberOfStudyRelatedInstances=0)

    def merge_attributes(self, attributes: Attributes, overwrite: bool) -> None:
        """Take in an instance's attributes: those that are lacking, or with `overwrite` all.

        The patient's attributes are not taken from an instance that may be someone else's.
        """
        fixed_keys = self._fixed_keys()
        if self._is_from_stranger(attributes) or (
            not overwrite and self._would_fill_gaps_from_another(attributes)
        ):
            fixed_keys |= {key for key in attributes if level_of(int(key, 16)) == Level.PATIENT}
        for key, value in attributes.items():
            if (overwrite or key not in self.attributes) and key not in fixed_keys:
                self.attributes[key] = value

    def forget(self, keys: Set[str]) -> None:
        """Remove these attributes, except those that no instance can change."""
        for key in keys - self._fixed_keys():
            self.attributes.pop(key, None)

    def disagrees_with(self, attributes: Attributes) -> bool:
        """Tell whether it would have other values if it had begun with these attributes."""
        compared_keys = ID_KEYS | (attributes.keys() & self.attributes.keys())
        return any(attributes.get(key) != self.attributes.get(key) for key in compared_keys)

    def reset(self, to: Attributes | None = None) -> None:
        """Drop what its instances have given it, and what is counted or gathered from them.

        With `to`, start again from those attributes.
        """
        if to is None:
            fixed_keys = self._fixed_keys()
            start = {key: value for key, value in self.attributes.items() if key in fixed_keys}
        else:
            start = {key: value for key, value in to.items() if key not in _GATHERED_KEYS}
        self.attributes = start | self.zero_counts(self.level)

    def count(self, keyword: str, added: int = 1) -> None:
        """Add to a counting attribute, such as NumberOfStudyRelatedSeries."""
        key = tags.key(keyword)
        (count,) = values_of(self.attributes, key)
        self.attributes[key] = attribute("IS", count + added)

    def gather(self, keyword: str, values: list[Any]) -> None:
        """Add values to a sorted list of distinct ones, such as ModalitiesInStudy."""
        key = tags.key(keyword)
        merged = {*values_of(self.attributes, key), *values} - {""}
        self.attributes[key] = attribute(tags.dictionary_vr(tags.tag(keyword)), *sorted(merged))

    def _would_fill_gaps_from_another(self, attributes: Attributes) -> bool:
        """Tell whether the attributes bring new values, and are of a person who differs.

        Filling one person's gaps from another's would make up a third.
        """
        new_keys = attributes.keys() - self.attributes.keys()
        return bool(new_keys and demographic_conflicts(attributes, [self.attributes]))

    def _is_from_stranger(self, attributes: Attributes) -> bool:
        """Tell whether attributes are of someone in doubt, under another of the study's IDs."""
        for step in self.steps:
            if any(matches_person(attributes, stranger) for stranger in step.strangers or ()):
                return Patient.of(attributes).id != Patient.of(self.attributes).id
        return False

    def _fixed_keys(self) -> frozenset[str]:
        """Return the keys that no instance can change: the patient's ID, and what is corrected.

        The received value of a corrected attribute is what an undo would restore.
        """
        return ID_KEYS.union(*(step.values for step in self.steps if step.undoes is None))
