"""Search keys (PS3.4 C.2.2.2), parsed from text into tests on normal forms. Call `parse`.

`app.dicom.matching` applies keys to attributes and `app.catalog.search.conditions` compiles them to SQL.
"""

import calendar
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

from app.dicom import normal_forms, tags
from app.dicom.normal_forms import Term
from app.errors import BadRequest

MAX_VALUES = 2000
MAX_LENGTH = 256
MAX_WORDS = 16

# How some devices write the ends of an open range.
_OPEN_ENDS = {
    ("DA", "00000000"): "00000101",
    ("DA", "99999999"): "99991231",
    **{("TM", midnight): "23" for midnight in ("24", "2400", "240000")},
}

Path: TypeAlias = tuple[int, ...]
"""The tags of the enclosing sequences, then of the attribute."""


@dataclass(frozen=True)
class Equal:
    value: Term


@dataclass(frozen=True)
class Between:
    low: Term | None
    high: Term | None


@dataclass(frozen=True)
class Wildcard:
    pattern: str
    on_words: bool = False
    """Tested against the words of a name rather than its groups."""


@dataclass(frozen=True)
class Empty:
    """Matches an attribute with no value (PS3.4 C.2.2.2.7)."""


Test: TypeAlias = Equal | Between | Wildcard | Empty
Option: TypeAlias = tuple[Test, ...]


@dataclass(frozen=True)
class ValueKey:
    """Matches if, for any one option, each of its tests is met by some value of the attribute."""

    tag: int
    options: tuple[Option, ...]


@dataclass(frozen=True)
class UntypedKey:
    """A key on a private or unknown attribute, parsed anew for the VR that each header has."""

    tag: int
    texts: tuple[str, ...]
    fuzzy: bool


@dataclass(frozen=True)
class SpanKey:
    """A date range and a time range taken as one stretch of time (PS3.4 C.2.2.2.5)."""

    tag: int
    time_tag: int
    dates: Between
    times: Between


@dataclass(frozen=True)
class SequenceKey:
    """Matches if one item meets all the keys."""

    tag: int
    keys: "tuple[Key, ...]"


Key: TypeAlias = ValueKey | UntypedKey | SpanKey | SequenceKey


def parse_path(name: str) -> Path:
    """The attribute that `Keyword`, `00100020` or `Sequence.Keyword` names."""
    path = []
    for part in name.split(".")[:80]:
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


def terms_of(named: Mapping[str, str]) -> dict[Path, list[str]]:
    return {parse_path(name): [text] for name, text in named.items()}


def parse(terms: Mapping[Path, Sequence[str]], fuzzy: bool = False) -> tuple[Key, ...]:
    """The keys that constrain a search. Several texts for one attribute mean any of them."""
    found: dict[int, Key] = {}
    nested: dict[int, dict[Path, Sequence[str]]] = {}
    for (tag, *inner), texts in terms.items():
        vr = tags.dictionary_vr(tag)
        if inner:
            nested.setdefault(tag, {})[tuple(inner)] = texts
        elif any(not text.strip("* \0") for text in texts):
            continue  # universal matching
        elif vr == "UN":
            found[tag] = UntypedKey(tag, tuple(texts), fuzzy)
        elif key := value_key(tag, vr.split()[0], texts, fuzzy):
            found[tag] = key
    for tag, inside in nested.items():
        if inner_keys := parse(inside, fuzzy):
            found[tag] = SequenceKey(tag, inner_keys)
    return _join_spans(found)


def value_key(tag: int, vr: str, texts: Iterable[str], fuzzy: bool) -> ValueKey | None:
    """The key for an attribute of that VR; None if it would match everything."""
    name = tags.keyword(tag) or f"{tag:08X}"
    if vr == "SQ" or vr in tags.BINARY_VRS:
        raise BadRequest(f"{name} has the VR {vr} and cannot be matched by value")
    values = [value for text in texts for value in _split(vr, text)]
    if not values:
        raise BadRequest(f"{name} has a list with no values in it")
    limit = MAX_VALUES if vr == "UI" else MAX_VALUES // 20
    if len(values) > limit or any(len(value) > MAX_LENGTH for value in values):
        raise BadRequest(f"{name} takes up to {limit} values of up to {MAX_LENGTH} characters")
    options: list[Option] = []
    for value in values:
        try:
            options += _options(vr, value, fuzzy)
        except ValueError as error:
            raise BadRequest(f"{name}={value} is not valid: expected {error}") from error
    return ValueKey(tag, tuple(options)) if all(options) else None


def _split(vr: str, text: str) -> list[str]:
    if vr in tags.SINGLE_TEXT_VRS:
        return [text]
    commas_are_text = vr in ("LO", "SH", "PN", "UC", "DS")
    parts = re.split(r"\\" if commas_are_text else r"[\\,]", text)
    return [value for part in parts if (value := part.strip(" \0"))]


def _options(vr: str, value: str, fuzzy: bool) -> list[Option]:
    if value == '""':
        return [(Empty(),)]
    if vr in normal_forms.TEMPORAL_VRS:
        return [() if value == "-" else (_moment(vr, value),)]
    if vr == "PN":
        return _name_options(value, fuzzy)
    term = normal_forms.term(vr, value)
    if term is None:
        raise ValueError("a number")
    if vr == "UI" and not re.fullmatch(r"[\w.-]+", value):
        raise ValueError("a UID or a list of UIDs, without wildcards")
    return [(_text_test(term) if isinstance(term, str) else Equal(term),)]


def _text_test(pattern: str) -> Test:
    return Wildcard(pattern) if "*" in pattern or "?" in pattern else Equal(pattern)


def _name_options(value: str, fuzzy: bool) -> list[Option]:
    groups = [normal_forms.name(group) for group in value.replace("\0", "").split("=", 2)]
    groups = [group for group in groups if group.strip("*^")]
    if not groups and "*" not in value:
        return [(Empty(),)]
    options: list[Option] = [tuple(_text_test(group) for group in groups)]
    # Stored names lose their trailing carets, so `Doe^*` has to find a bare `Doe` another way.
    shortened = tuple(_text_test(re.sub(r"(\^\**)+$", "", group)) for group in groups)
    if shortened != options[0]:
        options.append(shortened)
        options.append(tuple(_text_test(re.sub(r"(\^\**)+$", "^*", group)) for group in groups))
    if fuzzy and (words := [word for group in groups for word in normal_forms.words(group)]):
        if len(words) > MAX_WORDS:
            raise ValueError(f"at most {MAX_WORDS} words")
        options.append(tuple(Wildcard(word.rstrip("*") + "*", on_words=True) for word in words))
    return list(dict.fromkeys(options))


def _moment(vr: str, value: str) -> Test:
    first, last = normal_forms.term(vr, value), normal_forms.term(vr, value, latest=True)
    if first is not None and (vr != "DA" or _is_a_day(str(first))):
        return Equal(first) if first == last else Between(first, last)
    # A hyphen may also belong to a date or a UTC offset, so try each one as the divider.
    for divider in re.finditer("-", value):
        start, end = value[: divider.start()].strip(), value[divider.end() :].strip()
        start, end = (_OPEN_ENDS.get((vr, each), each) for each in (start, end))
        low, high = normal_forms.term(vr, start), normal_forms.term(vr, end, latest=True)
        if (low or not start) and (high or not end) and (low or high):
            return _Range(low, high)
    form = {"DA": "YYYYMMDD", "TM": "HHMMSS", "DT": "YYYYMMDDHHMMSS"}[vr]
    raise ValueError(f"{form}, or a range FROM-TO with either end optional")


def _is_a_day(date: str) -> bool:
    return int(date[6:]) <= calendar.monthrange(int(date[:4]), int(date[4:6]))[1]


class _Range(Between):
    """A range as the user wrote it, as opposed to one that completes a partial time."""


def _join_spans(found: dict[int, Key]) -> tuple[Key, ...]:
    def range_of(tag: int | None) -> Between | None:
        match found.get(tag or 0):
            case ValueKey(options=((_Range() as only,),)):
                return only
        return None

    for tag in list(found):
        time_tag = tags.parse(tags.keyword(tag).replace("Date", "Time"))
        dates, times = range_of(tag), range_of(time_tag)
        if dates and times and time_tag and time_tag != tag:
            found[tag] = SpanKey(tag, time_tag, dates, times)
            del found[time_tag]
    return tuple(found.values())
