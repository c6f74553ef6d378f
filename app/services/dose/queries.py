"""Answer questions about dose: a study's, a patient's, and the department's."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import NamedTuple, TypedDict

import numpy as np

from app.catalog import patients
from app.catalog.database import Connection
from app.catalog.repositories import doses
from app.catalog.repositories.doses import StudyDose
from app.config import ReferenceLevel
from app.dicom.dose import counting
from app.dicom.dose.counting import Tally
from app.dicom.dose.sources import DOSE_FIELDS, sum_totals
from app.dicom.dose.units import round_off
from app.dicom.dose.values import Values
from app.dicom.uids import UID
from app.errors import BadRequest, Forbidden, NotFound
from app.services.archive import Archive
from app.services.callers import Caller, Right
from app.services.dose import labels

Filters = Mapping[str, str]
"""Filters by name, such as `study`, `patient_id`, `issuer`, `since`, `until` and `modality`."""

_EVENTS_PER_PAGE = 1000
_STUDIES_PER_PAGE = 100
_PEAK_QUANTITIES = ("ctdi_vol_mGy", "agd_mGy")
"""Of these quantities a study has its highest value. The others add up."""


# A reference level that a study exceeds. A docstring here would be published in the API's schema.
@dataclass(frozen=True)
class Excess:
    quantity: str
    value: float
    level: float
    name: str


class StudyDoseSummary(TypedDict):
    """A study's dose without its events."""

    study: str
    patient_id: str
    date: str
    totals: Values
    """By quantity, with the number of `events`."""
    above: list[Excess]
    problems: list[dict[str, str]]


class StudyDetails(StudyDoseSummary):
    """A study's dose with its irradiation events and its CT slices."""

    events: list[Values]
    accumulated: list[Values]
    """The totals of each report that has no events."""
    slices: list[Values]


class StudyInHistory(StudyDoseSummary):
    """A study's dose with its patient's totals up to and including it."""

    cumulative: Values


class StudyInDoubt(TypedDict):
    """A study that is left out of a patient's dose until its QA item is resolved."""

    study: str
    qa_item: int


class PatientHistory(TypedDict):
    """A patient's dose, study by study and in all."""

    patient_id: str
    issuer: str
    in_doubt: list[StudyInDoubt]
    studies: list[StudyInHistory]
    totals: Values


class Quartiles(TypedDict):
    """How one quantity is distributed over the events of one protocol on one device."""

    modality: str
    protocol: str
    device: str
    phantom: str
    quantity: str
    accumulated: bool
    """The values are the totals of reports that have no events."""
    min: float
    q1: float
    median: float
    q3: float
    max: float
    count: int
    level: float | None
    """The lowest reference level that applies."""


class _Group(NamedTuple):
    """What the values have in common that are compared with one another."""

    modality: str
    protocol: str
    device: str
    phantom: str
    quantity: str
    accumulated: bool


def of_study(archive: Archive, caller: Caller, uid: str) -> StudyDetails:
    """Return a study's dose, with each of its events."""
    filters = {"study": uid}
    _authorize_and_audit(archive, caller, filters)
    with archive.catalog.snapshot() as connection:
        matches = (
            doses.list_study_doses(connection, filters, None, limit=1) if UID.fullmatch(uid) else []
        )
        if not matches:
            raise NotFound(f"There is no dose data for study {uid}")
        study = matches[0]
        study_events = _events_of(connection, uid)
        if not study_events and not study.totals:
            raise NotFound(f"The dose of study {uid} cannot be read; see /api/v1/dose/problems")
        labelled = [event for event in labels.add_labels(connection, study_events) if event]
        return {
            **_summarize(archive, study, labelled),
            "events": _single_events(labelled),
            "accumulated": [event for event in labelled if "accumulated" in event],
            "slices": doses.slices_of(connection, uid),
        }


def of_patient(archive: Archive, caller: Caller, where: Filters) -> PatientHistory:
    """Return a patient's dose: each study, the earliest first, with the totals up to it.

    `where` has to have a `patient_id`. Studies in doubt are named, and are not counted.
    """
    _authorize_and_audit(archive, caller, where)
    with archive.catalog.snapshot() as connection:
        filters = {**_with_present_id(connection, where), "with_doubts": "yes"}
        all_studies = doses.list_study_doses(connection, filters, None, limit=None)
        counted = [study for study in all_studies if not study.is_in_doubt]
        doubted_uids = [study.study for study in all_studies if study.is_in_doubt]
        doubts = patients.doubts_about(connection, doubted_uids)
        events_by_id = {study.id: _events_of(connection, study.study) for study in counted}
    if not counted:
        hint = f", but for a study in doubt; see QA item {doubts[0].id}" if doubts else ""
        raise NotFound(f"There is no dose data for this patient{hint}")
    if len({study.issuer for study in counted}) > 1:
        raise BadRequest("Several patients have this ID; give issuer, which may be empty")

    cumulative = Tally()
    history: list[StudyInHistory] = []
    for study in sorted(counted, key=lambda study: study.date):
        study_events = events_by_id[study.id]
        tally = Tally(_single_events(study_events), study.totals)
        cumulative = counting.combine_tallies([cumulative, tally])
        summary = _summarize(archive, study, study_events)
        history.append({**summary, "cumulative": cumulative.totals})
    return {
        "patient_id": counted[0].patient_id,
        "issuer": counted[0].issuer,
        "in_doubt": [{"study": review.study, "qa_item": review.id} for review in doubts],
        "studies": history,
        "totals": cumulative.totals | {"events": len(cumulative.events)},
    }


def events(
    archive: Archive, caller: Caller, filters: Filters, after: int | None = None
) -> Iterator[tuple[int, Values]]:
    """Yield the irradiation events that match, each with its ID. They are read page by page.

    The totals of a report that has no events are among them, marked as `accumulated`.
    """
    _authorize_and_audit(archive, caller, filters)
    return _read_events(archive, filters, after, with_labels=True)


def statistics(archive: Archive, caller: Caller, filters: Filters) -> list[Quartiles]:
    """Return the quartiles of each dose quantity, over the events of each protocol and device.

    Each phantom has its own, as CTDI on two phantoms cannot be compared. An event that is in
    several studies counts once.
    """
    _authorize_and_audit(archive, caller, filters)
    values_by_group: dict[_Group, list[float]] = defaultdict(list)
    seen_uids: set[str] = set()
    for _, event in _read_events(archive, filters, after=None, with_labels=False):
        if "uid" in event:
            if event["uid"] in seen_uids:
                continue
            seen_uids.add(event["uid"])
        for quantity in DOSE_FIELDS:
            if quantity in event:
                values_by_group[_group_of(event, quantity)].append(event[quantity])
    return [_quartiles(archive, group, values) for group, values in sorted(values_by_group.items())]


def studies(
    archive: Archive, caller: Caller, filters: Filters, before: int | None
) -> Iterator[tuple[int, StudyDoseSummary]]:
    """Yield the studies that match, each with its ID. The one worked out last is first."""
    _authorize_and_audit(archive, caller, filters)
    while True:
        with archive.catalog.read() as connection:
            page = doses.list_study_doses(connection, filters, before, _STUDIES_PER_PAGE)
            events_by_id = {study.id: _events_of(connection, study.study) for study in page}
        for study in page:
            yield study.id, _summarize(archive, study, events_by_id[study.id])
        if len(page) < _STUDIES_PER_PAGE:
            return
        before = page[-1].id


def _authorize_and_audit(archive: Archive, caller: Caller, filters: Filters) -> None:
    caller.require(Right.SEARCH)
    if not caller.may_see(filters.get("study")):
        raise Forbidden(f"{caller.name} may see only certain studies")
    terms = [f"{name}={value}" for name, value in filters.items()]
    detail = " ".join(["dose", *terms])
    patient_id = filters.get("patient_id", "")
    archive.audit_trail.record_query(caller, detail, [patient_id], filters.get("study"))


def _read_events(
    archive: Archive, filters: Filters, after: int | None, with_labels: bool
) -> Iterator[tuple[int, Values]]:
    while True:
        # In one snapshot, so that a merge cannot put one patient's name beside another's ID.
        with archive.catalog.snapshot() as connection:
            page = doses.list_events(connection, filters, after, _EVENTS_PER_PAGE)
            stored = [event for _, event in page]
            shown = labels.add_labels(connection, stored) if with_labels else stored
        for (event_id, _), event in zip(page, shown, strict=True):
            if event:
                yield event_id, event
        if len(page) < _EVENTS_PER_PAGE:
            return
        after, _ = page[-1]


def _single_events(study_events: list[Values]) -> list[Values]:
    """Leave out the totals of reports that have no events."""
    return [event for event in study_events if "accumulated" not in event]


def _events_of(connection: Connection, study_uid: str) -> list[Values]:
    rows = doses.list_events(connection, {"study": study_uid}, after=None, limit=None)
    return [event for _, event in rows]


def _with_present_id(connection: Connection, filters: Filters) -> Filters:
    """Put the patient's present ID in place of a retired one, unless that has a study again."""
    candidates = patients.look_up(connection, filters["patient_id"], filters.get("issuer"))
    if len(candidates) != 1 or candidates[0].id == filters["patient_id"]:
        return filters
    return {**filters, "patient_id": candidates[0].id, "issuer": candidates[0].issuer}


def _summarize(archive: Archive, study: StudyDose, study_events: list[Values]) -> StudyDoseSummary:
    exceeded = []
    for level in archive.settings.reference_levels:
        value = _value_to_compare(level, study, study_events)
        if value > level.level:
            exceeded.append(Excess(level.quantity, value, level.level, level.name))
    return {
        "study": study.study,
        "patient_id": study.patient_id,
        "date": study.date,
        "totals": study.totals | {"events": len(_single_events(study_events))},
        "above": exceeded,
        "problems": study.problems or [],
    }


def _value_to_compare(level: ReferenceLevel, study: StudyDose, study_events: list[Values]) -> float:
    """Return a study's value of a reference level's quantity, over the events that it is for."""
    matching = [event for event in study_events if _applies(level, event)]
    if level.quantity in _PEAK_QUANTITIES:
        peaks: list[float] = [event.get(level.quantity, 0) for event in matching]
        return max(peaks, default=0)

    # The totals that a study states count only for a level that is for all of the study.
    is_for_whole_study = len(matching) == len(study_events) if study_events else _applies(level, {})
    amounts: list[Values] = [
        {level.quantity: event.get(level.quantity, 0)}
        if "accumulated" in event
        else counting.contribution_of(event)
        for event in matching
    ]
    totals: dict[str, float] = study.totals if is_for_whole_study else sum_totals(amounts)
    return totals.get(level.quantity, 0)


def _applies(level: ReferenceLevel, values: Values) -> bool:
    """Tell whether a level's patterns match a modality, a protocol and a device, in any case."""
    patterns = {"modality": level.modality, "protocol": level.protocol, "device": level.device}
    for name, pattern in patterns.items():
        escaped = pattern.replace("[", "[[]")  # only * and ? are wildcards
        if not fnmatchcase(values.get(name, "").casefold(), escaped.casefold()):
            return False
    return True


def _group_of(event: Values, quantity: str) -> _Group:
    return _Group(
        modality=event.get("modality", ""),
        protocol=event.get("protocol", ""),
        device=event.get("device", ""),
        phantom=event.get("phantom", ""),
        quantity=quantity,
        accumulated="accumulated" in event,
    )


def _quartiles(archive: Archive, group: _Group, values: list[float]) -> Quartiles:
    lowest, q1, median, q3, highest = map(round_off, np.percentile(values, [0, 25, 50, 75, 100]))
    levels = [
        level.level
        for level in archive.settings.reference_levels
        if level.quantity == group.quantity and _applies(level, group._asdict())
    ]
    return {
        "modality": group.modality,
        "protocol": group.protocol,
        "device": group.device,
        "phantom": group.phantom,
        "quantity": group.quantity,
        "accumulated": group.accumulated,
        "min": lowest,
        "q1": q1,
        "median": median,
        "q3": q3,
        "max": highest,
        "count": len(values),
        "level": min(levels, default=None),
    }
