"""Parse search keys (PS3.4 C.2.2.2) from text into tests on normal forms. Call `parse`.

`app.dicom.matching` applies keys to attributes, and `app.catalog.search.conditions` compiles them
to SQL.
"""

import calendar
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import TypeAlias

from app.dicom import normal_forms, tags
from app.dicom.normal_forms import Term
from app.errors import BadRequest

MAX_VALUES = 2000
"""The most UIDs in one key."""
MAX_LENGTH = 256
"""The most characters in one value."""
MAX_WORDS = 16
"""The most words in a name that is matched fuzzily."""
_MAX_OTHER_VALUES = MAX_VALUES // 20
_MAX_NAME_OPTIONS = 4 * _MAX_OTHER_VALUES  # each is a SELECT, and SQLite unites 500 at most
_MAX_PATH_DEPTH = 80

_EMPTY_CARETS_AT_END = re.compile(r"(\^\**)+$")
_TEMPORAL_FORMATS = {"DA": "YYYYMMDD", "TM": "HHMMSS", "DT": "YYYYMMDDHHMMSS"}

# How some devices write the ends of an open range.
_OPEN_ENDS = {
    ("DA", "00000000"): "00000101",
    ("DA", "99999999"): "99991231",
    ("TM", "24"): "23",
    ("TM", "2400"): "23",
    ("TM", "240000"): "23",
}

Path: TypeAlias = tuple[int, ...]
"""The tags of the enclosing sequences, then of the attribute."""


@dataclass(frozen=True)
class Equal:
    """Single value matching (PS3.4 C.2.2.2.1)."""

    value: Term


@dataclass(frozen=True)
class Between:
    """Range matching (PS3.4 C.2.2.2.5). Both ends are included, and None is an open end."""

    low: Term | None
    high: Term | None


class _Range(Between):
    """A range as the user wrote it, as opposed to one that completes a partial time."""


@dataclass(frozen=True)
class Wildcard:
    """Wild card matching with `*` and `?` (PS3.4 C.2.2.2.4)."""

    pattern: str
    on_words: bool = False
    """The pattern is tested against the words of a name rather than its groups."""


@dataclass(frozen=True)
class Empty:
    """Empty value matching, which finds an attribute with no value (PS3.4 C.2.2.2.7)."""


Test: TypeAlias = Equal | Between | Wildcard | Empty
"""One condition on an attribute's values."""
Option: TypeAlias = tuple[Test, ...]
"""One way for a key to match: tests that all have to pass. With no tests, anything matches."""


@dataclass(frozen=True)
class ValueKey:
    """A key on an attribute's values.

    It matches if, for any one option, each of that option's tests is met by some value.
    """

    tag: int
    options: tuple[Option, ...]


@dataclass(frozen=True)
class UntypedKey:
    """A key on a private or unknown attribute, parsed anew for the VR that each header has."""

    tag: int
    texts: tuple[str, ...]
    fuzzy: bool


@dataclass(frozen=True)
class DateTimeRangeKey:
    """A date range and a time range taken as one stretch of time (PS3.4 C.2.2.2.5)."""

    tag: int
    time_tag: int
    dates: Between
    times: Between


@dataclass(frozen=True)
class SequenceKey:
    """A key on a sequence, which matches if one item meets all the keys (PS3.4 C.2.2.2.6)."""

    tag: int
    keys: "tuple[Key, ...]"


Key: TypeAlias = ValueKey | UntypedKey | DateTimeRangeKey | SequenceKey


def parse_path(name: str) -> Path:
    """Parse an attribute's name, such as `Keyword`, `00100020` or `Sequence.Keyword`."""
    path = []
    for part in name.split(".")[:_MAX_PATH_DEPTH]:
        tag = tags.parse(part)
        if tag is None:
            nearest = tags.nearest_keyword(part)
            hint = f"; did you mean {nearest}?" if nearest else ""
            raise BadRequest(f"{name} is not a DICOM keyword or tag{hint}")
        path.append(tag)
    for tag in path[:-1]:
        if tags.dictionary_vr(tag) not in ("SQ", "UN"):
            raise BadRequest(f"{name} looks inside {tags.describe(tag)}, which is not a sequence")
    return tuple(path)


def texts_by_path(named: Mapping[str, str]) -> dict[Path, list[str]]:
    """Turn one text for each attribute name into the form that `parse` takes."""
    return without_lone_asterisks({parse_path(name): [text] for name, text in named.items()})


def without_lone_asterisks(terms: Mapping[Path, Sequence[str]]) -> dict[Path, list[str]]:
    """Return the terms with an empty value for each lone `*`.

    The two mean the same here, but a peer may refuse `*` for a date, a UID or a number.
    """
    return {
        path: [""] if any(map(_is_universal, texts)) else list(texts)
        for path, texts in terms.items()
    }


def _is_universal(text: str) -> bool:
    return not text.strip("* \0")


def parse(terms: Mapping[Path, Sequence[str]], fuzzy: bool = False) -> tuple[Key, ...]:
    """Return the keys that constrain a search. Several texts for one attribute mean any of them."""
    keys: dict[int, Key] = {}
    texts_by_sequence: dict[int, dict[Path, Sequence[str]]] = {}
    for (tag, *inner_path), texts in terms.items():
        vr = tags.dictionary_vr(tag)
        if inner_path:
            texts_by_sequence.setdefault(tag, {})[tuple(inner_path)] = texts
        elif any(map(_is_universal, texts)):
            continue
        elif vr == "UN":
            keys[tag] = UntypedKey(tag, tuple(texts), fuzzy)
        elif key := parse_value_key(tag, vr.split()[0], texts, fuzzy):
            keys[tag] = key
    for tag, inner_texts in texts_by_sequence.items():
        if inner_keys := parse(inner_texts, fuzzy):
            keys[tag] = SequenceKey(tag, inner_keys)
    _join_date_and_time_ranges(keys)
    return tuple(keys.values())


def parse_value_key(tag: int, vr: str, texts: Iterable[str], fuzzy: bool) -> ValueKey | None:
    """Parse the key for an attribute of that VR. Return None if it would match everything."""
    name = tags.keyword(tag) or f"{tag:08X}"
    if vr == "SQ" or vr in tags.BINARY_VRS:
        raise BadRequest(f"{name} has the VR {vr} and cannot be matched by value")
    values = [value for text in texts for value in _split_values(vr, text)]
    if not values:
        raise BadRequest(f"{name} has a list with no values in it")
    limit = MAX_VALUES if vr == "UI" else _MAX_OTHER_VALUES
    if len(values) > limit or any(len(value) > MAX_LENGTH for value in values):
        raise BadRequest(f"{name} takes up to {limit} values of up to {MAX_LENGTH} characters")
    options: list[Option] = []
    for value in values:
        try:
            options += _parse_options(vr, value, fuzzy)
        except ValueError as error:
            raise BadRequest(f"{name}={value} is not valid: expected {error}") from error
    if not all(options):  # an option without tests matches everything
        return None
    if vr == "PN" and len(options) > _MAX_NAME_OPTIONS:
        raise BadRequest(f"{name} has more than {_MAX_NAME_OPTIONS} spellings; list fewer names")
    return ValueKey(tag, tuple(options))


def _split_values(vr: str, text: str) -> list[str]:
    """Split a list of values at backslashes, and at commas if the VR's values have none."""
    if vr in tags.SINGLE_TEXT_VRS:
        return [text]
    commas_are_text = vr in ("LO", "SH", "PN", "UC", "DS")
    separator = r"\\" if commas_are_text else r"[\\,]"
    values = [part.strip(" \0") for part in re.split(separator, text)]
    return [value for value in values if value]


def _parse_options(vr: str, value: str, fuzzy: bool) -> list[Option]:
    """Return the ways in which one value can match. A `ValueError` says what was expected."""
    if value == '""':
        return [(Empty(),)]
    if _is_universal(value):  # as one value of a list
        return [()]
    if vr in normal_forms.TEMPORAL_VRS:
        if value.replace("*", "").strip() == "-":  # a range that is open at both ends
            return [()]
        return [(_temporal_test(vr, value),)]
    if vr == "PN":
        return _name_options(value, fuzzy)
    term = normal_forms.normalize(vr, value)
    if term is None:
        raise ValueError("a number")
    if vr == "UI" and not re.fullmatch(r"[\w.-]+", value):
        raise ValueError("a UID or a list of UIDs, without wildcards")
    test = _text_test(term) if isinstance(term, str) else Equal(term)
    return [(test,)]


def _text_test(pattern: str) -> Test:
    return Wildcard(pattern) if "*" in pattern or "?" in pattern else Equal(pattern)


def _name_options(value: str, fuzzy: bool) -> list[Option]:
    """Return the ways in which a person's name can match: by its groups, or word by word."""
    groups = [normal_forms.normalize_name(group) for group in value.replace("\0", "").split("=", 2)]
    groups = [group for group in groups if group.strip("*^")]
    if not groups and "*" not in value:
        return [(Empty(),)]
    as_typed = tuple(_text_test(group) for group in groups)
    options: list[Option] = [as_typed]
    # Stored names lose their trailing carets, so `Doe^*` has to find a bare `Doe` another way.
    shortened = tuple(_text_test(_EMPTY_CARETS_AT_END.sub("", group)) for group in groups)
    if shortened != as_typed:
        open_ended = tuple(_text_test(_EMPTY_CARETS_AT_END.sub("^*", group)) for group in groups)
        options += [shortened, open_ended]
    # A stored `Doe, Jane` has a term with carets too, so only a key's commas need other options.
    forms_by_group = [normal_forms.comma_name_forms(group) or [group] for group in groups]
    for which in (0, -1):
        options.append(tuple(_text_test(forms[which]) for forms in forms_by_group))
    if fuzzy:
        words = [word for group in groups for word in normal_forms.name_words(group)]
        if len(words) > MAX_WORDS:
            raise ValueError(f"at most {MAX_WORDS} words")
        if words:
            options.append(tuple(Wildcard(word.rstrip("*") + "*", on_words=True) for word in words))
    return list(dict.fromkeys(options))  # without repeats, in order


def _temporal_test(vr: str, value: str) -> Test:
    """Parse a date, a time or a range of them. A partial time matches all the time it covers."""
    earliest = normal_forms.normalize(vr, value)
    latest = normal_forms.normalize(vr, value, latest=True)
    if earliest is not None and (vr != "DA" or _is_calendar_day(str(earliest))):
        return Equal(earliest) if earliest == latest else Between(earliest, latest)
    # A hyphen may also belong to a date or a UTC offset, so try each one as the divider.
    for divider in re.finditer("-", value):
        ends = (value[: divider.start()], value[divider.end() :])
        start, end = ("" if _is_universal(text) else text.strip() for text in ends)
        low = normal_forms.normalize(vr, _OPEN_ENDS.get((vr, start), start))
        high = normal_forms.normalize(vr, _OPEN_ENDS.get((vr, end), end), latest=True)
        are_ends_valid = (low or not start) and (high or not end)
        if are_ends_valid and (low or high):
            return _Range(low, high)
    raise ValueError(f"{_TEMPORAL_FORMATS[vr]}, or a range FROM-TO with either end optional")


def _is_calendar_day(date: str) -> bool:
    """Tell whether the month of a YYYYMMDD date has that day."""
    year, month, day = int(date[:4]), int(date[4:6]), int(date[6:])
    _, days_in_month = calendar.monthrange(year, month)
    return day <= days_in_month


@lru_cache(maxsize=1024)
def time_tag_of(date_tag: int) -> int | None:
    """Return the tag of the time that goes with a date, such as Study Time for Study Date."""
    time_tag = tags.parse(tags.keyword(date_tag).replace("Date", "Time"))
    return None if time_tag == date_tag else time_tag


def _join_date_and_time_ranges(keys: dict[int, Key]) -> None:
    """Join each date range and its time range, such as the study's, in one `DateTimeRangeKey`."""
    for tag in list(keys):
        time_tag = time_tag_of(tag)
        if not time_tag:
            continue
        dates = _only_range(keys.get(tag))
        times = _only_range(keys.get(time_tag))
        if dates and times:
            keys[tag] = DateTimeRangeKey(tag, time_tag, dates, times)
            del keys[time_tag]


def _only_range(key: Key | None) -> Between | None:
    """Return the range that the user wrote, if the key is nothing but one such range."""
    match key:
        case ValueKey(options=[[_Range() as only_test]]):
            return only_test
    return None
