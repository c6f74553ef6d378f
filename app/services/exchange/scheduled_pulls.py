"""Queue pulls for a peer's studies: those of each day under a `[pulls]` rule, and priors."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import datetime, timedelta
from functools import partial
from typing import Any

from app.catalog.batches import in_batches
from app.catalog.database import Connection
from app.catalog.records import Target
from app.catalog.repositories import job_queue, marks
from app.catalog.repositories.job_queue import Job
from app.dicom import tags
from app.dicom.header import Header
from app.services import jobs
from app.services.archive import Archive
from app.services.exchange import pulling
from app.services.exchange.network import Networks
from app.services.exchange.pulling import PULL, PullPayload
from app.services.exchange.remote_query import PullSource, pull_source
from app.services.exchange.study_contents import STUDY_INSTANCE_COUNT, count_in
from app.services.jobs import Unfinished

SCHEDULED_PULL = "look"
"""The kind of job that does one turn of a scheduled pull: it queries, and adds pull jobs."""

_MAX_WAITING_PULLS = 1000
_JOBS_PER_TRANSACTION = 100
_MAX_REPORTED_GAPS = 10
_ONE_DAY = timedelta(days=1)
_MIDNIGHT = datetime.min.time()


def run_scheduled_pull(archive: Archive, networks: Networks, job: Job) -> dict[str, Any]:
    """Run one turn of a scheduled pull: query the peer day by day, and add pull jobs.

    It starts where the last turn ended, if that is further back than the rule's range. It stops
    early while too many pull jobs wait. If a day cannot be listed in full, it goes on with the
    others, and then fails with the name of that day.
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
    result: dict[str, Any] = {"queued": 0, "reached": f"{now:%Y-%m-%d}"}
    gaps = list(job.result.get("gaps", ()))  # an earlier attempt has passed those days
    for day, date_keys in _days(start, now):
        jobs.stop_if_cancelled()
        with archive.catalog.read() as connection:
            if len(job_queue.open_payloads(connection, PULL, rule.peer)) >= _MAX_WAITING_PULLS:
                result["reached"] = f"{day:%Y-%m-%d}"
                break
        listing = origin.list_studies(**date_keys)
        result["queued"] += queue_incomplete_studies(origin, listing)
        if listing.gaps:
            gaps = list(dict.fromkeys([*gaps, f"{day:%Y-%m-%d}: {listing.gaps[0]}"]))
            jobs.record_progress(archive, job, {"gaps": gaps})
        reached = min(day + _ONE_DAY, now).timestamp()
        archive.catalog.write(partial(marks.set_mark, name=progress_mark, value=reached))
    if gaps:
        message = f"Studies may be missing. {'. '.join(gaps[:_MAX_REPORTED_GAPS])}"
        raise Unfinished(message, result | {"gaps": gaps}, may_pass=False)
    return result


def queue_incomplete_studies(origin: PullSource, studies: Iterable[Header]) -> int:
    """Add a pull job for each of a peer's studies that is not all here, and return how many.

    A study that someone has deleted from is not pulled again.
    """
    catalog = origin.archive.catalog
    counts = {study.text(tags.STUDY): count_in(study, STUDY_INSTANCE_COUNT) for study in studies}
    title = origin.to.title
    with catalog.read() as connection:
        queued_payloads = job_queue.open_payloads(connection, PULL, title)
        queued_uids = {
            payload["study"] for payload in queued_payloads if payload["match"] == origin.match
        }
        payloads = [
            PullPayload(study=uid, match=origin.match)
            for uid, count in counts.items()
            if uid not in queued_uids
            and not pulling.has_same_count(connection, Target(uid), count)
            and not pulling.deleted_parts(connection, uid)
        ]
    for batch in in_batches(payloads, _JOBS_PER_TRANSACTION):
        catalog.write(partial(_add_pull_jobs, title, batch))
    return len(payloads)


def _add_pull_jobs(title: str, payloads: Sequence[PullPayload], connection: Connection) -> None:
    for payload in payloads:
        job_queue.add(connection, PULL, dict(payload), title, key=None)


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
