"""Pull the earlier studies of patients who are on a worklist."""

from collections.abc import Sequence
from datetime import date, timedelta
from typing import Any

from app.catalog import index_values, patients
from app.catalog.database import Connection
from app.catalog.repositories import job_queue
from app.catalog.repositories.job_queue import Job
from app.catalog.repositories.orders import ORDERS, Order
from app.config import Prefetch
from app.dicom import query_keys, worklist_items
from app.dicom.header import Header
from app.dicom.identity import Patient, demographics, differences
from app.dicom.json_model import Attributes
from app.services import jobs
from app.services.archive import Archive
from app.services.exchange import peers, pulling
from app.services.exchange.network import Networks
from app.services.patients import relabelling
from app.services.workflow import reconciliation

PREFETCH = "prefetch"
"""A kind of job."""


def for_orders(archive: Archive, connection: Connection, made: Sequence[Order]) -> None:
    for name, rule in archive.settings.prefetch.items():
        days = _days(rule)
        if not rule.worklist and (ids := [each.id for each in made if each.date in days]):
            job_queue.add(connection, PREFETCH, {"rule": name, "orders": ids}, rule.peer, None)


def run(archive: Archive, networks: Networks, job: Job) -> dict[str, Any]:
    rule = jobs.rule_of(job, archive.settings.prefetch)
    origin, queued = pulling.source(archive, networks, rule.peer, rule.match), 0
    expected = _expected(archive, networks, rule, job.order.get("orders"))
    people = {(Patient.of(each), *demographics(each).values()): each for each in expected}
    for order in people.values():
        queued += pulling.queue_lacking(origin, _priors(origin, order)[: rule.priors])
    return {"patients": len(people), "queued": queued}


def _priors(origin: pulling.Source, order: Attributes) -> list[Header]:
    """The peer's studies of an order's patient, under any of their IDs. The newest is first.

    If the archive has no study to say who the patient is, those that differ only in the name come
    after the others, as names change. They are then screened like any other study.
    """
    with origin.archive.catalog.read() as connection:
        order = relabelling.as_due(connection, order)
        known = patients.aliases(connection, order)
    tolerated = set() if known else {"PatientName"}
    found = [
        (differing, each)
        for patient, spellings in (known or {Patient.of(order): [order]}).items()
        if patient.id and not set(patient.id) & set("*?\\")  # which would match other people
        for each in origin.matching(PatientID=patient.id)
        if Patient.of(each.attributes).may_be(patient)
        and (differing := {*differences(each.attributes, spellings)}) <= tolerated
    ]
    found.sort(
        key=lambda e: (not e[0], e[1].text("StudyDate"), e[1].text("StudyTime")), reverse=True
    )
    return [each for _, each in found]


def expected_elsewhere(archive: Archive, networks: Networks) -> set[str]:
    """The IDs of the patients on the peers' worklists for which priors are fetched."""
    rules = (each for each in archive.settings.prefetch.values() if each.worklist)
    found = (order for rule in rules for order in _expected(archive, networks, rule, None))
    return {index_values.patient_of(each)[0] for each in found}


def _days(rule: Prefetch) -> tuple[str, ...]:
    return tuple(f"{date.today() + timedelta(n):%Y%m%d}" for n in range(rule.days_ahead + 1))


def _expected(
    archive: Archive, networks: Networks, rule: Prefetch, ids: list[int] | None
) -> list[Attributes]:
    days = _days(rule)
    if rule.worklist:
        to = peers.destination(archive, rule.worklist)
        terms = query_keys.terms_of(
            {f"{worklist_items.STEP}.{worklist_items.DATE}": f"{days[0]}-{days[-1]}"}
        )
        return list(networks.to(to).find_orders(archive, to, terms))
    chosen: dict[str, Any] = {"id": tuple(ids)} if ids else {"date": days}
    with archive.catalog.read() as connection:
        return [e.attributes for e in ORDERS.find(connection, state=reconciliation.OPEN, **chosen)]
