"""Make room by removing studies that were pulled, and that their source still holds whole.

The source's answer to a query is no proof, as it may have lost a file. It has to give each instance
back, or, if it has no C-GET, to commit to each.
"""

import logging
import secrets
import shutil
import uuid
from collections.abc import Sequence
from contextlib import closing
from datetime import timedelta
from functools import partial
from typing import Any, TypedDict, cast

from app.catalog import file_rows, index_values, locator, study_decisions
from app.catalog.database import Connection
from app.catalog.indexing.indexer import Indexer
from app.catalog.indexing.parents import Parent
from app.catalog.records import StoredInstance, Target
from app.catalog.repositories import doses, job_queue, pulled_studies, study_summaries
from app.catalog.repositories.base import now
from app.catalog.repositories.job_queue import Job
from app.catalog.repositories.orders import OPEN_STATES, ORDERS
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
from app.services.ingestion.validation import validate
from app.services.jobs import stop_if_cancelled
from app.services.preservation import trash
from app.services.retrieval import retrieve
from app.services.workflow import prefetch

log = logging.getLogger(__name__)

EVICT = "evict"
"""The kind of job that evicts a peer's studies, or waits for its commitment to one of them."""

_CALLER = Caller("eviction", protocol="job")
_RECHECK_AFTER = timedelta(days=1)
"""How long a study that its source did not give back is left alone."""
_REPORT_TIMEOUT_SECONDS = 3600
"""How long a commitment report is waited for."""


class _AwaitedCommitment(TypedDict):
    """The payload of a job that waits for a peer's commitment to one study."""

    study: str
    instances: list[str]
    fingerprint: str
    """The fingerprint of the instances when the peer was asked, to notice any change since."""


def is_due(archive: Archive, title: str) -> bool:
    """Tell whether the free disk space is below a peer's `evict_below`. On S3 it never is."""
    peer = archive.settings.peers.get(title)
    threshold = 0
    if peer and not archive.settings.storage.url:
        threshold = peer.evict_below or 0
    return shutil.disk_usage(archive.settings.data).free < threshold


def run(archive: Archive, networks: Networks, job: Job) -> dict[str, Any]:
    """Run an eviction job, and return how many studies it has removed."""
    if "study" in job.order:
        return {"evicted": 1 if _evict_if_committed(archive, networks, job) else 0}
    return {"evicted": _evict_idle_studies(archive, networks, job.peer)}


def receive_commitment_report(archive: Archive, title: str, report: Header) -> None:
    """Hand a peer's commitment report to the job that waits for it."""
    transaction = report.text("TransactionUID")
    failed_uids = _instance_uids(report, "FailedSOPSequence")
    committed_uids = _instance_uids(report, "ReferencedSOPSequence") - failed_uids

    def wake_job(connection: Connection) -> None:
        job = job_queue.by_key(connection, transaction) if UID.fullmatch(transaction) else None
        if job is None or job.kind != EVICT or job.peer != title:
            raise NotFound("The archive has made no request with this transaction UID")
        awaited = cast(_AwaitedCommitment, job.order)
        is_all_committed = committed_uids.issuperset(awaited["instances"])
        job_queue.wake(connection, job, {"committed": is_all_committed})

    archive.catalog.write(wake_job)


def _instance_uids(report: Header, sequence: str) -> set[str]:
    return {item.text("ReferencedSOPInstanceUID") for item in report.items(sequence)}


def _evict_idle_studies(archive: Archive, networks: Networks, title: str) -> int:
    """Evict the idle studies that came from a peer until there is room, and count them."""
    origin = peers.get_destination(archive, title)
    idle_time = timedelta(hours=archive.settings.workflow.evict_idle_hours)
    with archive.catalog.read() as connection:
        candidates = pulled_studies.idle_studies(connection, title, now() - idle_time)
    if not candidates:
        return 0
    expected_patients = prefetch.patients_on_peer_worklists(archive, networks)
    evicted_count = 0
    for uid in candidates:
        stop_if_cancelled()
        if not is_due(archive, title):
            break
        with archive.catalog.read() as connection:
            instances = _evictable_instances(uid, expected_patients, connection)
        if not instances:
            continue
        try:
            _check_given_back(archive, networks, origin, instances)
        except (PeerRefused, Refused) as error:
            recheck_at = now() + _RECHECK_AFTER
            archive.catalog.write(
                partial(pulled_studies.postpone_eviction, uid=uid, until=recheck_at)
            )
            if isinstance(error, NotOffered):
                _request_commitment(archive, networks, origin, uid, instances)
            else:
                log.warning("Study %s stays, as %s did not give it back. %s", uid, title, error)
            continue
        if _evict(archive, uid, expected_patients, retrieve.fingerprint(instances)):
            evicted_count += 1
    return evicted_count


def _request_commitment(
    archive: Archive,
    networks: Networks,
    origin: Destination,
    study_uid: str,
    instances: Sequence[StoredInstance],
) -> None:
    """Ask a peer to commit to a study. A job waits for the report, which may come to any node."""
    transaction = f"2.25.{uuid.uuid4().int}"  # a UID that is derived from a UUID (PS3.5 B.2)
    payload = _AwaitedCommitment(
        study=study_uid,
        instances=[instance.uid for instance in instances],
        fingerprint=retrieve.fingerprint(instances),
    )
    references = [
        by_keyword(ReferencedSOPClassUID=instance.sop_class, ReferencedSOPInstanceUID=instance.uid)
        for instance in instances
    ]
    request = by_keyword(TransactionUID=transaction, ReferencedSOPSequence=references)
    job = archive.catalog.write(
        lambda connection: job_queue.add(
            connection, EVICT, dict(payload), origin.title, transaction, _REPORT_TIMEOUT_SECONDS
        )
    )
    try:
        if report := networks.dimse.request_commitment(archive, origin, request):
            receive_commitment_report(archive, origin.title, report)
    except PeerRefused as error:
        log.warning("%s offers no C-GET, and refuses to commit. %s", origin.title, error)
        archive.catalog.write(partial(job_queue.wake, waiting=job, result={"committed": False}))


def _evict_if_committed(archive: Archive, networks: Networks, job: Job) -> bool:
    """Evict the study that a job has waited for, if its source has committed to all of it."""
    awaited = cast(_AwaitedCommitment, job.order)
    uid = awaited["study"]
    if not job.result.get("committed"):
        log.warning("Study %s stays, as %s has not committed to all of it", uid, job.peer)
        return False
    expected_patients = prefetch.patients_on_peer_worklists(archive, networks)
    if not is_due(archive, job.peer):
        return False
    return _evict(archive, uid, expected_patients, awaited["fingerprint"])


def _evictable_instances(
    uid: str, expected_patients: set[str], connection: Connection
) -> list[StoredInstance]:
    """Return a study's instances, or none if it is needed soon or has anything that is only here.

    Earlier versions, decisions and corrections are only here.
    """
    study = Indexer(connection, str(_CALLER)).parent(Level.STUDY, uid)
    instances = locator.all_instances_of_study(connection, uid)
    summary = study_summaries.find_studies(connection, [uid]).get(uid)
    if (
        study is None
        or summary is None
        or file_rows.count_files_in_study(connection, study.id) > len(instances)
        or any(study_decisions.export_decisions(connection, uid).values())
        or summary.is_corrected
        or _is_patient_expected(connection, study, expected_patients)
    ):
        return []
    return sorted(instances, key=lambda instance: instance.id)


def _is_patient_expected(
    connection: Connection, study: Parent, expected_patients: set[str]
) -> bool:
    """Tell whether a study's patient is on another system's worklist, or has an open order here."""
    patient_id, _ = index_values.patient_of(study.shown)
    if patient_id in expected_patients:
        return True
    return ORDERS.count(connection, patient_id=patient_id, state=OPEN_STATES) > 0


def _check_given_back(
    archive: Archive, networks: Networks, origin: Destination, instances: Sequence[StoredInstance]
) -> None:
    """Fetch the instances from their source, and raise unless each comes as it is stored here."""
    outstanding = {instance.uid: instance for instance in instances}
    with closing(networks.to(origin).fetch(archive, origin, instances)) as spools:
        for spool in spools:
            received = validate(archive, spool, origin.title, archive.limits.for_stored_files())
            instance = outstanding.get(received.uid)
            if instance and received.compare_with(archive, instance.file) == "same":
                del outstanding[received.uid]
    if outstanding:
        raise PeerRefused(f"Instance {min(outstanding)} did not come, or is not as it is held here")


def _evict(archive: Archive, uid: str, expected_patients: set[str], fingerprint: str) -> bool:
    """Delete and purge a study in one step, unless it has changed since it was checked."""

    def delete_and_purge(connection: Connection) -> bool:
        instances = _evictable_instances(uid, expected_patients, connection)
        if retrieve.fingerprint(instances) != fingerprint:
            return False
        indexer = Indexer(connection, str(_CALLER))
        dose = doses.export_dose(connection, uid)
        trashed = trash.move_to_trash(indexer, _CALLER, Target(uid), instances)
        if dose:  # the patient's dose has to outlast the study
            EVICTED.add(connection, study=uid, life=secrets.token_hex(8), dose=dose)
        trash.purge_in_transaction(indexer, _CALLER, trashed.id)
        indexer.finish()
        return True

    calculation.calculate_study(archive, uid)
    stop_if_cancelled()
    return trash.run_purge_transaction(archive, delete_and_purge)
