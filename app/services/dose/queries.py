"""Answer questions about dose: a study's, a patient's, and the department's."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any

import numpy as np

from app.catalog import patients
from app.catalog.database import Connection
from app.catalog.repositories import doses
from app.catalog.repositories.doses import StudyDose
from app.config import ReferenceLevel
from app.dicom.dose import counting
from app.dicom.dose.counting import Tally
from app.dicom.dose.sources import DOSES, Values, added
from app.dicom.dose.units import rounded
from app.dicom.uids import UID
from app.errors import BadRequest, NotFound
from app.services.archive import Archive
from app.services.callers import Caller, Right

Where = Mapping[str, str]

_PAGE = 1000
_GROUPED_BY = ("modality", "protocol", "device")
_PEAKS = ("ctdi_vol_mGy", "agd_mGy")
"""Of these a study has its highest value. The others add up."""


@dataclass(frozen=True)
class Excess:
    quantity: str
    value: float
    level: float
    name: str


def of_study(archive: Archive, caller: Caller, uid: str) -> dict[str, Any]:
    _admit(archive, caller, where := {"study": uid})
    with archive.catalog.snapshot() as connection:
        for found in doses.studies(connection, where, None, 1) if UID.fullmatch(uid) else ():
            events = [each for _, each in doses.events(connection, where, None, None)]
            if events or found.totals:
                return _described(archive, found, events) | {
                    "events": events,
                    "slices": doses.slices(connection, uid),
                }
            raise NotFound(f"The dose of study {uid} cannot be read; see /api/v1/dose/problems")
    raise NotFound(f"There is no dose data for study {uid}")


def of_patient(archive: Archive, caller: Caller, where: Where) -> dict[str, Any]:
    """Each study, the earliest first, with the totals up to and including it."""
    _admit(archive, caller, where)
    with archive.catalog.snapshot() as connection:
        where = {**where, **_present_patient(connection, where)}
        listed = doses.studies(connection, {**where, "with_doubts": "yes"}, None, None)
        found = [each for each in listed if not each.is_in_doubt]
        doubts = patients.doubts_about(connection, [e.study for e in listed if e.is_in_doubt])
        events = [doses.events(connection, {"study": each.study}, None, None) for each in found]
    if not found:
        aside = f", but for a study in doubt; see QA item {doubts[0].id}" if doubts else ""
        raise NotFound(f"There is no dose data for this patient{aside}")
    if len({each.issuer for each in found}) > 1:
        raise BadRequest("Several patients have this ID; give issuer, which may be empty")
    so_far, history = Tally(), []
    for study, rows in sorted(zip(found, events, strict=True), key=lambda each: each[0].date):
        own = [each for _, each in rows]
        so_far = counting.combined([so_far, Tally(own, study.totals)])
        history.append(_described(archive, study, own) | {"cumulative": so_far.totals})
    patient: dict[str, Any] = {"patient_id": found[0].patient_id, "issuer": found[0].issuer}
    patient["in_doubt"] = [{"study": each.study, "qa_item": each.id} for each in doubts]
    return patient | {"studies": history, "totals": so_far.totals | {"events": len(so_far.events)}}


def events(
    archive: Archive, caller: Caller, where: Where, after: int | None = None
) -> Iterator[tuple[int, Values]]:
    """Each with its ID, read page by page."""
    _admit(archive, caller, where)
    while True:
        with archive.catalog.read() as connection:
            page = doses.events(connection, where, after, _PAGE)
        yield from page
        if len(page) < _PAGE:
            return
        after = page[-1][0]


def statistics(archive: Archive, caller: Caller, where: Where) -> list[dict[str, Any]]:
    """Quartiles over events. Each phantom has its own, as CTDI on two cannot be compared."""
    groups: dict[tuple[str, ...], list[float]] = defaultdict(list)
    seen, names = set[str](), (*_GROUPED_BY, "phantom")
    for _, event in events(archive, caller, where):
        if event.get("uid") not in seen:
            for quantity in filter(event.__contains__, DOSES):
                groups[*(event.get(each, "") for each in names), quantity].append(event[quantity])
        seen.update([event["uid"]] if "uid" in event else [])
    rows = []
    for key, values in sorted(groups.items()):
        row: dict[str, Any] = dict(zip((*names, "quantity"), key, strict=True))
        quartiles = map(rounded, np.percentile(values, [0, 25, 50, 75, 100]))
        row |= zip(("min", "q1", "median", "q3", "max"), quartiles, strict=True)
        levels = archive.settings.reference_levels
        fitting = [e.level for e in levels if e.quantity == row["quantity"] and _applies(e, row)]
        rows.append(row | {"count": len(values), "level": min(fitting, default=None)})
    return rows


def studies(
    archive: Archive, caller: Caller, where: Where, before: int | None
) -> Iterator[tuple[int, dict[str, Any]]]:
    _admit(archive, caller, where)
    while True:
        with archive.catalog.read() as connection:
            page = doses.studies(connection, where, before, 100)
            rows = [doses.events(connection, {"study": each.study}, None, None) for each in page]
        for study, own in zip(page, rows, strict=True):
            yield study.id, _described(archive, study, [each for _, each in own])
        if len(page) < 100:
            return
        before = page[-1].id


def _present_patient(connection: Connection, where: Where) -> Where:
    """A retired ID stands for the patient who had it, unless it has a study again."""
    fitting = patients.look_up(connection, where["patient_id"], where.get("issuer"))
    if len(fitting) != 1 or fitting[0].id == where["patient_id"]:
        return {}
    return {"patient_id": fitting[0].id, "issuer": fitting[0].issuer}


def _described(archive: Archive, study: StudyDose, own: list[Values]) -> dict[str, Any]:
    return {
        **{name: getattr(study, name) for name in ("study", "patient_id", "date")},
        "totals": study.totals | {"events": len(own)},
        "above": [
            e for level in archive.settings.reference_levels for e in _excess(level, study, own)
        ],
        "problems": study.problems or [],
    }


def _excess(level: ReferenceLevel, study: StudyDose, own: list[Values]) -> Iterator[Excess]:
    fitting, name = [each for each in own if _applies(level, each)], level.quantity
    if name in _PEAKS:
        value = max((each.get(name, 0) for each in fitting), default=0)
    else:
        is_whole = len(fitting) == len(own) and (own or _applies(level, {}))
        value = (study.totals if is_whole else added(map(counting.share, fitting))).get(name, 0)
    if value > level.level:
        yield Excess(name, value, level.level, level.name)


def _applies(level: ReferenceLevel, values: Values) -> bool:
    patterns = ((name, getattr(level, name).replace("[", "[[]")) for name in _GROUPED_BY)
    return all(fnmatchcase(values.get(k, "").casefold(), p.casefold()) for k, p in patterns)


def _admit(archive: Archive, caller: Caller, where: Where) -> None:
    caller.require(Right.SEARCH)
    detail = " ".join(["dose", *(f"{name}={value}" for name, value in where.items())])
    archive.trail.record_query(caller, detail, [where.get("patient_id", "")], where.get("study"))
