"""The normal forms in which stored values and search keys are compared."""

import re
import unicodedata
from typing import Any

from app.dicom import tags
from app.dicom.json_model import Attribute, parse_decimal

NUMERIC_VRS = frozenset({"DS", "IS", *tags.NUMBER_FORMATS})
TEMPORAL_VRS = frozenset({"DA", "TM", "DT"})

Term = str | int | float
"""One value in its normal form."""

_DATE = re.compile(r"(\d{4})[./-]?(0[1-9]|1[0-2])[./-]?(0[1-9]|[12]\d|3[01])", re.ASCII)
_TIME = re.compile(r"([01]\d|2[0-3])(:?[0-5]\d(:?([0-5]\d|60)(\.\d*)?)?)?", re.ASCII)
_DATE_TIME = re.compile(
    r"(\d{4}((0[1-9]|1[0-2])(\d\d){0,4})?(\.\d{1,6})?)([+-](0\d|1[0-4])[0-5]\d)?", re.ASCII
)
# A partial date or time is completed from one of these.
_EARLIEST = "00000101000000.000000"
_LATEST = "99991231235959.999999"
_DATE_LENGTH = len("YYYYMMDD")
_TIME_LENGTH = len("HHMMSS.FFFFFF")

# Letters that are accented to a reader's eye but that Unicode does not take apart.
_PLAIN_LETTERS = str.maketrans(
    {"ø": "o", "ł": "l", "đ": "d", "ð": "d", "ħ": "h", "æ": "ae", "œ": "oe", "þ": "th"}
)


def terms_for(attribute: Attribute | None) -> list[Term]:
    """Return what an attribute can be matched by: each valid value, and each group of each name."""
    if attribute is None:
        return []
    vr = attribute["vr"]
    values = [value for value in attribute.get("Value", ()) if value is not None]
    if vr == "PN":
        values = [group for person_name in values for group in person_name.values()]
    normalized = []
    for value in values:
        normal_form = normalize(vr, value)
        if normal_form is not None and normal_form != "":
            normalized.append(normal_form)
    return normalized


def normalize(vr: str, value: Any, latest: bool = False) -> Term | None:
    """Return one value's normal form, or None if it is not a value of that VR.

    A partial time is completed to its first moment, or with `latest` to its last.
    """
    if vr in NUMERIC_VRS:
        return value if isinstance(value, int | float) else parse_decimal(value)
    if not isinstance(value, str):
        return None
    text = value.replace("\0", "").strip(" ")
    padding = _LATEST if latest else _EARLIEST
    if vr == "DA":
        date = _DATE.fullmatch(text)
        return "".join(date.groups()) if date else None
    if vr == "TM":
        if not _TIME.fullmatch(text):
            return None
        digits = text.replace(":", "")[:_TIME_LENGTH]
        return digits + padding[_DATE_LENGTH + len(digits) :]
    if vr == "DT":
        date_time = _DATE_TIME.fullmatch(text)
        if not date_time:
            return None
        without_offset = date_time[1]
        return without_offset + padding[len(without_offset) :]
    if vr == "PN":
        return normalize_name(text)
    if vr in ("CS", "AT"):
        return text.upper()
    return unicodedata.normalize("NFC", text)


def normalize_name(group: str) -> str:
    """Return a name group without differences of case or width, or empty trailing components."""
    folded = unicodedata.normalize("NFKC", group).casefold()
    folded = folded.replace("i\u0307", "i").replace("ı", "i")  # Turkish pairs its i's differently
    return "^".join(part.strip() for part in folded.split("^")).rstrip("^")


def comma_name_forms(normal_name: str) -> list[str]:
    """Return how DICOM would write a name group that was typed as `family, given`.

    In `doe, jane ann`, the last word may be a middle name or a part of the given name. A group that
    has carets is in DICOM's form already, and has no other.
    """
    if "," not in normal_name or "^" in normal_name:
        return []
    family, given, *others = (" ".join(part.split()) for part in normal_name.split(","))
    forms = [
        "^".join([family, given_names, *others]).rstrip("^")
        for given_names in (given, given.replace(" ", "^", 1))
    ]
    return [form for form in dict.fromkeys(forms) if form]


def search_terms_for(attribute: Attribute | None) -> list[Term]:
    """Return what a search finds an attribute by: its terms, and a comma name's other forms."""
    terms = terms_for(attribute)
    if attribute is None or attribute["vr"] != "PN":
        return terms
    return [*terms, *(form for term in terms for form in comma_name_forms(str(term)))]


def name_words(normal_name: str) -> list[str]:
    """Split a name into words, without accents or apostrophes, for fuzzy matching."""
    decomposed = unicodedata.normalize("NFD", normal_name)
    # U+0300 to U+036F are the combining accents.
    unaccented = "".join(char for char in decomposed if not "\u0300" <= char <= "\u036f")
    plain = unicodedata.normalize("NFC", unaccented).translate(_PLAIN_LETTERS)
    return re.findall(r"[^\s^=,.-]+", re.sub("['’]", "", plain))


def modernize(attribute: Attribute) -> Attribute:
    """Convert an attribute's old-style dates and times, and lower-case codes, to today's form."""
    vr = attribute["vr"]
    if vr not in ("DA", "TM", "CS") or "Value" not in attribute:
        return attribute
    return {"vr": vr, "Value": [_modernize_value(vr, value) for value in attribute["Value"]]}


def _modernize_value(vr: str, value: str | None) -> Term | None:
    """Return one value in today's form. An empty or invalid value is left as it is."""
    if not value:
        return value
    normal_form = normalize(vr, value)
    if not normal_form:
        return value
    if vr == "TM":
        return value.replace(":", "")  # the normal form would add precision
    return normal_form
