"""Cut a query for studies into narrower ones, for a peer that caps its answers.

A slice is split where the studies of its capped answer lie, so few slices are empty.
"""

import statistics
import string
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date
from itertools import takewhile
from typing import NamedTuple, Protocol, Self

from app.dicom import normal_forms, query_keys, tags
from app.dicom.header import Header
from app.dicom.query_keys import Between, Equal, Key, Path

_DATE: Path = (tags.tag("StudyDate"),)
_TIME: Path = (tags.tag("StudyTime"),)
_PATIENT_ID: Path = (tags.tag("PatientID"),)

SLICED_TAGS = frozenset(_DATE + _TIME + _PATIENT_ID)
"""The keys of a query that a slice may replace."""

# A range that reaches one of these is left open at that end.
_FIRST_DAY = date(1900, 1, 1).toordinal()
_LAST_DAY = date(2100, 1, 1).toordinal()
_END_OF_DAY = 24 * 3600

_ID_CHARACTERS = frozenset(string.digits + string.ascii_letters + string.punctuation + " ") - {"_"}
"""An underscore is a wildcard in SQL, so it is tried only if the peer has IDs with one."""
_MATCHING_CHARACTERS = frozenset("*?\\,%")
"""In a key, these mean something else to some peers."""
_MAX_PREFIX_LENGTH = 64


class Place(NamedTuple):
    """The values of a study by which a query can be split. None is a missing or invalid one."""

    day: int | None
    """Its Study Date, as an ordinal."""
    second: int | None
    """Its Study Time, in seconds since midnight."""
    patient_id: str

    @classmethod
    def of(cls, study: Header) -> Self:
        """Read the place from a study's attributes."""
        second = None
        if time := normal_forms.normalize("TM", study.text("StudyTime")):
            clock = str(time)
            second = int(clock[:2]) * 3600 + int(clock[2:4]) * 60 + int(clock[4:6])
        day = _day_of(study.text("StudyDate"))
        return cls(day, second, study.text("PatientID"))


class Slice(Protocol):
    """A part of a query."""

    @property
    def terms(self) -> dict[Path, Sequence[str]]:
        """The terms that take the place of the query's own."""

    def split(self, answer: Collection[Place]) -> Sequence["Slice"]:
        """Return slices that make up this one, given its capped answer.

        There are none if it is as narrow as can be, or if the answer shows that the peer has
        ignored its terms.
        """


@dataclass(frozen=True)
class Days:
    """The studies from one day to another."""

    first: int = _FIRST_DAY
    last: int = _LAST_DAY

    @classmethod
    def of(cls, keys: Sequence[Key]) -> Self:
        """Return the days that a query's keys cover."""
        low = high = None
        for key in keys:
            match key:
                case _ if key.tag not in _DATE:
                    continue
                case query_keys.ValueKey(options=[[Equal(value)]]):
                    low = high = value
                case query_keys.ValueKey(options=[[Between() as dates]]):
                    low, high = dates.low, dates.high
                case query_keys.DateTimeRangeKey(dates=dates):
                    low, high = dates.low, dates.high
        first = min(max(_day_of(str(low)) or _FIRST_DAY, _FIRST_DAY), _LAST_DAY)
        return cls(first, max(min(_day_of(str(high)) or _LAST_DAY, _LAST_DAY), first))

    @property
    def terms(self) -> dict[Path, Sequence[str]]:
        first = "" if self.first == _FIRST_DAY else f"{date.fromordinal(self.first):%Y%m%d}"
        last = "" if self.last == _LAST_DAY else f"{date.fromordinal(self.last):%Y%m%d}"
        dates = first if first == last else f"{first}-{last}"
        return {_DATE: [dates] if dates else [], _TIME: []}

    def split(self, answer: Collection[Place]) -> Sequence[Slice]:
        days = [
            min(max(place.day, _FIRST_DAY), _LAST_DAY) for place in answer if place.day is not None
        ]
        if not all(self.first <= day <= self.last for day in days):
            return []
        if self.first == self.last:
            is_open = self.first in (_FIRST_DAY, _LAST_DAY)
            return [] if is_open else _Seconds(self.first).split(answer)
        middle = _middle(days, self.first, self.last - 1)
        return [Days(self.first, middle), Days(middle + 1, self.last)]

    def __str__(self) -> str:
        return f"StudyDate={''.join(self.terms[_DATE]) or '*'}"


@dataclass(frozen=True)
class _Seconds:
    """The studies of one day, from one second to another.

    Neighbours share the second between them. Many peers compare times as text, and would put
    `1100` after `105959.999999` and before `110000`.
    """

    day: int
    first: int = 0
    last: int = _END_OF_DAY

    @property
    def terms(self) -> dict[Path, Sequence[str]]:
        times = f"{_format_time(self.first)}-{_format_time(self.last)}"
        return {_DATE: [f"{date.fromordinal(self.day):%Y%m%d}"], _TIME: [times]}

    def split(self, answer: Collection[Place]) -> Sequence[Slice]:
        seconds = [place.second for place in answer if place.second is not None]
        is_obeyed = all(self.first <= second <= self.last for second in seconds)
        if not is_obeyed or self.last - self.first <= 1:
            return []
        middle = _middle(seconds, self.first + 1, self.last - 1)
        return [_Seconds(self.day, self.first, middle), _Seconds(self.day, middle, self.last)]

    def __str__(self) -> str:
        return f"StudyDate={self.terms[_DATE][0]} StudyTime={self.terms[_TIME][0]}"


@dataclass(frozen=True)
class PatientIds:
    """The studies whose Patient ID begins with a text, or if `is_exact` is that text."""

    text: str
    characters: frozenset[str]
    """What may follow the text."""
    is_exact: bool = False

    @classmethod
    def of(cls, keys: Sequence[Key], known: Collection[Place]) -> Self:
        """Return the IDs that a query's keys cover. `known` shows the peer's characters."""
        seen_characters = {character for place in known for character in place.patient_id}
        characters = (_ID_CHARACTERS | seen_characters) - _MATCHING_CHARACTERS
        for key in keys:
            match key:
                case _ if key.tag not in _PATIENT_ID:
                    continue
                case query_keys.ValueKey(options=[[Equal(value)]]):
                    return cls(str(value), characters, is_exact=True)
                case query_keys.ValueKey(options=[[query_keys.Wildcard(pattern)]]):
                    return cls(pattern.replace("?", "*").partition("*")[0], characters)
        return cls("", characters)

    @property
    def terms(self) -> dict[Path, Sequence[str]]:
        return {_PATIENT_ID: [self.text if self.is_exact else f"{self.text}*"]}

    def split(self, answer: Collection[Place]) -> Sequence[Slice]:
        """Return the longer prefixes. What all the answer begins with is not asked for again."""
        values = [place.patient_id for place in answer if place.patient_id]
        # Some peers ignore case.
        is_obeyed = all(value.casefold().startswith(self.text.casefold()) for value in values)
        has_no_values = bool(answer) and not values
        if self.is_exact or has_no_values or not is_obeyed or len(self.text) >= _MAX_PREFIX_LENGTH:
            return []
        shared = _shared_start(values)[:_MAX_PREFIX_LENGTH]
        if not (shared.startswith(self.text) and self.characters.issuperset(shared)):
            shared = self.text
        parts = []
        for length in range(len(self.text), len(shared) + 1):
            stem = shared[:length]
            if stem.strip() == stem != "":
                parts.append(replace(self, text=stem, is_exact=True))
            other_characters = self.characters - {shared[length : length + 1]}
            longer_texts = [stem + character for character in sorted(other_characters)]
            parts += [replace(self, text=text) for text in longer_texts if text == text.lstrip()]
        return parts


def _shared_start(texts: Sequence[str]) -> str:
    """Return what all the texts begin with, which is what the first and the last in order share."""
    pairs = zip(min(texts, default=""), max(texts, default=""), strict=False)
    return "".join(first for first, _ in takewhile(lambda pair: pair[0] == pair[1], pairs))


def _middle(values: Sequence[int], lowest: int, highest: int) -> int:
    """Return the median of the values within bounds; or with no values, the bounds' middle."""
    median = int(statistics.median(values or (lowest, highest)))
    return min(max(median, lowest), highest)


def _day_of(text: str) -> int | None:
    with suppress(ValueError):
        return date.fromisoformat(str(normal_forms.normalize("DA", text))).toordinal()
    return None


def _format_time(second: int) -> str:
    """Write one end of a range of times, which is left open at midnight."""
    if second in (0, _END_OF_DAY):
        return ""
    return f"{second // 3600:02}{second // 60 % 60:02}{second % 60:02}"
