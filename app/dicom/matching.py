"""Apply search keys to attributes in the JSON model. Call `matches`."""

import base64
import fnmatch
import struct
from collections.abc import Iterable
from contextlib import suppress
from functools import lru_cache

from app.dicom import normal_forms, query_keys
from app.dicom.json_model import Attribute, Attributes, attribute, values_of
from app.dicom.normal_forms import Term
from app.dicom.query_keys import Between, Empty, Equal, Key, Test, ValueKey, Wildcard
from app.errors import BadRequest


def matches(attributes: Attributes, wanted: Iterable[Key]) -> bool:
    """Tell whether the attributes match every key."""
    return all(_matches_key(attributes, key) for key in wanted)


def _matches_key(attributes: Attributes, key: Key) -> bool:
    stored = attributes.get(f"{key.tag:08X}")
    match key:
        case query_keys.SequenceKey():
            if stored is None or stored["vr"] != "SQ":
                return False
            items = values_of(attributes, f"{key.tag:08X}")
            return any(matches(item, key.keys) for item in items)
        case query_keys.DateTimeRangeKey():
            times = normal_forms.terms_for(attributes.get(f"{key.time_tag:08X}"))
            dates = normal_forms.terms_for(stored)
            return any(_is_in_date_time_range(date, times[:1], key) for date in dates)
        case query_keys.UntypedKey():
            return _matches_untyped_key(stored, key)
        case ValueKey():
            return _matches_value_key(stored, key)


def _matches_untyped_key(stored: Attribute | None, key: query_keys.UntypedKey) -> bool:
    """Match by the VR of the stored attribute. A key that is invalid for that VR does not match."""
    if stored and stored["vr"] == "UN":
        stored = _unknown_as_text(stored)
    try:
        value_key = _parse_for_vr(key, stored["vr"] if stored else "LO")
    except BadRequest:
        return False
    return value_key is None or _matches_value_key(stored, value_key)


@lru_cache(maxsize=64)
def _parse_for_vr(key: query_keys.UntypedKey, vr: str) -> ValueKey | None:
    return query_keys.parse_value_key(key.tag, vr, key.texts, key.fuzzy)


def _unknown_as_text(unknown: Attribute) -> Attribute:
    """Read a UN attribute as text, which a private element in implicit VR most often is."""
    text = base64.b64decode(unknown.get("InlineBinary", "")).decode(errors="replace")
    return attribute("LO", *text.split("\\"))


def _matches_value_key(stored: Attribute | None, key: ValueKey) -> bool:
    terms = normal_forms.search_terms_for(stored)
    is_single_precision = stored is not None and stored["vr"] == "FL"
    for option in key.options:
        if all(_passes(terms, test, is_single_precision) for test in option):
            return True
    return False


def _passes(terms: list[Term], test: Test, is_single_precision: bool) -> bool:
    """Tell whether an attribute with these terms passes one test."""
    match test:
        case Empty():
            return not terms
        case Equal(value):
            if is_single_precision:  # 0.1 as typed is not the 0.1 that 32 bits hold
                with suppress(OverflowError, struct.error):
                    (value,) = struct.unpack("f", struct.pack("f", value))
            return value in terms
        case Between():
            return any(_is_within(term, test) for term in terms)
        case Wildcard(pattern, on_words):
            texts = [term for term in terms if isinstance(term, str)]
            if on_words:
                texts = [word for text in texts for word in normal_forms.name_words(text)]
            glob = pattern.replace("[", "[[]")  # in DICOM a bracket is an ordinary character
            return any(fnmatch.fnmatchcase(text, glob) for text in texts)


def _is_within(term: Term, bounds: Between) -> bool:
    is_late_enough = bounds.low is None or str(term) >= str(bounds.low)
    return is_late_enough and (bounds.high is None or str(term) <= str(bounds.high))


def _is_in_date_time_range(date: Term, times: list[Term], key: query_keys.DateTimeRangeKey) -> bool:
    """Tell whether a date and time are in range. The time counts on the first and last day."""
    low = key.times.low if date == key.dates.low else None
    high = key.times.high if date == key.dates.high else None
    if (low or high) and not any(_is_within(time, Between(low, high)) for time in times):
        return False
    return _is_within(date, key.dates)
