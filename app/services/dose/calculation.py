"""Work out each study's dose from its stored headers and its performed steps, as a job."""

import logging
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypedDict

from app.catalog import index_values, locator, patients, postgresql, study_lookups
from app.catalog.database import Connection
from app.catalog.records import Hidden, StoredInstance
from app.catalog.repositories import doses, job_queue, study_summaries
from app.catalog.repositories.changes import Change, has_changed_since, last_change_id
from app.catalog.repositories.job_queue import Job, State
from app.catalog.repositories.orders import STEPS, PerformedStep
from app.catalog.repositories.study_summaries import StudySummary
from app.catalog.repositories.trash import EVICTED, TRASH, Evicted
from app.dicom.dose import counting, sources
from app.dicom.dose.sources import Rank, Source
from app.dicom.dose.values import Values
from app.dicom.header import Header
from app.dicom.identity import Patient
from app.errors import NotFound, Unavailable
from app.services import jobs
from app.services.archive import Archive
from app.services.dose import study_sources
from app.services.patients import relabelling
from app.services.workflow.mpps import StepStatus

log = logging.getLogger(__name__)

DOSE = "dose"
"""The kind of job that works out dose."""

_DELAY_SECONDS = 1.5
"""How long a job waits for its studies to stop changing, so as not to slow their sender."""
_MAX_DELAY_SECONDS = 8
"""How long a job is put off in all, if its studies go on changing."""
_MAX_WAITING_JOBS = 20
"""How many of the newest waiting jobs are searched for one that has a study already."""
_MAX_PROBLEMS = 100
"""How many problems are kept for one study."""
_STUDIES_PER_UPGRADE_JOB = 100
_DATE_LENGTH = len("YYYY-MM-DD")

_CHANGES_THAT_AFFECT_DOSE = (
    "stored",
    "replaced",
    "deleted",
    "restored",
    "corrected",
    "performed",
    "rejected",
    "reinstated",
)
_DOSE_CLASS_PREFIXES = (
    "1.2.840.10008.5.1.4.1.1.88.",  # structured reports
    "1.2.840.10008.5.1.4.1.1.7",  # secondary captures, which dose pages are
)


class Counts(NamedTuple):
    """How many irradiation events were found, and how many problems in reading them."""

    events: int
    problems: int


class Problem(TypedDict):
    """An instance or a step whose dose could not be read, wholly or in part."""

    instance: str
    reason: str


@dataclass(frozen=True)
class _Inputs:
    """What bears on a study's dose besides its instances. It is read again before saving."""

    study: StudySummary | None
    steps: list[PerformedStep]


def queue_for_changes(connection: Connection, changes: Sequence[Change]) -> None:
    """Queue a dose job for the studies whose dose these changes may affect."""
    changed_uids = {
        change.study
        for change in changes
        if change.study and change.kind in _CHANGES_THAT_AFFECT_DOSE
    }
    # A study that has gone is due only if it has a dose row, so wait for one that is being saved.
    _lock_doses(connection, changed_uids)
    studies = study_summaries.find_studies(connection, changed_uids)
    due_uids = {uid for uid, study in studies.items() if _may_have_dose(study)}
    due_uids |= {change.study for change in changes if change.study and change.kind == "performed"}
    due_uids |= doses.studies_with_dose(connection, list(changed_uids))
    _queue_job(connection, due_uids)


def run(archive: Archive, job: Job) -> dict[str, Any]:
    """Run a dose job, and return its result."""
    if "all_after" in job.order:
        return _calculate_next_studies(archive, job.order["all_after"])
    return {"events": sum(calculate_study(archive, uid).events for uid in job.order["studies"])}


def calculate_all(archive: Archive, progress: Callable[[int, int], object]) -> Counts:
    """Work out the dose of every study anew. `progress` is told how many are done, of how many."""
    with archive.catalog.read() as connection:
        evicted_uids = [evicted.study for evicted in EVICTED.find(connection)]
        all_uids = [
            *study_lookups.all_study_uids(connection),
            *doses.studies_with_dose(connection),
            *evicted_uids,
        ]
    uids = list(dict.fromkeys(all_uids))
    events = problems = 0
    for number, uid in enumerate(uids, 1):
        counts = calculate_study(archive, uid)
        events += counts.events
        problems += counts.problems
        progress(number, len(uids))
    return Counts(events, problems)


def calculate_study(archive: Archive, uid: str) -> Counts:
    """Work out one study's dose and save it. If the study changes meanwhile, queue it again."""
    with archive.catalog.read() as connection:
        read_after = last_change_id(connection)
        inputs = _read_inputs(connection, uid)
        instances = _instances_that_count(connection, uid, inputs.study)
        has_row = bool(doses.studies_with_dose(connection, [uid]))
        patient_ids = _patient_ids_of(connection, uid, inputs)
        evicted = None if inputs.study else EVICTED.first(connection, study=uid)
        patient = _patient_of(connection, inputs, evicted)
    try:
        dose_sources = [
            *study_sources.read_instances(archive, instances),
            *study_sources.read_steps(inputs.steps, patient_ids),
        ]
    except NotFound:  # the study has just changed, and so has another job coming
        return Counts(events=0, problems=0)

    tally = counting.count_dose(dose_sources)
    series_by_source = _series_by_source(instances, dose_sources)
    accumulated = [totals | {"accumulated": True} for totals in tally.accumulated]
    events = [
        _with_device(event) | series_by_source.get(event["source_uid"], {})
        for event in (*tally.events, *accumulated)
    ]
    problems = _list_problems(dose_sources)
    row: dict[str, Any] | None = None
    if evicted:  # its files are gone, and the patient has had the dose all the same
        row = evicted.dose["row"] | {"patient_id": patient.id, "issuer": patient.issuer}
        events = evicted.dose["events"]
    elif events or tally.totals or problems:
        row = {
            "patient_id": patient.id,
            "issuer": patient.issuer,
            "date": _date_of(inputs.study, events),
            "totals": tally.totals,
            "problems": problems or None,
            "slices": _list_slices(dose_sources),
        }

    def save(connection: Connection) -> None:
        _lock_doses(connection, [uid])
        # The feed says whether any instance has changed, which spares listing them all again.
        has_changed = has_changed_since(connection, uid, _CHANGES_THAT_AFFECT_DOSE, read_after)
        has_same_inputs = not has_changed and _read_inputs(connection, uid) == inputs
        if has_same_inputs and _patient_of(connection, inputs, evicted) == patient:
            doses.replace(connection, uid, row, events)
        else:  # a slow job must not overwrite a later one
            _queue_job(connection, {uid})

    if row or has_row:
        archive.catalog.write(save)
    return Counts(sum("accumulated" not in event for event in events), len(problems))


def _calculate_next_studies(archive: Archive, after: str) -> dict[str, Any]:
    """Work out the studies that follow a UID, and queue a job to go on from the last of them.

    A migration queues the first such job. Short jobs, one at a time, let all others take turns.
    """
    with archive.catalog.read() as connection:
        uids = doses.next_study_uids(connection, after, _STUDIES_PER_UPGRADE_JOB)
    events = 0
    for uid in uids:
        try:
            events += calculate_study(archive, uid).events
        except Unavailable:
            raise
        except Exception:  # one study must not hold up the rest, so it gets a job of its own
            log.exception("Cannot work out the dose of study %s", uid)
            archive.catalog.write(partial(_queue_job, uids={uid}))

    if len(uids) == _STUDIES_PER_UPGRADE_JOB:  # this job may have run before, and come this far
        jobs.add_unless_open(archive, DOSE, {"studies": [], "all_after": uids[-1]})
    return {"events": events}


def _lock_doses(connection: Connection, uids: Iterable[str]) -> None:
    postgresql.lock_for_transaction(connection, [f"dose {uid}" for uid in uids])


def _queue_job(connection: Connection, uids: set[str]) -> None:
    """Queue a job for some studies. A waiting job that has any of them is put off instead."""
    if not uids:
        return
    for job in job_queue.list_jobs(
        connection, None, _MAX_WAITING_JOBS, kind=DOSE, state=State.WAITING
    ):
        if job.attempts:
            continue
        job_uids = set(job.order["studies"])
        if uids & job_uids:
            uids = uids - job_uids
            start = min(time.time() + _DELAY_SECONDS, job.created_at + _MAX_DELAY_SECONDS)
            job_queue.postpone(connection, job, start)
    if uids:
        payload = {"studies": sorted(uids)}
        job_queue.add(connection, DOSE, payload, peer="", key=None, delay=_DELAY_SECONDS)


def _may_have_dose(study: StudySummary) -> bool:
    """Tell whether a study has an X-ray modality, or a class that a dose report or page has."""
    header = Header(study.attributes)
    if sources.X_RAY_MODALITIES.intersection(header.values("ModalitiesInStudy")):
        return True
    return any(uid.startswith(_DOSE_CLASS_PREFIXES) for uid in header.values("SOPClassesInStudy"))


def _read_inputs(connection: Connection, uid: str) -> _Inputs:
    """Read a study and its completed steps, as far as they count toward its dose.

    A step may come before its images, but does not outlast their deletion.
    """
    study = study_summaries.find_studies(connection, [uid]).get(uid)
    if study is None:
        is_gone = TRASH.count(connection, study=uid, review=None) > 0
    else:
        is_gone = study.hidden >= Hidden.BY_STEP
    steps = [] if is_gone else STEPS.find(connection, study=uid, state=StepStatus.COMPLETED)
    return _Inputs(study, steps)


def _instances_that_count(
    connection: Connection, uid: str, study: StudySummary | None
) -> list[StoredInstance]:
    """Return the instances of a study that count toward its dose, in the order of arrival."""
    if study is None or not _may_have_dose(study):
        return []
    instances = locator.all_instances_of_study(connection, uid)
    # An exposure counts even if its image is poor or has expired, but not if it is someone else's.
    counting_instances = [instance for instance in instances if instance.hidden < Hidden.BY_STEP]
    return sorted(counting_instances, key=lambda instance: instance.id)


def _patient_of(connection: Connection, inputs: _Inputs, evicted: Evicted | None) -> Patient:
    """Return whose the dose is. With no study to ask, the dose follows the patient's merges."""
    if evicted:
        return Patient.of(patients.evicted_attributes(connection, evicted))
    if inputs.study:
        return Patient.of(inputs.study.attributes)
    if inputs.steps:
        return Patient.of(relabelling.with_patient_changes(connection, inputs.steps[0].attributes))
    return Patient("")


def _patient_ids_of(connection: Connection, uid: str, inputs: _Inputs) -> set[str]:
    """Return the Patient IDs whose steps count: the study's, or until it comes its first step's."""
    if inputs.study:
        return patients.ids_of_study(connection, uid, inputs.study)
    sent = [step.attributes for step in inputs.steps]
    shown_ids = [Patient.of(relabelling.with_patient_changes(connection, each)).id for each in sent]
    return {
        index_values.patient_of(attributes)[0]
        for attributes, shown_id in zip(sent, shown_ids, strict=True)
        if shown_id == shown_ids[0]
    }


def _list_problems(dose_sources: list[Source]) -> list[Problem]:
    problems: list[Problem] = []
    for source in dose_sources:
        for reason in source.problems:
            problems.append({"instance": source.uid, "reason": reason})
    return problems[:_MAX_PROBLEMS]


def _list_slices(dose_sources: list[Source]) -> list[Values]:
    return [
        {"series": source.series, **values}
        for source in dose_sources
        for values in (source.slice, *source.further_slices)
        if values
    ]


def _series_by_source(
    instances: list[StoredInstance], dose_sources: list[Source]
) -> dict[str, Values]:
    """Return the field `series` for each instance's events, and for a step that made one series."""
    by_uid = {instance.uid: {"series": instance.target.series} for instance in instances}
    for source in dose_sources:
        if source.rank == Rank.MPPS and len(source.made_from) == 1:
            by_uid[source.uid] = {"series": min(source.made_from).replace("\0", "")}
    return by_uid


def _date_of(study: StudySummary | None, events: list[Values]) -> str:
    """Return the day of the first exposure, or else the study's date."""
    days: list[str] = [event["started"][:_DATE_LENGTH] for event in events if "started" in event]
    if days:
        return min(days)
    study_date = Header(study.attributes if study else {}).display_text("StudyDate")
    return study_date.replace("\0", "")[:_DATE_LENGTH]


def _with_device(event: Values) -> Values:
    """Return an event with the name of its device. Two rooms with one model are two devices."""
    model = " ".join(event[field] for field in ("manufacturer", "model") if field in event)
    room = event.get("station") or event.get("serial")
    if model and room:
        return event | {"device": f"{model} ({room})"}
    if model or room:
        return event | {"device": model or room}
    return dict(event)
