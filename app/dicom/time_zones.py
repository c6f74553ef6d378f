"""Adjust dates and times to the time zone of a query (PS3.4 C.2.2.2.1.3).

A zone is an offset from UTC in minutes. A record is converted to the query's zone with
`convert_levels`, and is then matched like any other. One that states no zone is left as it is.
"""

import re
from collections.abc import Mapping, Sequence
from datetime import date, datetime, timedelta
from typing import Any

from app.dicom import normal_forms, query_keys, tags
from app.dicom.attributes import TIMEZONE
from app.dicom.header import Header
from app.dicom.json_model import Attributes, attribute, values_of
from app.dicom.query_keys import Between, DateTimeRangeKey, Equal, Key, Path, ValueKey
from app.errors import BadRequest

_TIMEZONE_TAG = int(TIMEZONE, 16)
_MINUTES_PER_DAY = 24 * 60
_MAX_DAYS_APART = 2  # zones run from -1200 to +1400

# The sign is optional, as a URL's + arrives as a space.
_OFFSET = re.compile(r"([+-]?)(0\d|1[0-4]):?([0-5]\d)", re.ASCII)
# A DT that has a time of day: the day and the hour, the minute, the seconds, and the offset.
_DATE_TIME = re.compile(
    r"(?<![\d.])(\d{10})(\d\d)?(\d\d(?:\.\d+)?)?([+-](?:0\d|1[0-4])[0-5]\d)?(?![\d.])", re.ASCII
)
# A birth date identifies the patient, so it is the same in every zone.
_NEVER_ADJUSTED = frozenset(map(tags.tag, ("PatientBirthDate", "PatientBirthTime")))


def zone_of_query(terms: Mapping[Path, Sequence[str]]) -> int | None:
    """Return the zone that a query's Timezone Offset From UTC gives, or None if it gives none."""
    text = "\\".join(terms.get((_TIMEZONE_TAG,), ())).strip("* \0")
    zone = _parse_offset(text)
    if text and zone is None:
        raise BadRequest(f"TimezoneOffsetFromUTC={text[:16]} is not +HHMM or -HHMM")
    return zone


def convert_terms(
    terms: Mapping[Path, Sequence[str]], zone: int | None
) -> Mapping[Path, Sequence[str]]:
    """Return a query's terms with each DT that has an offset of its own converted to `zone`."""
    if zone is None:
        return terms
    return {
        path: (
            [_convert_date_times(text, zone, zone, suffix="") for text in texts]
            if tags.dictionary_vr(path[-1]) == "DT"
            else texts
        )
        for path, texts in terms.items()
    }


def convert_levels(levels: Sequence[Attributes], zone: int) -> list[Attributes]:
    """Return the attributes of a study, its series and so on, with their times in `zone`.

    Each level's times are in the zone that it states, or else in that of the level above.
    """
    converted = []
    own_zone = None
    for attributes in levels:
        stated_zone = _parse_offset(Header(attributes).text(_TIMEZONE_TAG))
        own_zone = own_zone if stated_zone is None else stated_zone
        in_zone = _convert(attributes, zone if own_zone is None else own_zone, zone)
        if own_zone is not None and TIMEZONE in attributes:
            in_zone[TIMEZONE] = attribute("SH", _format_offset(zone))
        converted.append(in_zone)
    return converted


def has_times(attributes: Attributes) -> bool:
    """Tell whether any attribute, at any depth, has a date or a time that a zone qualifies."""
    for key, member in attributes.items():
        vr, values = member["vr"], member.get("Value", ())
        if vr == "SQ" and any(map(has_times, values)):
            return True
        if vr in normal_forms.TEMPORAL_VRS and values and int(key, 16) not in _NEVER_ADJUSTED:
            return True
    return False


def is_affected(key: Key) -> bool:
    """Tell whether a key is on a date or a time whose value depends on the zone."""
    is_temporal = tags.dictionary_vr(key.tag) in normal_forms.TEMPORAL_VRS
    return is_temporal and key.tag not in _NEVER_ADJUSTED


def days_around(key: Key) -> ValueKey | None:
    """Return a key on the stored date that each match meets, whatever its zone.

    There is none for a key that gives no dates.
    """
    days = _range_around(key)
    return ValueKey(key.tag, ((days,),)) if days else None


def terms_around(key: Key) -> dict[Path, Sequence[str]]:
    """Return terms for a key's date and time that each match meets, whatever its zone."""
    days = _range_around(key)
    terms: dict[Path, Sequence[str]] = {
        (key.tag,): [f"{days.low or ''}-{days.high or ''}" if days else ""]
    }
    if time_tag := query_keys.time_tag_of(key.tag):
        terms[(time_tag,)] = [""]
    return terms


def _range_around(key: Key) -> Between | None:
    """Return one range that has all of a key's dates, and the days before and after them."""
    ranges = [key.dates] if isinstance(key, DateTimeRangeKey) else []
    if isinstance(key, ValueKey) and tags.dictionary_vr(key.tag) == "DA":
        for (test,) in key.options:
            if not isinstance(test, Equal | Between):
                return None
            ranges.append(Between(test.value, test.value) if isinstance(test, Equal) else test)
    lows = [_add_days(str(days.low), -_MAX_DAYS_APART) for days in ranges]
    highs = [_add_days(str(days.high), _MAX_DAYS_APART) for days in ranges]
    low = min(filter(None, lows)) if ranges and all(lows) else None
    high = max(filter(None, highs)) if ranges and all(highs) else None
    return Between(low, high) if low or high else None


def _convert(attributes: Attributes, own_zone: int, zone: int) -> Attributes:
    """Return a copy of attributes with their times moved from one zone to another.

    A date moves with its time. A date that has no time stays, as it is no moment.
    """
    converted = dict(attributes)
    days_by_time_tag: dict[int | None, list[int]] = {}
    for key, member in attributes.items():
        vr, values = member["vr"], member.get("Value")
        if not values:
            continue
        if vr == "SQ":
            converted[key] = attribute(vr, *(_convert(item, own_zone, zone) for item in values))
        elif vr == "DT":
            suffix = _format_offset(zone)
            moved = [text and _convert_date_times(text, own_zone, zone, suffix) for text in values]
            converted[key] = {"vr": vr, "Value": moved}
        elif vr == "TM" and own_zone != zone and int(key, 16) not in _NEVER_ADJUSTED:
            days_and_times = [_add_minutes(text, zone - own_zone) for text in values]
            days_by_time_tag[int(key, 16)] = [days for days, _ in days_and_times]
            converted[key] = {"vr": vr, "Value": [time for _, time in days_and_times]}
    for key, member in attributes.items():
        if member["vr"] == "DA" and member.get("Value"):
            dates = list(values_of(attributes, key))
            days_for_each = days_by_time_tag.get(query_keys.time_tag_of(int(key, 16)), ())
            for index, days in enumerate(days_for_each[: len(dates)]):
                dates[index] = _add_days(dates[index], days) or dates[index]
            converted[key] = {"vr": "DA", "Value": dates}
    return converted


def _add_minutes(time: Any, minutes: int) -> tuple[int, Any]:
    """Add to a TM value. Return the days that it moves by, and the value, unchanged if invalid."""
    if not normal_forms.normalize("TM", time):
        return 0, time
    digits = time.replace(":", "").strip(" \0")
    minute_of_day = int(digits[:2]) * 60 + int(digits[2:4] or 0)
    days, minute_of_day = divmod(minute_of_day + minutes, _MINUTES_PER_DAY)
    return days, f"{minute_of_day // 60:02}{minute_of_day % 60:02}{digits[4:]}"


def _add_days(text: str | None, days: int) -> str | None:
    """Add to a DA value. Return None if it, or the result, is no day of the calendar."""
    try:
        day = date.fromisoformat(str(normal_forms.normalize("DA", text))) + timedelta(days)
    except (ValueError, OverflowError):
        return None
    return day.isoformat().replace("-", "")


def _convert_date_times(text: str, own_zone: int, zone: int, suffix: str) -> str:
    """Move a DT value, or both ends of a range, to `zone`.

    A value with an offset is moved from that, and gets `suffix` in its place.
    """

    def convert(value: re.Match[str]) -> str:
        day_and_hour, minute, seconds, offset = value.groups(default="")
        stated_zone = _parse_offset(offset)
        minutes = zone - (own_zone if stated_zone is None else stated_zone)
        if minutes:
            try:
                moment = datetime.strptime(day_and_hour + (minute or "00"), "%Y%m%d%H%M")
                moment += timedelta(minutes=minutes)
            except (ValueError, OverflowError):
                return value[0]
            day_and_hour = f"{moment.year:04}{moment:%m%d%H}"
            minute = f"{moment:%M}" if minute or moment.minute else ""
        return day_and_hour + minute + seconds + (offset and suffix)

    return _DATE_TIME.sub(convert, text)


def _parse_offset(text: str) -> int | None:
    offset = _OFFSET.fullmatch(text.strip(" \0"))
    if offset is None:
        return None
    sign, hours, minutes = offset.groups()
    return (int(hours) * 60 + int(minutes)) * (-1 if sign == "-" else 1)


def _format_offset(zone: int) -> str:
    hours, minutes = divmod(abs(zone), 60)
    return f"{'-' if zone < 0 else '+'}{hours:02}{minutes:02}"
