"""A worklist item (PS3.4 K.6.1), from and to a flat object of keywords."""

from collections.abc import Mapping
from datetime import datetime
from typing import Any

import orjson
from pydicom.uid import generate_uid

from app.dicom import charsets, json_model, tags, typed_values
from app.dicom.header import Header
from app.dicom.json_model import Attributes, attribute, by_keyword, values_of
from app.dicom.typed_values import DateOrder
from app.errors import BadRequest, Unreadable

STEP = "ScheduledProcedureStepSequence"
DATE, TIME = "ScheduledProcedureStepStartDate", "ScheduledProcedureStepStartTime"
STATION, STEP_ID = "ScheduledStationAETitle", "ScheduledProcedureStepID"
DESCRIPTION = "ScheduledProcedureStepDescription"

# The return keys of types 1 and 2 in table K.6-1, which an answer has even if they are empty.
RETURNED = """
    AccessionNumber AdmissionID Allergies ConfidentialityConstraintOnPatientDataDescription
    CurrentPatientLocation MedicalAlerts PatientBirthDate PatientID PatientName PatientSex
    PatientState PatientTransportArrangements PatientWeight PregnancyStatus
    ReferencedPatientSequence ReferencedStudySequence ReferringPhysicianName
    RequestedProcedureDescription RequestedProcedureID RequestedProcedurePriority
    RequestingPhysician SpecialNeeds StudyInstanceUID"""
RETURNED_IN_STEP = f"""
    Modality PreMedication RequestedContrastAgent ScheduledPerformingPhysicianName
    ScheduledProcedureStepLocation ScheduledStationName {DATE} {TIME} {STATION} {STEP_ID}
    {DESCRIPTION}"""
_IN_STEP = f"""{RETURNED_IN_STEP} AnatomicalOrientationType CommentsOnTheScheduledProcedureStep
    ScheduledProcedureStepEndDate ScheduledProcedureStepEndTime ScheduledProcedureStepStatus
    ScheduledProtocolCodeSequence"""
STEP_TAGS = frozenset(map(tags.tag, _IN_STEP.split()))
_DEEPEST = 8


def read(given: Any, dates: Mapping[str, DateOrder | None] | None = None) -> Attributes:
    """Flat keywords or DICOM JSON, as attributes with the step's among the others.

    `dates` has the order of day and month for each keyword.
    """
    found = _item(given, dates or {}, 0)
    steps = found.pop(tags.key(STEP), {}).get("Value", [])
    if len(steps) > 1:
        raise BadRequest(f"{STEP} has several items; send an order for each")
    found |= steps[0] if steps else {}
    start = given.get(DATE)
    if isinstance(start, str) and not values_of(found, tags.key(TIME)):
        clock = typed_values.split_moment(start)[1]
        found |= _item({TIME: clock} if clock else {}, {}, 0)
    return {k: v for k, v in found.items() if int(k, 16) != tags.CHARACTER_SET}


def completed(flat: Attributes, now: datetime) -> Attributes:
    """A whole item, with what was not given made up."""
    flat, header = {k: v for k, v in flat.items() if v.keys() - {"vr"}}, Header(flat)
    if missing := [each for each in ("PatientID", "PatientName") if not header.text(each)]:
        raise BadRequest(f"An order needs {' and '.join(missing)}")
    uid, modality = generate_uid(prefix=None), header.text("Modality") or "OT"
    described = header.text(DESCRIPTION) or header.text("RequestedProcedureDescription") or modality
    defaults = {
        "StudyInstanceUID": str(uid),
        "RequestedProcedureID": f"RP{uid[-10:]}",
        "RequestedProcedureDescription": described,
        "Modality": modality,
        STEP_ID: f"SPS{uid[-10:]}",
        DESCRIPTION: described,
        DATE: f"{now:%Y%m%d}",
        TIME: "000000" if header.text(DATE) else f"{now:%H%M%S}",
    }
    flat = dict(sorted((by_keyword(**defaults) | flat).items()))
    step = {key: flat.pop(key) for key in list(flat) if int(key, 16) in STEP_TAGS}
    return flat | by_keyword(**{STEP: step})


def changed(flat: Attributes, given: Attributes) -> Attributes:
    """A description that only repeats a value which changes is left out, to be made up again."""
    old, new = Header(flat), Header(given)
    names = ("Modality", DESCRIPTION, "RequestedProcedureDescription")
    outdated = {old.text(name) for name in names if name in new} - {*map(new.text, names)}
    stale = {tags.key(name) for name in names[1:] if old.text(name) in outdated}
    return {key: each for key, each in flat.items() if key not in stale} | given


def flattened(item: Attributes) -> Attributes:
    others = {key: each for key, each in item.items() if key != tags.key(STEP)}
    return others | Header(item).item(STEP).attributes


def with_blanks(item: Attributes) -> Attributes:
    step = (
        by_keyword(**dict.fromkeys(RETURNED_IN_STEP.split())) | Header(item).item(STEP).attributes
    )
    whole = by_keyword(**dict.fromkeys(RETURNED.split())) | item
    return whole | by_keyword(**{STEP: dict(sorted(step.items()))})


def as_keywords(item: Attributes) -> dict[str, Any]:
    header = Header(item)
    return {
        tags.keyword(tag := int(key, 16)) or key: (
            [as_keywords(inner) for inner in values_of(item, key)]
            if each["vr"] == "SQ"
            else header.text(tag)
        )
        for key, each in item.items()
    }


def _item(given: Any, dates: Mapping[str, DateOrder | None], depth: int) -> Attributes:
    if not isinstance(given, dict) or depth > _DEEPEST:
        raise BadRequest("An order, and each item in it, is an object of keywords or DICOM JSON")
    found: Attributes = {}
    for name, value in given.items():
        tag = tags.parse(name)
        if tag is None or tag >> 16 in (0, 2, 0xFFFE):
            nearest = tags.nearest_keyword(name)
            hint = f"; did you mean {nearest}?" if nearest and tag is None else ""
            raise BadRequest(f"{name[:80]} is not a keyword of an order{hint}")
        if tag != tags.CHARACTER_SET:
            found[f"{tag:08X}"] = _attribute(tag, value, dates, depth)
    return found


def _attribute(
    tag: int, value: Any, dates: Mapping[str, DateOrder | None], depth: int
) -> json_model.Attribute:
    name, vr = tags.keyword(tag) or f"{tag:08X}", tags.dictionary_vr(tag).split()[0]
    if isinstance(value, dict) and {"vr", "Value"} & value.keys():
        if vr == "UN":
            return _checked(tag, value)
        value = value.get("Value")
    values = value if isinstance(value, list) else [] if value in (None, "") else [value]
    if vr == "SQ":
        return attribute(vr, *(_item(each, dates, depth + 1) for each in values))
    if vr not in tags.TEXT_VRS:
        return _checked(tag, attribute(vr, *values))
    try:
        text = "\\".join(json_model.written(vr, each) for each in values)
        text = typed_values.as_dicom(tag, text, dates.get(name))
    except (ValueError, TypeError) as error:
        raise BadRequest(f"{name} = {str(value)[:80]} is not valid: {error}") from error
    return _checked(tag, attribute(vr, text))


def _checked(tag: int, member: json_model.Attribute) -> json_model.Attribute:
    """By way of an element, which leaves it in the one form that the archive writes."""
    try:
        data_set = json_model.decode({f"{tag:08X}": member}, max_depth=_DEEPEST)
    except Unreadable as error:
        raise BadRequest(f"{tags.describe(tag)} is malformed") from error
    encoded = orjson.loads(json_model.encode(data_set, charsets.unlabelled(charsets.UTF_8)))
    return encoded.get(f"{tag:08X}", attribute("UN"))  # type: ignore[no-any-return]
