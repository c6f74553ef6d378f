"""Work out each study's dose from its stored headers and its performed steps, as a job."""

import logging
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import orjson

from app.catalog import index_values, locator, maintenance, patients, postgresql
from app.catalog.database import Connection
from app.catalog.records import Hidden, StoredInstance
from app.catalog.repositories import doses, job_queue, study_tracking
from app.catalog.repositories.changes import Change
from app.catalog.repositories.corrections import CORRECTIONS
from app.catalog.repositories.job_queue import Job, State
from app.catalog.repositories.orders import STEPS, PerformedStep
from app.catalog.repositories.study_tracking import Known
from app.catalog.repositories.trash import EVICTED, TRASH, Evicted
from app.dicom.dose import counting, sources
from app.dicom.dose.sources import Rank, Source, Values
from app.dicom.header import Header
from app.dicom.identity import Patient
from app.errors import NotFound
from app.services.archive import Archive
from app.services.patients import relabelling
from app.services.workflow import mpps

log = logging.getLogger(__name__)

DOSE = "dose"
"""A kind of job."""

_DELAY, _LONGEST = 1.5, 8
"""The seconds that it waits for a study to stop changing, so as not to slow its sender."""
_CAUSES = (
    "stored",
    "replaced",
    "deleted",
    "restored",
    "corrected",
    "performed",
    "rejected",
    "reinstated",
)
# Structured reports, and the secondary captures that dose pages are.
_CLASSES = ("1.2.840.10008.5.1.4.1.1.88.", "1.2.840.10008.5.1.4.1.1.7")

_Basis = tuple[Known | None, list[StoredInstance], list[PerformedStep]]


def plan(connection: Connection, changes: Sequence[Change]) -> None:
    changed = {each.study for each in changes if each.study and each.kind in _CAUSES}
    # A study that has gone is due only if it has a row, so wait for one that is being saved.
    _take_turns(connection, changed)
    due = {
        uid for uid, e in study_tracking.studies(connection, changed).items() if _may_have_dose(e)
    }
    due |= {each.study for each in changes if each.study and each.kind == "performed"}
    _queue(connection, due | doses.uids(connection, list(changed)))


def _take_turns(connection: Connection, uids: Iterable[str]) -> None:
    postgresql.take_turns(connection, [f"dose {uid}" for uid in uids])


def _queue(connection: Connection, due: set[str]) -> None:
    for job in (
        job_queue.listed(connection, None, 20, kind=DOSE, state=State.WAITING) if due else ()
    ):
        if not job.attempts and due & (own := set(job.order["studies"])):
            due -= own
            job_queue.postpone(
                connection, job, min(time.time() + _DELAY, job.created_at + _LONGEST)
            )
    if due:
        job_queue.add(connection, DOSE, {"studies": sorted(due)}, "", None, _DELAY)


def run(archive: Archive, job: Job) -> dict[str, Any]:
    return {"events": sum(work_out(archive, uid)[0] for uid in job.order["studies"])}


def work_out_all(archive: Archive, progress: Callable[[int, int], object]) -> tuple[int, int]:
    """How many events there are, and how many problems."""
    with archive.catalog.read() as connection:
        evicted = (each.study for each in EVICTED.find(connection))
        listed = *maintenance.study_uids(connection), *doses.uids(connection), *evicted
    uids = list(dict.fromkeys(listed))
    events = problems = 0
    for number, uid in enumerate(uids, 1):
        found = work_out(archive, uid)
        events, problems = events + found[0], problems + found[1]
        progress(number, len(uids))
    return events, problems


def work_out(archive: Archive, uid: str) -> tuple[int, int]:
    with archive.catalog.read() as connection:
        study, instances, performed = basis = _basis(connection, uid)
        has_row, own_ids = bool(doses.uids(connection, [uid])), _patient_ids(connection, uid, study)
        evicted = None if study else EVICTED.first(connection, study=uid)
        whose = _patient(connection, basis, evicted)
    try:
        found = [*_of_instances(archive, instances), *_of_steps(performed, own_ids)]
    except NotFound:  # it has just changed, and so has another job coming
        return 0, 0
    tally, patient = counting.count(found), study.attributes if study else {}
    problems = [{"instance": e.uid, "reason": reason} for e in found for reason in e.problems][:100]
    events, row = [each | _device(each) for each in tally.events], None
    if events or tally.totals or problems:
        days = [each["started"][:10] for each in events if "started" in each]
        row = {
            "patient_id": whose.id,
            "issuer": whose.issuer,
            "date": min(days, default=Header(patient).shown("StudyDate").replace("\0", "")[:10]),
            "totals": tally.totals,
            "problems": problems or None,
            "slices": [{"series": each.series, **each.slice} for each in found if each.slice],
        }
    if evicted:  # its files are gone, and the patient has had the dose all the same
        row = evicted.dose["row"] | {"patient_id": whose.id, "issuer": whose.issuer}
        events = evicted.dose["events"]

    def save(connection: Connection) -> None:
        _take_turns(connection, [uid])
        if _basis(connection, uid) == basis and _patient(connection, basis, evicted) == whose:
            doses.replace(connection, uid, row, events)
        else:  # a slow job must not overwrite a later one
            _queue(connection, {uid})

    if row or has_row:
        archive.catalog.write(save)
    return len(events), len(problems)


def _may_have_dose(study: Known) -> bool:
    header = Header(study.attributes)
    return bool(sources.X_RAY & {*header.values("ModalitiesInStudy")}) or any(
        each.startswith(_CLASSES) for each in header.values("SOPClassesInStudy")
    )


def _patient(connection: Connection, basis: _Basis, evicted: Evicted | None) -> Patient:
    """Whose the dose is. With no study to ask, it follows the patient's merges by itself."""
    study, _, performed = basis
    if evicted:
        then = Patient(evicted.dose["row"]["patient_id"], evicted.dose["row"]["issuer"])
        return patients.successor(connection, then, since=evicted.at)
    if study or not performed:
        return Patient.of(study.attributes if study else {})
    return Patient.of(relabelling.as_due(connection, performed[0].attributes))


def _basis(connection: Connection, uid: str) -> _Basis:
    """A step may come before its images, but does not outlast their deletion."""
    study = study_tracking.studies(connection, [uid]).get(uid)
    is_deleted = study is None and TRASH.count(connection, study=uid, review=None)
    instances = locator.of_study(connection, uid) if study and _may_have_dose(study) else []
    # An exposure counts even if its image is poor or has expired, but not if it is someone else's.
    instances = [each for each in instances if each.hidden < Hidden.BY_STEP]
    is_gone = is_deleted or (study and study.hidden >= Hidden.BY_STEP)
    performed = [] if is_gone else STEPS.find(connection, study=uid, state=mpps.COMPLETED)
    return study, sorted(instances, key=lambda each: each.id), performed


def _patient_ids(connection: Connection, uid: str, study: Known | None) -> set[str]:
    """Those that the study has or once had."""
    made = CORRECTIONS.find(connection, study=uid, life=study.life) if study else []
    shown = [study.attributes] if study else []
    once = (values for each in made for values in (each.before, each.after))
    return {index_values.patient_of(each)[0] for each in (*shown, *once)} - {""}


def _of_instances(archive: Archive, instances: list[StoredInstance]) -> Iterator[Source]:
    def read(stored: StoredInstance) -> Source | None:
        with archive.catalog.read() as connection:
            (text,) = locator.headers(connection, [stored])
        return _guarded(stored.uid, lambda: sources.of_instance(Header(orjson.loads(text))))

    for stored in instances:
        key = (stored.file.identity, DOSE, stored.amendments)
        if found := archive.cache.get_or_create(key, partial(read, stored), _weight):
            yield found


def _of_steps(performed: list[PerformedStep], own_ids: set[str]) -> Iterator[Source]:
    for step in performed:
        found = _guarded(step.uid, partial(sources.of_step, step.uid, Header(step.attributes)))
        if found and own_ids and index_values.patient_of(step.attributes)[0] not in ("", *own_ids):
            found = Source(Rank.IMAGE, step.uid, "", problems=["The step is of another Patient ID"])
        if found:
            yield found


def _weight(source: Source | None) -> int:
    return 4096 * len(source.events) if source else 0


def _guarded(uid: str, read: Callable[[], Source | None]) -> Source | None:
    """One object that is malformed in a new way must not cost its study's other exposures."""
    try:
        return read()
    except (ValueError, TypeError, AttributeError, LookupError, ArithmeticError) as error:
        reason = f"It is malformed, and reading it raised {type(error).__name__}"
        log.warning("Cannot read dose from %s. %s", uid, reason)
        return Source(Rank.IMAGE, uid, "", problems=[reason])


def _device(event: Values) -> Values:
    """Two rooms with the same model are two devices."""
    model = " ".join(event[each] for each in ("manufacturer", "model") if each in event)
    room = event.get("station") or event.get("serial")
    name = f"{model} ({room})" if model and room else model or room
    return {"device": name} if name else {}
