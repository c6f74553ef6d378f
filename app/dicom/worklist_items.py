"""Build a Modality Worklist item (PS3.4 K.6.1) from an order, and take one apart again.

An item has its step's attributes inside Scheduled Procedure Step Sequence. In the flat form, which
people write, they stand among the other attributes.
"""

from collections.abc import Mapping
from datetime import datetime
from typing import Any, TypeAlias

import orjson
from pydicom.uid import generate_uid

from app.dicom import charsets, json_model, tags, user_input
from app.dicom.header import Header
from app.dicom.json_model import Attribute, Attributes, attribute, by_keyword, values_of
from app.dicom.user_input import DateOrder
from app.errors import BadRequest, Unreadable

STEP = "ScheduledProcedureStepSequence"
DATE = "ScheduledProcedureStepStartDate"
TIME = "ScheduledProcedureStepStartTime"
STATION = "ScheduledStationAETitle"
STEP_ID = "ScheduledProcedureStepID"
DESCRIPTION = "ScheduledProcedureStepDescription"

# The return keys of types 1 and 2 in table K.6-1, which an answer has even if they are empty.
RETURN_KEYS = """
    AccessionNumber AdmissionID Allergies ConfidentialityConstraintOnPatientDataDescription
    CurrentPatientLocation MedicalAlerts PatientBirthDate PatientID PatientName PatientSex
    PatientState PatientTransportArrangements PatientWeight PregnancyStatus
    ReferencedPatientSequence ReferencedStudySequence ReferringPhysicianName
    RequestedProcedureDescription RequestedProcedureID RequestedProcedurePriority
    RequestingPhysician SpecialNeeds StudyInstanceUID"""
STEP_RETURN_KEYS = f"""
    Modality PreMedication RequestedContrastAgent ScheduledPerformingPhysicianName
    ScheduledProcedureStepLocation ScheduledStationName {DATE} {TIME} {STATION} {STEP_ID}
    {DESCRIPTION}"""
_IN_STEP = f"""{STEP_RETURN_KEYS} AnatomicalOrientationType CommentsOnTheScheduledProcedureStep
    ScheduledProcedureStepEndDate ScheduledProcedureStepEndTime ScheduledProcedureStepStatus
    ScheduledProtocolCodeSequence"""
STEP_TAGS = frozenset(map(tags.tag, _IN_STEP.split()))
"""The attributes that belong inside the step's sequence."""

MIDNIGHT = "000000"
"""The start of an order that has a day and no time. A worklist item has to have a time."""

_MAX_DEPTH = 8
_FORBIDDEN_GROUPS = (tags.COMMAND_GROUP, tags.FILE_META_GROUP, tags.ITEM_GROUP)

_DateOrders: TypeAlias = Mapping[str, DateOrder | None]


def parse_order(order: Any, dates: _DateOrders | None = None) -> Attributes:
    """Parse an order, written as keywords or as DICOM JSON, into flat attributes.

    `dates` has the order of day and month for each keyword.
    """
    flat = _parse_item(order, dates or {}, depth=0)
    steps = flat.pop(tags.key(STEP), {}).get("Value", [])
    if len(steps) > 1:
        raise BadRequest(f"{STEP} has several items; send an order for each")
    if steps:
        flat |= steps[0]
    # A spreadsheet may have the time in the same cell as the date.
    start = order.get(DATE)
    if isinstance(start, str) and not values_of(flat, tags.key(TIME)):
        _, time = user_input.split_date_and_time(start)
        if time:
            flat |= _parse_item({TIME: time}, dates={}, depth=0)
    return {key: member for key, member in flat.items() if int(key, 16) != tags.CHARACTER_SET}


def build_item(flat: Attributes, now: datetime) -> Attributes:
    """Build a worklist item from flat attributes, with defaults for the required ones it lacks."""
    header = Header(flat)
    missing = [keyword for keyword in ("PatientID", "PatientName") if not header.text(keyword)]
    if missing:
        raise BadRequest(f"An order needs {' and '.join(missing)}")
    not_empty = {key: member for key, member in flat.items() if member.keys() - {"vr"}}
    item: Attributes = {}
    step: Attributes = {}
    for key, member in sorted((_defaults(header, now) | not_empty).items()):
        if int(key, 16) in STEP_TAGS:
            step[key] = member
        else:
            item[key] = member
    return item | by_keyword(**{STEP: step})


def apply_changes(flat: Attributes, changes: Attributes) -> Attributes:
    """Return flat attributes with some of their values changed.

    A description that only repeats a value which changes is left out, so that `build_item` gives it
    a new default.
    """
    old = Header(flat)
    new = Header(changes)
    descriptions = (DESCRIPTION, "RequestedProcedureDescription")
    keywords = ("Modality", *descriptions)
    replaced_texts = {old.text(keyword) for keyword in keywords if keyword in new}
    outdated_texts = replaced_texts - {new.text(keyword) for keyword in keywords}
    stale_keys = {
        tags.key(keyword) for keyword in descriptions if old.text(keyword) in outdated_texts
    }
    return {key: member for key, member in flat.items() if key not in stale_keys} | changes


def flatten(item: Attributes) -> Attributes:
    """Return an item's attributes with the step's among the others."""
    outside_step = {key: member for key, member in item.items() if key != tags.key(STEP)}
    return outside_step | Header(item).item(STEP).attributes


def with_empty_return_keys(item: Attributes) -> Attributes:
    """Return the item with an empty attribute for each required return key that it lacks."""
    step = _empty_attributes(STEP_RETURN_KEYS) | Header(item).item(STEP).attributes
    sorted_step = dict(sorted(step.items()))
    return _empty_attributes(RETURN_KEYS) | item | by_keyword(**{STEP: sorted_step})


def as_keywords(item: Attributes) -> dict[str, Any]:
    """Return attributes as text by keyword. A sequence becomes a list of such objects."""
    header = Header(item)
    values: dict[str, Any] = {}
    for key, member in item.items():
        tag = int(key, 16)
        name = tags.keyword(tag) or key
        if member["vr"] == "SQ":
            values[name] = [as_keywords(nested_item) for nested_item in values_of(item, key)]
        else:
            values[name] = header.text(tag)
    return values


def _defaults(order: Header, now: datetime) -> Attributes:
    """Make up the values that a modality needs and that an order may leave out."""
    study_uid = generate_uid(prefix=None)
    serial = study_uid[-10:]
    modality = order.text("Modality") or "OT"
    description = order.text(DESCRIPTION) or order.text("RequestedProcedureDescription") or modality
    return by_keyword(
        StudyInstanceUID=str(study_uid),
        RequestedProcedureID=f"RP{serial}",
        RequestedProcedureDescription=description,
        Modality=modality,
        ScheduledProcedureStepID=f"SPS{serial}",
        ScheduledProcedureStepDescription=description,
        ScheduledProcedureStepStartDate=f"{now:%Y%m%d}",
        ScheduledProcedureStepStartTime=MIDNIGHT if order.text(DATE) else f"{now:%H%M%S}",
    )


def _empty_attributes(keywords: str) -> Attributes:
    return by_keyword(**dict.fromkeys(keywords.split()))


def _parse_item(values: Any, dates: _DateOrders, depth: int) -> Attributes:
    """Parse an order, or an item of one of its sequences."""
    if not isinstance(values, dict) or depth > _MAX_DEPTH:
        raise BadRequest("An order, and each item in it, is an object of keywords or DICOM JSON")
    item: Attributes = {}
    for name, value in values.items():
        tag = tags.parse(name)
        if tag is None or tag >> 16 in _FORBIDDEN_GROUPS:
            nearest = tags.nearest_keyword(name)
            hint = f"; did you mean {nearest}?" if nearest and tag is None else ""
            raise BadRequest(f"{name[:80]} is not a keyword of an order{hint}")
        if tag != tags.CHARACTER_SET:
            item[f"{tag:08X}"] = _parse_attribute(tag, value, dates, depth)
    return item


def _parse_attribute(tag: int, value: Any, dates: _DateOrders, depth: int) -> Attribute:
    """Parse a value, a list of values, or an attribute in DICOM JSON."""
    name = tags.keyword(tag) or f"{tag:08X}"
    vr = tags.dictionary_vr(tag).split()[0]
    is_dicom_json = isinstance(value, dict) and ("vr" in value or "Value" in value)
    if is_dicom_json:
        if vr == "UN":
            return _round_trip(tag, value)
        value = value.get("Value")
    values = json_model.as_value_list(value)
    if vr == "SQ":
        items = [_parse_item(item, dates, depth + 1) for item in values]
        return attribute(vr, *items)
    if vr not in tags.TEXT_VRS:
        return _round_trip(tag, attribute(vr, *values))
    try:
        text = "\\".join(json_model.format_value(vr, part) for part in values)
        text = user_input.to_dicom(tag, text, dates.get(name))
    except (ValueError, TypeError) as error:
        raise BadRequest(f"{name} = {str(value)[:80]} is not valid: {error}") from error
    return _round_trip(tag, attribute(vr, text))


def _round_trip(tag: int, member: Attribute) -> Attribute:
    """Convert an attribute to an element and back, to check it and give it the archive's form."""
    key = f"{tag:08X}"
    try:
        data_set = json_model.decode({key: member}, max_depth=_MAX_DEPTH)
    except Unreadable as error:
        raise BadRequest(f"{tags.describe(tag)} is malformed") from error
    encoded = json_model.encode(data_set, charsets.default_charset(charsets.UTF_8))
    attributes: Attributes = orjson.loads(encoded)
    return attributes.get(key, attribute("UN"))
