"""Pull from another archive the instances that this one lacks, on request or on a schedule."""

import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from functools import partial
from typing import Any, TypedDict, cast

from app.catalog import locator
from app.catalog.batches import in_batches
from app.catalog.database import Connection
from app.catalog.records import Hidden, Target
from app.catalog.repositories import job_queue, marks, pulled_studies, study_summaries
from app.catalog.repositories.corrections import CORRECTIONS, PLACEMENTS
from app.catalog.repositories.job_queue import Job
from app.catalog.repositories.trash import TRASH
from app.config import Match
from app.dicom import query_keys, tags
from app.dicom.attributes import Level
from app.dicom.header import Header
from app.dicom.uids import UID
from app.errors import BadRequest, NotFound, PeerRefused
from app.services import audit, jobs
from app.services.archive import Archive
from app.services.callers import Caller, Right
from app.services.exchange import peers
from app.services.exchange.network import Networks
from app.services.exchange.remote_query import PullSource, pull_source
from app.services.jobs import Unfinished

PULL = "pull"
"""The kind of job that pulls one study."""
SCHEDULED_PULL = "look"
"""The kind of job that does one turn of a scheduled pull: it queries, and adds pull jobs."""

_MAX_WAITING_PULLS = 1000
_STUDIES_PER_TRANSACTION = 200
_PROGRESS_INTERVAL_SECONDS = 1
_ONE_DAY = timedelta(days=1)
_MIDNIGHT = datetime.min.time()


class _PullPayload(TypedDict):
    """What a pull job is to fetch."""

    study: str
    match: Match


class PullResult(TypedDict):
    """The counts of a study's instances after a pull."""

    pulled: int
    held: int
    """Those that the archive had before."""
    missing: int
    """Those that the peer lists, and that have not come."""


def pull(origin: PullSource, study: str, progress: Callable[[int, int], object]) -> PullResult:
    """Fetch the instances of a study that the archive lacks, or raise `Unfinished`.

    A pull that was cut off thus goes on where it was. `progress` is told how many of how many came.
    """
    archive = origin.archive
    title = origin.to.title
    _check_study_uid(study)
    contents = _contents_at_peer(origin, study)
    uids_before = _stored_uids(archive, study)
    if not uids_before:
        archive.catalog.write(partial(pulled_studies.note_pulled, uid=study, peer=title))
    lacking_uids = {uid for uids in contents.values() for uid in uids} - uids_before

    refusals = _retrieve(origin, contents, lacking_uids, progress)

    uids_after = _stored_uids(archive, study)
    result = PullResult(
        pulled=len(uids_after - uids_before),
        held=len(uids_before),
        missing=len(lacking_uids - uids_after),
    )
    if refusals or result["missing"] or (contents and not uids_after):
        unexplained = f"{title} says that it sent them, but not to this archive"
        cause = refusals[0] if refusals else unexplained
        raise Unfinished(f"Not every instance has come. {cause}", dict(result), may_pass=True)
    return result


def pull_later(archive: Archive, caller: Caller, title: str, study: str, match: Match) -> Job:
    """Add a job that pulls a study. An unknown peer, a bad key or a bad UID is refused now."""
    caller.require(Right.SEND | Right.STORE)
    peers.get_destination(archive, title)
    query_keys.parse(query_keys.texts_by_path(match))
    _check_study_uid(study)
    payload = _PullPayload(study=study, match=match)
    archive.audit_trail.record(caller, audit.QUERIED, study, f"pull from {title}")
    return archive.catalog.write(
        lambda connection: job_queue.add(connection, PULL, dict(payload), title, key=None)
    )


def run_pull(archive: Archive, networks: Networks, job: Job) -> dict[str, Any]:
    """Run a pull job. It is not tried again if the peer or the study is unknown."""
    payload = cast(_PullPayload, job.order)
    saved_at = time.monotonic()

    def save_progress(done: int, total: int) -> None:
        nonlocal saved_at
        if time.monotonic() > saved_at + _PROGRESS_INTERVAL_SECONDS:
            saved_at = time.monotonic()
            jobs.record_progress(archive, job, {"pulled": done, "missing": total - done})

    try:
        origin = pull_source(archive, networks, job.peer, payload["match"])
        return dict(pull(origin, payload["study"], save_progress))
    except NotFound as error:
        raise Unfinished(str(error), {}, may_pass=False) from error


def queue_incomplete_studies(origin: PullSource, studies: Iterable[Header]) -> int:
    """Add a pull job for each of a peer's studies that is not all here, and return how many.

    A study that someone has deleted from is not pulled again.
    """
    by_uid = {study.text(tags.STUDY): study for study in studies}
    uids = list(by_uid)
    added_count = 0
    for batch in in_batches(uids, _STUDIES_PER_TRANSACTION):
        added_count += origin.archive.catalog.write(partial(_queue_batch, origin, by_uid, batch))
    return added_count


def run_scheduled_pull(archive: Archive, networks: Networks, job: Job) -> dict[str, Any]:
    """Run one turn of a scheduled pull: query the peer day by day, and add pull jobs.

    It starts where the last turn ended, if that is further back than the rule's range. It stops
    early while too many pull jobs wait.
    """
    rule = jobs.rule_of(job, archive.settings.pulls)
    now = datetime.now()
    origin = pull_source(archive, networks, rule.peer, rule.match)
    progress_mark = f"looked {job.order['rule']} {rule.peer} {rule.since}"
    with archive.catalog.read() as connection:
        last_turn_ended = marks.get_mark(connection, progress_mark)
    start = now - timedelta(hours=rule.last_hours)
    if last_turn_ended is not None:
        start = min(start, datetime.fromtimestamp(last_turn_ended))
    elif rule.since:
        start = datetime.combine(rule.since, _MIDNIGHT)
    queued_count = 0
    for day, date_keys in _days(start, now):
        with archive.catalog.read() as connection:
            if len(job_queue.open_payloads(connection, PULL, rule.peer)) >= _MAX_WAITING_PULLS:
                return {"queued": queued_count, "reached": f"{day:%Y-%m-%d}"}
        queued_count += queue_incomplete_studies(origin, origin.find_studies(**date_keys))
        reached = min(day + _ONE_DAY, now).timestamp()
        archive.catalog.write(partial(marks.set_mark, name=progress_mark, value=reached))
    return {"queued": queued_count, "reached": f"{now:%Y-%m-%d}"}


def _check_study_uid(study: str) -> None:
    if not UID.fullmatch(study):
        raise BadRequest("A study is named by its UID")


def _contents_at_peer(origin: PullSource, study: str) -> dict[Target, list[str]]:
    """Return each series to pull, with the UIDs of its instances.

    For a peer that does not list series, it returns the study itself, with no UIDs.
    """
    try:
        contents = origin.find_series_and_instances(study)
    except PeerRefused:  # some archives answer only at study level
        if origin.has_keys_from_level(Level.SERIES):
            raise
        contents = {}
    if contents:
        return contents
    if not origin.find_studies(StudyInstanceUID=study):
        raise NotFound(f"{origin.to.title} has no study {study}")
    if origin.has_keys_from_level(Level.SERIES):  # no series matches
        return {}
    return {Target(study): []}


def _retrieve(
    origin: PullSource,
    contents: dict[Target, list[str]],
    lacking_uids: set[str],
    progress: Callable[[int, int], object],
) -> list[str]:
    """Ask the peer for the lacking instances, series by series, and return its refusals."""
    done = 0

    def count_instance() -> None:
        nonlocal done
        done += 1
        progress(done, max(len(lacking_uids), done))

    refusals = []
    for parent, uids in contents.items():
        targets = [replace(parent, instance=uid) for uid in uids if uid in lacking_uids]
        if len(targets) == len(uids) and not origin.has_keys_from_level(Level.INSTANCE):
            targets = [parent]  # all of it is wanted
        if not targets:
            continue
        try:
            origin.networks.to(origin.to).pull(origin.archive, origin.to, targets, count_instance)
        except PeerRefused as error:  # the peer may still give the other series
            refusals.append(str(error))
    return refusals


def _stored_uids(archive: Archive, study: str) -> set[str]:
    """Return the UIDs of a study's intact instances, with those in series moved out of it."""
    with archive.catalog.read() as connection:
        moved_series = {move.series for move in CORRECTIONS.find(connection, source=study)}
        placements = PLACEMENTS.find(connection, series=tuple(moved_series))
        instances = list(locator.all_instances_of_study(connection, study))
        for placement in placements:
            series = Target(placement.study, placement.series)
            instances += locator.instances_in(connection, series, Hidden.ANY)
    return {instance.uid for instance in instances if not instance.file.is_damaged}


def _queue_batch(
    origin: PullSource,
    remote_studies: dict[str, Header],
    uids: Sequence[str],
    connection: Connection,
) -> int:
    """Add the pull jobs for some of a peer's studies, and return how many."""
    title = origin.to.title
    queued_payloads = job_queue.open_payloads(connection, PULL, title)
    local_studies = study_summaries.find_studies(connection, uids)
    added_count = 0
    for uid in uids:
        if uid in local_studies:
            local_study = Header(local_studies[uid].attributes)
            if _is_complete(connection, uid, local_study, remote_studies[uid]):
                continue
        payload = dict(_PullPayload(study=uid, match=origin.match))
        if payload in queued_payloads or TRASH.count(connection, study=uid, review=None):
            continue
        job_queue.add(connection, PULL, payload, title, key=None)
        added_count += 1
    return added_count


def _is_complete(connection: Connection, uid: str, local: Header, remote: Header) -> bool:
    """Tell whether the archive has as many of a study's instances as the peer, from one sender."""
    count_key = "NumberOfStudyRelatedInstances"
    if local.number(count_key) != remote.number(count_key):
        return False
    # With instances of our own among them, equal counts would prove nothing.
    senders = {
        sender for _, _, sender in study_summaries.instance_senders(connection, uid, uids=None)
    }
    return len(senders) == 1


def _days(start: datetime, end: datetime) -> Iterator[tuple[datetime, Mapping[str, str]]]:
    """Yield each day's midnight, and the keys that match that day's studies from `start` on.

    Peers differ on what a date range with a time range means, and agree on a single date with one.
    """
    day = datetime.combine(start.date(), _MIDNIGHT)
    while day <= end:
        keys = {"StudyDate": f"{day:%Y%m%d}"}
        if start > day:
            keys["StudyTime"] = f"{start:%H%M%S}-235959"
        yield day, keys
        day += _ONE_DAY
