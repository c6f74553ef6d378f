"""Apply search keys to attributes in the JSON model."""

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
    return all(_meets(attributes, key) for key in wanted)


def _meets(attributes: Attributes, key: Key) -> bool:
    found = attributes.get(f"{key.tag:08X}")
    match key:
        case query_keys.SequenceKey():
            is_sequence = found is not None and found["vr"] == "SQ"
            items = values_of(attributes, f"{key.tag:08X}") if is_sequence else []
            return any(matches(item, key.keys) for item in items)
        case query_keys.SpanKey():
            times = normal_forms.terms(attributes.get(f"{key.time_tag:08X}"))
            return any(_in_span(date, times[:1], key) for date in normal_forms.terms(found))
        case query_keys.UntypedKey():
            found = _as_text(found) if found and found["vr"] == "UN" else found
            try:
                typed = _typed(key, found["vr"] if found else "LO")
            except BadRequest:
                return False
            return typed is None or _has_value(found, typed)
        case ValueKey():
            return _has_value(found, key)


@lru_cache(maxsize=64)
def _typed(key: query_keys.UntypedKey, vr: str) -> ValueKey | None:
    return query_keys.value_key(key.tag, vr, key.texts, key.fuzzy)


def _as_text(unknown: Attribute) -> Attribute:
    """A private element that came in implicit VR is most often text."""
    written = base64.b64decode(unknown.get("InlineBinary", "")).decode(errors="replace")
    return attribute("LO", *written.split("\\"))


def _has_value(found: Attribute | None, key: ValueKey) -> bool:
    terms = normal_forms.terms(found)
    is_single = found is not None and found["vr"] == "FL"
    return any(all(_passes(terms, test, is_single) for test in option) for option in key.options)


def _passes(terms: list[Term], test: Test, is_single_precision: bool) -> bool:
    match test:
        case Empty():
            return not terms
        case Equal(value):
            if is_single_precision:  # 0.1 as typed is not the 0.1 that 32 bits hold
                with suppress(OverflowError, struct.error):
                    (value,) = struct.unpack("f", struct.pack("f", value))
            return value in terms
        case Between():
            return any(_within(term, test) for term in terms)
        case Wildcard(pattern, on_words):
            texts = [term for term in terms if isinstance(term, str)]
            if on_words:
                texts = [word for text in texts for word in normal_forms.words(text)]
            return any(fnmatch.fnmatchcase(text, pattern.replace("[", "[[]")) for text in texts)


def _within(term: Term, bounds: Between) -> bool:
    is_late_enough = bounds.low is None or str(term) >= str(bounds.low)
    return is_late_enough and (bounds.high is None or str(term) <= str(bounds.high))


def _in_span(date: Term, times: list[Term], key: query_keys.SpanKey) -> bool:
    """The time counts only on the first and the last day."""
    low = key.times.low if date == key.dates.low else None
    high = key.times.high if date == key.dates.high else None
    time_fits = not (low or high) or any(_within(time, Between(low, high)) for time in times)
    return _within(date, key.dates) and time_fits
