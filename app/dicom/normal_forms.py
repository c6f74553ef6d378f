"""The normal forms in which stored values and search keys are compared."""

import re
import unicodedata
from typing import Any

from app.dicom import tags
from app.dicom.json_model import Attribute, decimal

NUMERIC_VRS = frozenset({"DS", "IS", *tags.NUMBER_FORMATS})
TEMPORAL_VRS = frozenset({"DA", "TM", "DT"})

Term = str | int | float

_DATE = re.compile(r"(\d{4})[./-]?(0[1-9]|1[0-2])[./-]?(0[1-9]|[12]\d|3[01])", re.ASCII)
_TIME = re.compile(r"([01]\d|2[0-3])(:?[0-5]\d(:?([0-5]\d|60)(\.\d*)?)?)?", re.ASCII)
_DATE_TIME = re.compile(
    r"(\d{4}((0[1-9]|1[0-2])(\d\d){0,4})?(\.\d{1,6})?)([+-](0\d|1[0-4])[0-5]\d)?", re.ASCII
)
_EARLIEST, _LATEST = "00000101000000.000000", "99991231235959.999999"

# Letters that are accented to a reader's eye but that Unicode does not take apart.
_PLAIN_LETTERS = str.maketrans(
    {"ø": "o", "ł": "l", "đ": "d", "ð": "d", "ħ": "h", "æ": "ae", "œ": "oe", "þ": "th"}
)


def terms(attribute: Attribute | None) -> list[Term]:
    """What an attribute can be matched by: each sound value, and each group of each name."""
    if attribute is None:
        return []
    vr, values = attribute["vr"], [v for v in attribute.get("Value", ()) if v is not None]
    if vr == "PN":
        values = [group for name in values for group in name.values()]
    return [found for value in values if (found := term(vr, value)) not in (None, "")]


def term(vr: str, value: Any, latest: bool = False) -> Term | None:
    """One value's normal form, or None if it is not a value of that VR.

    A partial time is completed to its first moment, or with `latest` to its last.
    """
    if vr in NUMERIC_VRS:
        return value if isinstance(value, int | float) else decimal(value)
    if not isinstance(value, str):
        return None
    value = value.replace("\0", "").strip(" ")
    padding = _LATEST if latest else _EARLIEST
    if vr == "DA":
        date = _DATE.fullmatch(value)
        return "".join(date.groups()) if date else None
    if vr == "TM":
        digits = value.replace(":", "")[:13]
        return digits + padding[8 + len(digits) :] if _TIME.fullmatch(value) else None
    if vr == "DT":
        moment = _DATE_TIME.fullmatch(value)
        return moment[1] + padding[len(moment[1]) :] if moment else None
    if vr == "PN":
        return name(value)
    return value.upper() if vr in ("CS", "AT") else unicodedata.normalize("NFC", value)


def name(group: str) -> str:
    """A name group without case, width or empty trailing components."""
    folded = unicodedata.normalize("NFKC", group).casefold()
    folded = folded.replace("i\u0307", "i").replace("ı", "i")  # Turkish pairs its i's differently
    return "^".join(part.strip() for part in folded.split("^")).rstrip("^")


def words(normal_name: str) -> list[str]:
    """The words of a name, with accents folded, for fuzzy matching."""
    letters = (
        c for c in unicodedata.normalize("NFD", normal_name) if not "\u0300" <= c <= "\u036f"
    )
    plain = unicodedata.normalize("NFC", "".join(letters)).translate(_PLAIN_LETTERS)
    return re.findall(r"[^\s^=,.-]+", re.sub("['’]", "", plain))


def tidied(attribute: Attribute) -> Attribute:
    """The attribute with old-style dates and times, and lower-case codes, in today's form."""
    vr = attribute["vr"]
    if vr not in ("DA", "TM", "CS") or "Value" not in attribute:
        return attribute

    def tidy(value: str) -> Term:
        found = term(vr, value)
        return value if not found else value.replace(":", "") if vr == "TM" else found

    return {"vr": vr, "Value": [value and tidy(value) for value in attribute["Value"]]}
