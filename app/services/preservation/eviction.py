"""Make room by removing studies that were pulled, and that their source still holds whole.

Its list is no proof, as it may have lost a file. It has to give each instance back, or, if it has
no C-GET, to commit to each.
"""

import logging
import secrets
import shutil
import uuid
from collections.abc import Sequence
from contextlib import closing
from datetime import timedelta
from functools import partial
from typing import Any

from app.catalog import index_values, locator, maintenance
from app.catalog.database import Connection
from app.catalog.indexing.indexer import Ledger
from app.catalog.indexing.parents import Parent
from app.catalog.records import StoredInstance, Target
from app.catalog.repositories import doses, job_queue, study_tracking
from app.catalog.repositories.base import now
from app.catalog.repositories.job_queue import Job
from app.catalog.repositories.orders import ORDERS
from app.catalog.repositories.trash import EVICTED
from app.dicom.attributes import Level
from app.dicom.header import Header
from app.dicom.json_model import by_keyword
from app.dicom.uids import UID
from app.errors import NotFound, NotOffered, PeerRefused, Refused
from app.services.archive import Archive
from app.services.callers import Caller
from app.services.dose import calculation
from app.services.exchange import peers
from app.services.exchange.network import Destination, Networks
from app.services.ingestion.validation import examine
from app.services.preservation import trash
from app.services.retrieval import retrieve
from app.services.workflow import prefetch
from app.services.workflow.reconciliation import OPEN

log = logging.getLogger(__name__)

EVICT = "evict"
"""A kind of job."""

_CALLER = Caller("eviction", protocol="job")
_RECHECK = timedelta(days=1)
"""How long a study that its source did not give back is left alone."""
_REPORT_SECONDS = 3600
"""How long a commitment report is waited for."""


def is_due(archive: Archive, title: str) -> bool:
    peer = archive.settings.peers.get(title)
    floor = peer and not archive.settings.storage.url and peer.evict_below
    return shutil.disk_usage(archive.settings.data).free < (floor or 0)


def run(archive: Archive, networks: Networks, job: Job) -> dict[str, Any]:
    if "study" in job.order:
        return {"evicted": int(_evict_if_committed(archive, networks, job))}
    origin, evicted = peers.destination(archive, job.peer), 0
    idle = timedelta(hours=archive.settings.workflow.evict_idle_hours)
    with archive.catalog.read() as connection:
        candidates = study_tracking.pulled_and_idle(connection, job.peer, now() - idle)
    expected = prefetch.expected_elsewhere(archive, networks) if candidates else set()
    for uid in candidates:
        if not is_due(archive, job.peer):
            break
        if not (instances := archive.catalog.write(partial(_dispensable, uid, expected))):
            continue
        try:
            _check_given_back(archive, networks, origin, instances)
        except (PeerRefused, Refused) as error:
            archive.catalog.write(partial(study_tracking.spare, uid=uid, until=now() + _RECHECK))
            if isinstance(error, NotOffered):
                _request_commitment(archive, networks, origin, instances)
            else:
                log.warning("Study %s stays, as %s did not give it back. %s", uid, job.peer, error)
        else:
            evicted += _evict(archive, uid, expected, retrieve.fingerprint(instances))
    return {"evicted": evicted}


def take_report(archive: Archive, title: str, report: Header) -> None:
    """Hand a peer's commitment report to the job that waits for it."""
    transaction = report.text("TransactionUID")
    failed, committed = (
        {each.text("ReferencedSOPInstanceUID") for each in report.items(name)}
        for name in ("FailedSOPSequence", "ReferencedSOPSequence")
    )

    def wake(connection: Connection) -> None:
        job = job_queue.by_key(connection, transaction) if UID.fullmatch(transaction) else None
        if job is None or (job.kind, job.peer) != (EVICT, title):
            raise NotFound("The archive has made no request with this transaction UID")
        is_whole = committed - failed >= set(job.order["instances"])
        job_queue.wake(connection, job, {"committed": is_whole})

    archive.catalog.write(wake)


def _request_commitment(
    archive: Archive, networks: Networks, origin: Destination, instances: Sequence[StoredInstance]
) -> None:
    """A job of its own waits for the report, which may come to any node."""
    transaction, uid = f"2.25.{uuid.uuid4().int}", instances[0].target.study
    order = {
        "study": uid,
        "instances": [each.uid for each in instances],
        "fingerprint": retrieve.fingerprint(instances),
    }
    references = [
        by_keyword(ReferencedSOPClassUID=each.sop_class, ReferencedSOPInstanceUID=each.uid)
        for each in instances
    ]
    request = by_keyword(TransactionUID=transaction, ReferencedSOPSequence=references)
    job = archive.catalog.write(
        lambda c: job_queue.add(c, EVICT, order, origin.title, transaction, _REPORT_SECONDS)
    )
    try:
        if report := networks.dimse.request_commitment(archive, origin, request):
            take_report(archive, origin.title, report)
    except PeerRefused as error:
        log.warning("%s offers no C-GET, and refuses to commit. %s", origin.title, error)
        archive.catalog.write(partial(job_queue.wake, waiting=job, result={"committed": False}))


def _evict_if_committed(archive: Archive, networks: Networks, job: Job) -> bool:
    uid = job.order["study"]
    if not job.result.get("committed"):
        log.warning("Study %s stays, as %s has not committed to all of it", uid, job.peer)
        return False
    expected = prefetch.expected_elsewhere(archive, networks)
    return is_due(archive, job.peer) and _evict(archive, uid, expected, job.order["fingerprint"])


def _dispensable(uid: str, expected: set[str], connection: Connection) -> list[StoredInstance]:
    """Its instances; none if anything about it is only here, or if it is needed soon."""
    study = Ledger(connection, str(_CALLER)).parent(Level.STUDY, uid)
    instances = locator.of_study(connection, uid)
    if (
        study is None
        or maintenance.file_count(connection, study.id) > len(instances)
        or any(maintenance.decisions(connection, uid).values())
        or study_tracking.studies(connection, [uid])[uid].is_corrected
        or _is_expected(connection, study, expected)
    ):
        return []
    return sorted(instances, key=lambda each: each.id)


def _is_expected(connection: Connection, study: Parent, elsewhere: set[str]) -> bool:
    patient_id = index_values.patient_of(study.shown)[0]
    return (
        patient_id in elsewhere or ORDERS.count(connection, patient_id=patient_id, state=OPEN) > 0
    )


def _check_given_back(
    archive: Archive, networks: Networks, origin: Destination, instances: Sequence[StoredInstance]
) -> None:
    awaited = {each.uid: each for each in instances}
    with closing(networks.to(origin).fetch(archive, origin, instances)) as spools:
        for spool in spools:
            arrival = examine(archive, spool, origin.title)
            held = awaited.get(arrival.uid)
            if held and arrival.compare(archive, held.file) == "same":
                del awaited[arrival.uid]
    if awaited:
        raise PeerRefused(f"Instance {min(awaited)} did not come, or is not as it is held here")


def _evict(archive: Archive, uid: str, expected: set[str], fingerprint: str) -> bool:
    """Delete and purge in one step, unless the study has changed since it was checked."""

    def work(connection: Connection) -> bool:
        instances = _dispensable(uid, expected, connection)
        if retrieve.fingerprint(instances) != fingerprint:
            return False
        ledger, dose = Ledger(connection, str(_CALLER)), doses.saved(connection, uid)
        entry = trash.discard(ledger, _CALLER, Target(uid), instances)
        if dose:
            EVICTED.add(connection, study=uid, life=secrets.token_hex(8), dose=dose)
        trash.erase(ledger, _CALLER, entry.id)
        ledger.finish()
        return True

    calculation.work_out(archive, uid)
    return trash.purging(archive, work)
