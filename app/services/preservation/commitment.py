"""Storage commitment (PS3.4 J, PS3.18 13): an instance counts once its bytes are rehashed.

A request is a job, which is in the catalog before the request is acknowledged.
"""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import astuple, dataclass
from itertools import groupby
from typing import Any

from app.catalog import locator
from app.catalog.database import Connection
from app.catalog.records import Hidden, StoredInstance
from app.catalog.repositories import job_queue
from app.catalog.repositories.job_queue import Job, State
from app.config import MIB
from app.dicom import sop_classes, statuses
from app.dicom.header import Header
from app.dicom.json_model import Attributes, by_keyword
from app.dicom.uids import UID
from app.errors import BadRequest, InUse, NotFound, Unavailable
from app.services import audit, jobs
from app.services.archive import Archive
from app.services.callers import Caller, Right
from app.services.exchange import peers
from app.services.exchange.network import Networks
from app.services.preservation import copies
from app.services.retrieval import retrieve
from app.services.stored_files import repair
from app.services.stored_files.inventory import Holding

log = logging.getLogger(__name__)

COMMIT = "commit"
"""A kind of job."""

_CHECKED_AT_ONCE = 512 * MIB
_BATCH = 500


@dataclass(frozen=True, order=True)
class Reference:
    study: str
    series: str
    """These two are empty unless the request was by study."""
    sop_class: str
    uid: str


def references(request: Header) -> list[Reference]:
    found = [
        Reference("", "", item.text("ReferencedSOPClassUID"), item.text("ReferencedSOPInstanceUID"))
        for item in request.items("ReferencedSOPSequence")
    ] or [
        Reference(
            study.text("StudyInstanceUID"),
            series.text("SeriesInstanceUID"),
            kind.text("ReferencedSOPClassUID"),
            item.text("ReferencedSOPInstanceUID"),
        )
        for study in request.items("ReferencedStudySequence")
        for series in study.items("ReferencedSeriesSequence")
        for kind in series.items("ReferencedInstancesBySOPClassSequence")
        for item in kind.items("ReferencedInstanceSequence")
    ]
    if not found or not all(UID.fullmatch(each.uid) for each in found):
        raise BadRequest("Expected ReferencedSOPSequence, with a UID in each item")
    return found


def request_by_peer(
    archive: Archive,
    caller: Caller,
    called: str,
    transaction: str,
    wanted: Sequence[Reference],
    keep: bool,
) -> Job:
    """The job that reports to the caller. With `keep` it is claimed, for `report_now`."""
    order = _order(caller, transaction, wanted) | {"called": called}

    def add(connection: Connection) -> Job:
        is_duplicate = job_queue.by_key(connection, transaction) is not None
        key = None if is_duplicate else transaction
        job = job_queue.add(
            connection, COMMIT, order | {"duplicate": is_duplicate}, caller.name, key
        )
        return (keep and job_queue.claim(connection, job.id)) or job

    return archive.catalog.write(add)


def report_now(archive: Archive, job: Job, deliver: Callable[[Attributes], object]) -> None:
    """Check and deliver in this thread. If that fails, the runner takes the job over."""
    jobs.attempt(archive, job, lambda held: _check_and_deliver(archive, held, deliver))


def request(
    archive: Archive, caller: Caller, transaction: str, wanted: Sequence[Reference]
) -> None:
    """For a caller who will come for the `result`. A small request has it on return."""
    order = _order(caller, transaction, wanted)
    is_small = sum(held.file.size for _, held in _held(archive, wanted) if held) <= _CHECKED_AT_ONCE

    def add(connection: Connection) -> Job | None:
        if job_queue.by_key(connection, transaction):
            raise InUse(f"The transaction UID {transaction} has been used before")
        job = job_queue.add(connection, COMMIT, order, "", transaction)
        return job_queue.claim(connection, job.id) if is_small else None

    if job := archive.catalog.write(add):
        report_now(archive, job, lambda _: None)


def result(archive: Archive, caller: Caller, transaction: str) -> Attributes | None:
    """None while it is being worked out."""
    caller.require(Right.COMMIT)
    with archive.catalog.read() as connection:
        job = job_queue.by_key(connection, transaction) if UID.fullmatch(transaction) else None
    if job is None:
        raise NotFound(f"There is no commitment request {transaction}")
    if job.state == State.FAILED:
        raise Unavailable(f"The request could not be worked out: {job.error}")
    return _report(job, job.result["failed"]) if job.state == State.DONE else None


def run(archive: Archive, networks: Networks, job: Job) -> dict[str, Any]:
    if not job.peer:
        return _check_and_deliver(archive, job, lambda _: None)
    to = peers.destination(archive, job.peer, job.order["called"])
    return _check_and_deliver(
        archive, job, lambda report: networks.dimse.report(archive, to, report)
    )


def _order(caller: Caller, transaction: str, wanted: Sequence[Reference]) -> dict[str, Any]:
    caller.require(Right.COMMIT)
    if not UID.fullmatch(transaction):
        raise BadRequest("The transaction UID is missing or is not a UID")
    references, by = (
        [astuple(each) for each in wanted],
        [caller.name, caller.address, caller.protocol],
    )
    return {"transaction": transaction, "references": references, "by": by}


def _check_and_deliver(
    archive: Archive, job: Job, deliver: Callable[[Attributes], object]
) -> dict[str, Any]:
    """Each attempt checks anew, so that a late report is still true. Failures go by position."""
    wanted = [Reference(*each) for each in job.order["references"]]
    pairs: list[tuple[Reference, StoredInstance | None]]
    if job.order.get("duplicate"):
        pairs = [(each, None) for each in wanted]
        reasons = [statuses.DUPLICATE_TRANSACTION] * len(wanted)
    else:
        pairs = list(_held(archive, wanted))
        reasons = [_failure(archive, *pair) for pair in pairs]
        if archive.settings.storage.commitment_waits_for_copies:
            sound = (held for (_, held), reason in zip(pairs, reasons, strict=True) if not reason)
            copies.secure(archive, [Holding.of(each) for each in sound if each])
    failed = {str(position): reason for position, reason in enumerate(reasons) if reason}
    deliver(_report(job, failed))
    _audit(archive, job, [(held, bool(why)) for (_, held), why in zip(pairs, reasons, strict=True)])
    return {"committed": len(wanted) - len(failed), "failed": failed}


def _audit(archive: Archive, job: Job, fates: list[tuple[StoredInstance | None, bool]]) -> None:
    """Each instance that was asked about, if it is held, and whether it has failed."""
    name, address, protocol = job.order.get("by", (job.peer or f"job {job.id}", "", "job"))
    caller, detail = (
        Caller(name, address, protocol=protocol),
        f"transaction {job.order['transaction']}",
    )
    for outcome in (False, True):
        instances = [held for held, failed in fates if held and failed == outcome]
        retrieve.record(archive, caller, instances, detail, outcome, audit.COMMITTED)
    if any(held is None for held, _ in fates):
        archive.trail.record(caller, audit.COMMITTED, detail=detail, failed=True)


def _held(
    archive: Archive, wanted: Sequence[Reference]
) -> Iterator[tuple[Reference, StoredInstance | None]]:
    for start in range(0, len(wanted), _BATCH):
        batch = wanted[start : start + _BATCH]
        with archive.catalog.read() as connection:
            known = locator.versions(connection, {each.uid for each in batch})
        yield from ((each, known[each.uid][0] if each.uid in known else None) for each in batch)


def _failure(archive: Archive, wanted: Reference, held: StoredInstance | None) -> int:
    if not sop_classes.is_storable(wanted.sop_class) and not (
        held and held.sop_class == wanted.sop_class
    ):
        return statuses.CLASS_NOT_SUPPORTED
    if (
        held is None
        or wanted.study not in ("", held.target.study)
        or wanted.series not in ("", held.target.series)
    ):
        return statuses.NO_SUCH_INSTANCE
    if held.sop_class != wanted.sop_class:
        return statuses.CLASS_CONFLICT
    if not repair.is_sound_or_mended(
        archive, held.file.key, held.file.sha256, held.file.is_damaged
    ):
        log.error("Cannot commit to instance %s: its file is damaged or missing", held.uid)
        return statuses.PROCESSING_FAILURE
    is_held = held.is_on_hold or held.hidden == Hidden.BY_STEP
    return statuses.PROCESSING_FAILURE if is_held else statuses.SUCCESS


def _report(job: Job, failed: dict[str, int]) -> Attributes:
    """In the shape that the request had."""
    fates = [
        (Reference(*each), failed.get(str(n), 0)) for n, each in enumerate(job.order["references"])
    ]
    good, bad = [fate for fate in fates if not fate[1]], [fate for fate in fates if fate[1]]
    if fates[0][0].study:
        lists = {"ReferencedStudySequence": _by_study(good), "FailedStudySequence": _by_study(bad)}
    else:
        lists = {"ReferencedSOPSequence": _flat(good), "FailedSOPSequence": _flat(bad)}
    filled = {name: items for name, items in lists.items() if items}
    return by_keyword(TransactionUID=job.order["transaction"], **filled)


def _item(reference: Reference, reason: int) -> Attributes:
    return by_keyword(
        ReferencedSOPInstanceUID=reference.uid, **({"FailureReason": reason} if reason else {})
    )


def _flat(fates: list[tuple[Reference, int]]) -> list[Attributes]:
    return [
        by_keyword(ReferencedSOPClassUID=each.sop_class) | _item(each, reason)
        for each, reason in fates
    ]


def _by_study(fates: list[tuple[Reference, int]], depth: int = 0) -> list[Attributes]:
    levels = (
        ("StudyInstanceUID", "ReferencedSeriesSequence"),
        ("SeriesInstanceUID", "ReferencedInstancesBySOPClassSequence"),
        ("ReferencedSOPClassUID", "ReferencedInstanceSequence"),
    )
    if depth == len(levels):
        return [_item(*fate) for fate in fates]
    name, sequence = levels[depth]
    groups = groupby(sorted(fates), lambda fate: astuple(fate[0])[depth])
    return [
        by_keyword(**{name: uid, sequence: _by_study(list(group), depth + 1)})
        for uid, group in groups
    ]
