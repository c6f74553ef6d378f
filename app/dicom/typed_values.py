"""Values as people and spreadsheets write them. A bad one is a `ValueError` with its cause."""

import re
import unicodedata
from collections.abc import Iterable
from datetime import date, datetime
from typing import Literal

from pydicom import config, datadict
from pydicom.valuerep import validate_value

from app.dicom import tags

DateOrder = Literal["dmy", "mdy"]

_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_CLOCK = re.compile(r"(.+?)(?:T|,?\s+)(\d{1,2}:\d\d.*)")
_YEAR_FIRST = re.compile(
    r"(\d{4})\s*[-/.年년]\s*(\d\d?)\s*[-/.月월]\s*(\d\d?)[.日일]?|(\d{4})(\d\d)(\d\d)"
)
_YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)")
_DAY, _MONTH = r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?", r"(?P<month>[a-z]{3})[a-z]*\.?"
_NAMED = [
    re.compile(rf"(?:[a-z]+day,? )?{first}[-/ ]?{second},?[-/ ]?(?P<year>\d{{4}}|(?<!\d)\d\d)")
    for first, second in ((_DAY, _MONTH), (_MONTH, _DAY))
]
_TIME = re.compile(r"(\d\d?)(?:[:.h](\d\d)(?:[:.](\d\d)(?:[.,]\d+)?)?)?\s*(?:([ap])\.?m\.?)?")
_SEXES = {"MALE": "M", "FEMALE": "F", "OTHER": "O", "U": "", "UNKNOWN": ""}
_MANGLED = re.compile(r"\d(?:[.,]\d+)?E\+\d+", re.IGNORECASE)


def validate(tag: int, text: str) -> None:
    """Hold a value, as DICOM writes it, to the standard."""
    vr = tags.dictionary_vr(tag)
    values = [text] if vr in tags.SINGLE_TEXT_VRS else text.split("\\")
    if text and vr not in tags.TEXT_VRS:
        raise ValueError("it can only be emptied")
    if len(values) > 1 and (not tags.keyword(tag) or datadict.dictionary_VM(tag) == "1"):
        raise ValueError("it takes one value, and so no backslash")
    for value in filter(None, values):
        allowed = "\u200c\u200d" + "\r\n" * (
            vr in tags.SINGLE_TEXT_VRS
        )  # Persian needs the joiners
        if not all(each.isprintable() or each in allowed for each in value):
            raise ValueError("it has control characters")
        validate_value(vr, value, config.RAISE)
        if vr == "DA":
            datetime.strptime(value, "%Y%m%d")
        if (vr == "TM" and "-" in value) or (
            tag == tags.tag("PatientSex") and value not in ("M", "F", "O")
        ):
            raise ValueError("it is not one of its possible values")


def tidy(text: str) -> str:
    """Without the invisible characters that come with copied text."""
    plain = "".join(" " if unicodedata.category(c) == "Zs" else c for c in text)
    return unicodedata.normalize("NFC", re.sub("[\ufeff\u200b\u200e\u200f]", "", plain)).strip()


def as_dicom(tag: int, text: str, order: DateOrder | None = None) -> str:
    vr, text = tags.dictionary_vr(tag), tidy(text)
    if not text:
        return ""
    if vr in ("DA", "TM", "DS", "IS"):
        text = unicodedata.normalize("NFKC", text)
    elif vr not in tags.SINGLE_TEXT_VRS:
        text = re.sub(r" *[\t\r\n]+ *", " ", text)
    if vr == "DA":
        text = _date(text, order, is_birth="Birth" in tags.keyword(tag))
    elif vr == "TM":
        text = _time(text)
    elif vr == "CS":
        text = text.upper()
        text = _SEXES.get(text, text) if tag == tags.tag("PatientSex") else text
    elif vr == "DS":
        if re.fullmatch(r"[1-9]\d{0,2},\d{3}", text):
            raise ValueError("its comma may mark decimals or thousands; write a point")
        text = text.replace(",", ".")
    elif _MANGLED.fullmatch(text):
        raise ValueError("a spreadsheet has rounded it; format the column as text")
    validate(tag, text)
    return text


def split_moment(text: str) -> tuple[str, str]:
    """A date, and the time that may follow it."""
    found = _CLOCK.fullmatch(text)
    return (found[1], found[2]) if found else (text, "")


def order_shown_by(column: Iterable[str]) -> DateOrder | None:
    """The order of day and month, if some of the dates allow only one and none the other."""
    found = filter(None, (_YEAR_LAST.fullmatch(split_moment(tidy(each))[0]) for each in column))
    shown: set[DateOrder] = {
        "dmy" if int(each[1]) > 12 else "mdy"
        for each in found
        if each[2] != "." and len(each[4]) == 4 and max(int(each[1]), int(each[3])) > 12
    }
    return shown.pop() if len(shown) == 1 else None


def _date(text: str, order: DateOrder | None, is_birth: bool) -> str:
    text = split_moment(text)[0].lower()
    named = next(filter(None, (each.fullmatch(text) for each in _NAMED)), None)
    if found := _YEAR_FIRST.fullmatch(text):
        year, month, day = filter(None, found.groups())
    elif found := _YEAR_LAST.fullmatch(text):
        day, mark, month, year = found.groups()
        # Wherever dates are written with points, the day comes first.
        order = order or ("dmy" if mark == "." else order_shown_by([text]))
        if order is None and (int(day) != int(month) or len(year) == 2):
            raise ValueError(
                "it is ambiguous; write it as YYYY-MM-DD, or pass dates=dmy or dates=mdy"
            )
        day, month = (month, day) if order == "mdy" else (day, month)
    elif named and named["month"] in _MONTHS:
        year, month, day = named["year"], str(_MONTHS.index(named["month"]) + 1), named["day"]
    else:
        raise ValueError("expected a date such as 2030-01-31")
    if len(year) == 2 and is_birth:
        raise ValueError("its century is ambiguous; write all four digits of the year")
    full_year = int(year) + 2000 * (len(year) == 2)
    if full_year < 1800:
        raise ValueError("expected a date such as 2030-01-31")
    return f"{date(full_year, int(month), int(day)):%Y%m%d}"


def _time(text: str) -> str:
    if found := re.fullmatch(r"(\d{3,6})(\.\d+)?", text):  # a spreadsheet drops a leading zero
        text = ":".join(re.findall("..", found[1].zfill(len(found[1]) + len(found[1]) % 2)))
    found = _TIME.fullmatch(text.lower())
    if not found or text.startswith("0.") or (found[4] and not 1 <= int(found[1]) <= 12):
        raise ValueError("expected a time such as 14:30")
    hour = int(found[1]) % 12 + 12 * (found[4] == "p") if found[4] else int(found[1])
    return f"{hour:02}{found[2] or '00'}{found[3] or '00'}"
