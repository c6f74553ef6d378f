"""Pull the earlier studies (priors) of patients who are on a worklist."""

from collections.abc import Iterator, Sequence
from datetime import date, timedelta
from typing import Any, NamedTuple

from app.catalog import index_values, patients
from app.catalog.database import Connection
from app.catalog.repositories import job_queue
from app.catalog.repositories.job_queue import Job
from app.catalog.repositories.orders import OPEN_STATES, ORDERS, Order
from app.config import Prefetch
from app.dicom import matching, query_keys, worklist_items
from app.dicom.header import Header
from app.dicom.identity import Patient, demographic_conflicts, demographics
from app.dicom.json_model import Attributes
from app.services import jobs
from app.services.archive import Archive
from app.services.exchange import peers, remote_query, scheduled_pulls
from app.services.exchange.network import AnswerCutShort, Networks
from app.services.jobs import Unfinished
from app.services.patients import relabelling

PREFETCH = "prefetch"
"""The kind of job that looks for priors, and queues their pulls."""

_MATCHING_CHARACTERS = frozenset("*?\\")
"""In a query, a Patient ID with any of these would match other people's."""


class _Prior(NamedTuple):
    study: Header
    has_same_name: bool


def queue_for_orders(archive: Archive, connection: Connection, orders: Sequence[Order]) -> None:
    """Queue a prefetch for new or changed orders, under each rule that looks as far ahead."""
    for name, rule in archive.settings.prefetch.items():
        if rule.worklist:  # the rule follows a peer's worklist, and not the archive's
            continue
        days = _days_covered(rule)
        order_ids = [order.id for order in orders if order.date in days]
        if order_ids:
            payload = {"rule": name, "orders": order_ids}
            job_queue.add(connection, PREFETCH, payload, rule.peer, key=None)


def run(archive: Archive, networks: Networks, job: Job) -> dict[str, Any]:
    """Run a prefetch job: queue a pull for each expected patient's priors that are lacking.

    If a peer does not list everything, what it does list is queued, and the job then fails.
    """
    rule = jobs.rule_of(job, archive.settings.prefetch)
    source = remote_query.pull_source(archive, networks, rule.peer, rule.match)
    order_by_person = {}
    gaps = []
    try:
        for order in _expected_orders(archive, networks, rule, job.order.get("orders")):
            person = (Patient.of(order), *demographics(order).values())
            order_by_person[person] = order
    except AnswerCutShort as error:
        gaps.append(str(error))
    queued = 0
    for order in order_by_person.values():
        jobs.stop_if_cancelled()
        priors = _find_priors(source, order, gaps)
        queued += scheduled_pulls.queue_incomplete_studies(source, priors[: rule.priors])
    result = {"patients": len(order_by_person), "queued": queued}
    if gaps:
        raise Unfinished(f"Priors may be missing. {gaps[0]}", result, may_pass=False)
    return result


def patients_on_peer_worklists(archive: Archive, networks: Networks) -> set[str]:
    """Return the IDs of the patients on those peers' worklists for which priors are fetched."""
    patient_ids = set()
    for rule in archive.settings.prefetch.values():
        if rule.worklist:
            for order in _expected_orders(archive, networks, rule, order_ids=None):
                patient_id, _ = index_values.patient_of(order)
                patient_ids.add(patient_id)
    return patient_ids


def _find_priors(
    source: remote_query.PullSource, order: Attributes, gaps: list[str]
) -> list[Header]:
    """Return the peer's studies of an order's patient, under any of their IDs, the newest first.

    If the archive has no study to say who the patient is, studies that differ only in the name come
    after the others, as names change. Their patient is checked on arrival, like any other study's.
    Why the peer may have more is added to `gaps`.
    """
    with source.archive.catalog.read() as connection:
        order = relabelling.with_patient_changes(connection, order)
        spellings_by_id = patients.aliases_of(connection, order)
    tolerated: set[str] = set()
    if not spellings_by_id:
        spellings_by_id = {Patient.of(order): [order]}
        tolerated = {"PatientName"}

    priors = []
    for patient, spellings in spellings_by_id.items():
        if not patient.id or _MATCHING_CHARACTERS.intersection(patient.id):
            continue
        listing = source.list_studies(PatientID=patient.id)
        gaps += listing.gaps
        for study in listing:
            if not Patient.of(study.attributes).may_be(patient):
                continue
            differing = set(demographic_conflicts(study.attributes, spellings))
            if differing <= tolerated:
                priors.append(_Prior(study, has_same_name=not differing))
    priors.sort(key=_preference, reverse=True)
    return [prior.study for prior in priors]


def _preference(prior: _Prior) -> tuple[bool, str, str]:
    return prior.has_same_name, prior.study.text("StudyDate"), prior.study.text("StudyTime")


def _days_covered(rule: Prefetch) -> tuple[str, ...]:
    """Return today and each day that a rule looks ahead, as DICOM dates."""
    days = [date.today() + timedelta(days=offset) for offset in range(rule.days_ahead + 1)]
    return tuple(f"{day:%Y%m%d}" for day in days)


def _expected_orders(
    archive: Archive, networks: Networks, rule: Prefetch, order_ids: list[int] | None
) -> Iterator[Attributes]:
    """Yield the open orders of the days that a rule covers, from the worklist that it follows.

    On the archive's own worklist, `order_ids` take the place of the days.
    """
    days = _days_covered(rule)
    if rule.worklist:
        peer = peers.get_destination(archive, rule.worklist)
        date_key = f"{worklist_items.STEP}.{worklist_items.DATE}"
        terms = query_keys.texts_by_path({date_key: f"{days[0]}-{days[-1]}"})
        keys = query_keys.parse(terms)
        for order in networks.to(peer).find_orders(archive, peer, terms):
            has_date = Header(order).item(worklist_items.STEP).values(worklist_items.DATE)
            if not has_date or matching.matches(order, keys):  # the peer may ignore the key
                yield order
        return
    with archive.catalog.read() as connection:
        if order_ids:
            orders = ORDERS.find(connection, state=OPEN_STATES, id=tuple(order_ids))
        else:
            orders = ORDERS.find(connection, state=OPEN_STATES, date=days)
    yield from (order.attributes for order in orders)
