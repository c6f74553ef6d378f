"""Answer storage commitment requests (PS3.4 J, PS3.18 13).

An instance is committed only once its file has been rehashed, and not while a QA item asks about
its pixels. A request is a job, which is in the catalog before the request is acknowledged.
"""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import astuple, replace
from functools import cache, partial
from typing import Any, NamedTuple, NotRequired, TypedDict, cast

from app.catalog import locator
from app.catalog.batches import in_batches
from app.catalog.database import Connection
from app.catalog.records import Hidden, StoredInstance
from app.catalog.repositories import job_queue
from app.catalog.repositories.job_queue import Job, State
from app.config import MIB
from app.dicom import sop_classes, statuses
from app.dicom.json_model import Attributes
from app.dicom.uids import UID
from app.errors import BadRequest, InUse, NotFound, PeerRefused, Unavailable
from app.services import audit, jobs
from app.services.archive import Archive
from app.services.callers import Caller, Right
from app.services.exchange import peers
from app.services.exchange.network import Networks
from app.services.patients import faulty_images
from app.services.preservation import copies
from app.services.preservation.commitment_data_sets import Reference, Verdict, build_report
from app.services.retrieval import retrieve
from app.services.stored_files import repair
from app.services.stored_files.inventory import CataloguedFile

log = logging.getLogger(__name__)

COMMIT = "commit"
"""The kind of job that answers one request."""

_MAX_BYTES_CHECKED_AT_ONCE = 512 * MIB
"""A request over HTTP for more than this is left to the job runner."""
_UIDS_PER_QUERY = 500


class _Payload(TypedDict):
    """What a commitment job is to do."""

    transaction: str
    references: list[Sequence[str]]
    """The fields of each `Reference`."""
    by: NotRequired[list[Any]]
    """The caller's name, address and protocol."""
    called: NotRequired[str]
    """The AE title that the peer called, under which the archive calls back."""
    duplicate: NotRequired[bool]
    """The transaction UID has been used before, so every instance fails."""


class _Checked(NamedTuple):
    """What was found out about one reference."""

    instance: StoredInstance | None
    failure_reason: int


def accept_dimse_request(
    archive: Archive,
    caller: Caller,
    called: str,
    transaction: str,
    references: Sequence[Reference],
    keep: bool,
) -> Job:
    """Accept a request that came over DIMSE, and return the job that reports to the caller.

    With `keep` the job is claimed, so that the caller can pass it to `report_now`.
    """
    payload = _new_payload(caller, transaction, references)
    payload["called"] = called

    def add_job(connection: Connection) -> Job:
        is_duplicate = job_queue.by_key(connection, transaction) is not None
        key = None if is_duplicate else transaction
        job = job_queue.add(
            connection, COMMIT, {**payload, "duplicate": is_duplicate}, caller.name, key
        )
        if keep and (claimed := job_queue.claim(connection, job.id)):
            return claimed
        return job

    return archive.catalog.write(add_job)


def report_now(archive: Archive, job: Job, deliver: Callable[[Attributes], object]) -> None:
    """Check the instances and deliver the report in this thread. On failure the runner retries."""
    jobs.attempt(archive, job, lambda claimed: _check_and_deliver(archive, claimed, deliver))


def accept_web_request(
    archive: Archive, caller: Caller, transaction: str, references: Sequence[Reference]
) -> None:
    """Accept a request from a caller who will fetch the report later, with `get_report`.

    A small request's report is ready when this returns.
    """
    payload = _new_payload(caller, transaction, references)
    size = sum(instance.file.size for instance in _look_up(archive, references) if instance)
    is_small = size <= _MAX_BYTES_CHECKED_AT_ONCE

    def add_job(connection: Connection) -> Job | None:
        if job_queue.by_key(connection, transaction):
            raise InUse(f"The transaction UID {transaction} has been used before")
        job = job_queue.add(connection, COMMIT, dict(payload), peer="", key=transaction)
        return job_queue.claim(connection, job.id) if is_small else None

    if claimed := archive.catalog.write(add_job):
        report_now(archive, claimed, _deliver_nowhere)


def get_report(archive: Archive, caller: Caller, transaction: str) -> Attributes | None:
    """Return the report for a transaction, or None while it is being worked out."""
    caller.require(Right.COMMIT)
    with archive.catalog.read() as connection:
        job = job_queue.by_key(connection, transaction) if UID.fullmatch(transaction) else None
    if job is None or job.kind != COMMIT:  # an eviction's job has a transaction UID for a key too
        raise NotFound(f"There is no commitment request {transaction}")
    if job.state == State.FAILED:
        raise Unavailable(f"The request could not be worked out: {job.error}")
    if job.state != State.DONE:
        return None
    return _report(_payload_of(job), job.result["failed"])


def run(archive: Archive, networks: Networks, job: Job) -> dict[str, Any]:
    """Run a commitment job. A peer's request is answered on a new association."""
    if not job.peer:
        return _check_and_deliver(archive, job, _deliver_nowhere)
    payload = _payload_of(job)
    destination = peers.get_destination(archive, job.peer, payload["called"])
    if "by" in payload:
        _, address, _ = payload["by"]
        destination = replace(destination, asked_from=address)
    try:
        return _check_and_deliver(
            archive, job, lambda report: networks.dimse.report(archive, destination, report)
        )
    except PeerRefused as error:
        raise jobs.Unfinished(str(error), job.result, may_pass=False) from error


def _new_payload(caller: Caller, transaction: str, references: Sequence[Reference]) -> _Payload:
    """Check the caller's right and the transaction UID, and return the payload for the job."""
    caller.require(Right.COMMIT)
    if not UID.fullmatch(transaction):
        raise BadRequest("The transaction UID is missing or is not a UID")
    return _Payload(
        transaction=transaction,
        references=[astuple(reference) for reference in references],
        by=[caller.name, caller.address, caller.protocol],
    )


def _payload_of(job: Job) -> _Payload:
    return cast(_Payload, job.order)


def _deliver_nowhere(report: Attributes) -> None:
    """Stand in for the delivery to a caller who asks for the report later."""


def _check_and_deliver(
    archive: Archive, job: Job, deliver: Callable[[Attributes], object]
) -> dict[str, Any]:
    """Check the instances, deliver the report, audit it, and return the job's result.

    Each attempt checks anew, so that a late report is still true. The result has each failure
    reason by the position of its instance in the request.
    """
    payload = _payload_of(job)
    references = [Reference(*fields) for fields in payload["references"]]
    if payload.get("duplicate"):
        checks = [_Checked(None, statuses.DUPLICATE_TRANSACTION)] * len(references)
    else:
        checks = _check_instances(archive, references)
    failures = {
        str(position): check.failure_reason
        for position, check in enumerate(checks)
        if check.failure_reason
    }
    deliver(_report(payload, failures))
    _audit(archive, job, checks)
    return {"committed": len(references) - len(failures), "failed": failures}


def _check_instances(archive: Archive, references: Sequence[Reference]) -> list[_Checked]:
    """Rehash each instance, and copy the intact ones if the settings wait for the copies."""
    instances = list(_look_up(archive, references))
    checks = [
        _Checked(instance, _failure_reason(archive, reference, instance))
        for reference, instance in zip(references, instances, strict=True)
    ]
    checks = _fail_faulty_images(archive, checks)
    if archive.settings.storage.commitment_waits_for_copies:
        intact = [
            CataloguedFile.of(instance) for instance, reason in checks if instance and not reason
        ]
        copies.copy_now(archive, intact)
    return checks


def _fail_faulty_images(archive: Archive, checks: list[_Checked]) -> list[_Checked]:
    """Fail the images whose pixels do not fit their headers, unless they have been accepted.

    Their sender may have a sound copy, which it would delete.
    """
    checks = list(checks)
    unsettled = []
    with archive.catalog.read() as connection:
        accepted_hashes = cache(partial(faulty_images.accepted_hashes, connection))
        for position, (instance, reason) in enumerate(checks):
            if instance is None or reason:
                continue
            try:
                fault = faulty_images.fault_of_stored(connection, instance)
            except NotFound:  # it has just been deleted
                checks[position] = _Checked(instance, statuses.NO_SUCH_INSTANCE)
                continue
            if fault and instance.file.sha256 not in accepted_hashes(instance.target.study):
                log.warning("Cannot commit to instance %s. %s", instance.uid, fault)
                checks[position] = _Checked(instance, statuses.PROCESSING_FAILURE)
                unsettled.append(instance)
    faulty_images.open_missing_reviews(archive, unsettled)
    return checks


def _look_up(archive: Archive, references: Sequence[Reference]) -> Iterator[StoredInstance | None]:
    """Yield the served version of each instance, or None for one that the archive lacks."""
    for batch in in_batches(references, _UIDS_PER_QUERY):
        uids = [reference.uid for reference in batch]
        with archive.catalog.read() as connection:
            versions = locator.versions_of(connection, set(uids))
        for uid in uids:
            yield versions[uid][0] if uid in versions else None


def _failure_reason(archive: Archive, reference: Reference, instance: StoredInstance | None) -> int:
    """Return why an instance cannot be committed to, or the status of success, which is 0."""
    has_same_class = instance is not None and instance.sop_class == reference.sop_class
    if not sop_classes.is_storable(reference.sop_class) and not has_same_class:
        return statuses.CLASS_NOT_SUPPORTED
    if (
        instance is None
        or reference.study not in ("", instance.target.study)
        or reference.series not in ("", instance.target.series)
    ):
        return statuses.NO_SUCH_INSTANCE
    if not has_same_class:
        return statuses.CLASS_CONFLICT
    file = instance.file
    if not repair.verify_or_repair(archive, file.key, file.sha256, file.is_damaged):
        log.error("Cannot commit to instance %s: its file is damaged or missing", instance.uid)
        return statuses.PROCESSING_FAILURE
    if instance.is_on_hold or instance.hidden == Hidden.BY_STEP:
        return statuses.PROCESSING_FAILURE
    return statuses.SUCCESS


def _report(payload: _Payload, failures: dict[str, int]) -> Attributes:
    verdicts = [
        Verdict(Reference(*fields), failures.get(str(position), statuses.SUCCESS))
        for position, fields in enumerate(payload["references"])
    ]
    return build_report(payload["transaction"], verdicts)


def _audit(archive: Archive, job: Job, checks: list[_Checked]) -> None:
    """Audit the instances that were committed, those that failed, and any that are unknown."""
    payload = _payload_of(job)
    if "by" in payload:
        name, address, protocol = payload["by"]
        caller = Caller(name, address, protocol=protocol)
    else:
        caller = Caller(job.peer or f"job {job.id}", "", protocol="job")
    detail = f"transaction {payload['transaction']}"
    committed = [instance for instance, reason in checks if instance and not reason]
    failed = [instance for instance, reason in checks if instance and reason]
    retrieve.audit_retrieval(archive, caller, committed, detail, failed=False, kind=audit.COMMITTED)
    retrieve.audit_retrieval(archive, caller, failed, detail, failed=True, kind=audit.COMMITTED)
    if any(check.instance is None for check in checks):
        archive.audit_trail.record(caller, audit.COMMITTED, detail=detail, failed=True)
