"""Convert values as people and spreadsheets write them into valid DICOM values. Call `to_dicom`.

A bad value raises a `ValueError` whose message gives the cause.
"""

import re
import unicodedata
from collections.abc import Iterable
from datetime import date, datetime
from typing import Literal, NamedTuple

from pydicom import config, datadict
from pydicom.valuerep import validate_value

from app.dicom import tags

DateOrder = Literal["dmy", "mdy"]
"""Whether the day or the month comes first in a date such as 01/02/2030."""

_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_EARLIEST_YEAR = 1800

# 2030-01-31T14:30, or 31 Jan 2030, 14:30
_DATE_AND_TIME = re.compile(r"(?P<date>.+?)(?:T|,?\s+)(?P<time>\d{1,2}:\d\d.*)")
# 2030-01-31, 2030年1月31日 or 20300131
_YEAR_FIRST = re.compile(
    r"(\d{4})\s*[-/.年년]\s*(\d\d?)\s*[-/.月월]\s*(\d\d?)[.日일]?|(\d{4})(\d\d)(\d\d)"
)
# 31.1.2030 or 01/31/30
_YEAR_LAST = re.compile(
    r"(?P<first>\d\d?)(?P<separator>[-/.]) ?(?P<second>\d\d?)(?P=separator) ?(?P<year>\d{4}|\d\d)"
)
# 31-jan-30, or thursday, january 31st, 2030
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?"
_MONTH = r"(?P<month>[a-z]{3})[a-z]*\.?"
_WITH_MONTH_NAME = [
    re.compile(rf"(?:[a-z]+day,? )?{first}[-/ ]?{second},?[-/ ]?(?P<year>\d{{4}}|(?<!\d)\d\d)")
    for first, second in ((_DAY, _MONTH), (_MONTH, _DAY))
]
# 14:30:05, 14h30 or 2.30 p.m.
_TIME = re.compile(
    r"(?P<hour>\d\d?)(?:[:.h](?P<minute>\d\d)(?:[:.](?P<second>\d\d)(?:[.,]\d+)?)?)?"
    r"\s*(?:(?P<half_of_day>[ap])\.?m\.?)?"
)
# 1.23457E+11, which a spreadsheet makes of a long ID
_SCIENTIFIC_NOTATION = re.compile(r"\d(?:[.,]\d+)?E\+\d+", re.IGNORECASE)

_PATIENT_SEX = tags.tag("PatientSex")
_SEXES = {"MALE": "M", "FEMALE": "F", "OTHER": "O", "U": "", "UNKNOWN": ""}
_JOINERS = "\u200c\u200d"  # not printable, but Persian needs them
_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f]")


class _DateParts(NamedTuple):
    year: str
    month: str
    day: str


def validate(tag: int, text: str) -> None:
    """Refuse a value, written as DICOM writes it, that the standard does not allow for the tag."""
    vr = tags.dictionary_vr(tag)
    values = [text] if vr in tags.SINGLE_TEXT_VRS else text.split("\\")
    if text and vr not in tags.TEXT_VRS:
        raise ValueError("it can only be emptied")
    if len(values) > 1 and (not tags.keyword(tag) or datadict.dictionary_VM(tag) == "1"):
        raise ValueError("it takes one value, and so no backslash")
    allowed_controls = _JOINERS
    if vr in tags.SINGLE_TEXT_VRS:
        allowed_controls += "\r\n"
    for value in filter(None, values):
        if not all(char.isprintable() or char in allowed_controls for char in value):
            raise ValueError("it has control characters")
        validate_value(vr, value, config.RAISE)
        if vr == "DA":
            datetime.strptime(value, "%Y%m%d")  # refuses a range, or a day that does not exist
        is_time_range = vr == "TM" and "-" in value
        is_invalid_sex = tag == _PATIENT_SEX and value not in ("M", "F", "O")
        if is_time_range or is_invalid_sex:
            raise ValueError("it is not one of its possible values")


def tidy(text: str) -> str:
    """Remove the invisible characters and unusual spaces that come with copied text."""
    plain_spaces = "".join(" " if unicodedata.category(char) == "Zs" else char for char in text)
    return unicodedata.normalize("NFC", _INVISIBLE.sub("", plain_spaces)).strip()


def to_dicom(tag: int, text: str, order: DateOrder | None = None) -> str:
    """Convert what someone typed into a valid value for the tag."""
    vr = tags.dictionary_vr(tag)
    text = tidy(text)
    if not text:
        return ""
    if vr in ("DA", "TM", "DS", "IS"):
        text = unicodedata.normalize("NFKC", text)  # full-width digits become ASCII
    elif vr not in tags.SINGLE_TEXT_VRS:
        text = re.sub(r" *[\t\r\n]+ *", " ", text)
    if vr == "DA":
        text = _parse_date(text, order, is_birth_date="Birth" in tags.keyword(tag))
    elif vr == "TM":
        text = _parse_time(text)
    elif vr == "CS":
        text = text.upper()
        if tag == _PATIENT_SEX:
            text = _SEXES.get(text, text)
    elif vr == "DS":
        if re.fullmatch(r"[1-9]\d{0,2},\d{3}", text):
            raise ValueError("its comma may mark decimals or thousands; write a point")
        text = text.replace(",", ".")
    elif _SCIENTIFIC_NOTATION.fullmatch(text):
        raise ValueError("a spreadsheet has rounded it; format the column as text")
    validate(tag, text)
    return text


def split_date_and_time(text: str) -> tuple[str, str]:
    """Split text into a date and the time that follows it, which is empty if there is none."""
    match = _DATE_AND_TIME.fullmatch(text)
    return (match["date"], match["time"]) if match else (text, "")


def infer_date_order(column: Iterable[str]) -> DateOrder | None:
    """Infer the order of day and month, if some dates allow only one order and none the other."""
    orders: set[DateOrder] = set()
    for cell in column:
        date_text, _ = split_date_and_time(tidy(cell))
        match = _YEAR_LAST.fullmatch(date_text)
        if not match or match["separator"] == "." or len(match["year"]) != 4:
            continue
        if int(match["first"]) > 12:
            orders.add("dmy")
        elif int(match["second"]) > 12:
            orders.add("mdy")
    return orders.pop() if len(orders) == 1 else None


def _parse_date(text: str, order: DateOrder | None, is_birth_date: bool) -> str:
    """Return a date as YYYYMMDD. A time that follows the date is ignored."""
    date_text, _ = split_date_and_time(text)
    parts = _split_date(date_text.lower(), order)
    year = int(parts.year)
    if len(parts.year) == 2:
        if is_birth_date:
            raise ValueError("its century is ambiguous; write all four digits of the year")
        year += 2000
    if year < _EARLIEST_YEAR:
        raise ValueError("expected a date such as 2030-01-31")
    return f"{date(year, int(parts.month), int(parts.day)):%Y%m%d}"


def _split_date(text: str, order: DateOrder | None) -> _DateParts:
    if match := _YEAR_FIRST.fullmatch(text):
        year, month, day = [group for group in match.groups() if group]
        return _DateParts(year, month, day)
    if match := _YEAR_LAST.fullmatch(text):
        first, separator, second, year = match.groups()
        if not order:
            # Wherever dates are written with points, the day comes first.
            order = "dmy" if separator == "." else infer_date_order([text])
        if order is None and (int(first) != int(second) or len(year) == 2):
            raise ValueError(
                "it is ambiguous; write it as YYYY-MM-DD, or pass dates=dmy or dates=mdy"
            )
        if order == "mdy":
            return _DateParts(year, month=first, day=second)
        return _DateParts(year, month=second, day=first)
    for pattern in _WITH_MONTH_NAME:
        match = pattern.fullmatch(text)
        if match and match["month"] in _MONTHS:
            month_number = _MONTHS.index(match["month"]) + 1
            return _DateParts(match["year"], str(month_number), match["day"])
    raise ValueError("expected a date such as 2030-01-31")


def _parse_time(text: str) -> str:
    """Return a time as HHMMSS."""
    if without_colons := re.fullmatch(r"(\d{3,6})(\.\d+)?", text):
        digits = without_colons[1]
        if len(digits) % 2:  # a spreadsheet drops a leading zero
            digits = "0" + digits
        text = ":".join(re.findall("..", digits))
    match = _TIME.fullmatch(text.lower())
    is_fraction_of_day = text.startswith("0.")  # how a spreadsheet holds a time
    if not match or is_fraction_of_day:
        raise ValueError("expected a time such as 14:30")
    hour = int(match["hour"])
    if match["half_of_day"]:
        if not 1 <= hour <= 12:
            raise ValueError("expected a time such as 14:30")
        hour %= 12
        if match["half_of_day"] == "p":
            hour += 12
    return f"{hour:02}{match['minute'] or '00'}{match['second'] or '00'}"
