"""Act on the change feed: forward, reconcile, call webhooks, and decide when a study is complete.

A mark holds the ID of the last change that has been acted on. A change is written in the
transaction that makes it, and the jobs that it calls for are written in the transaction that moves
the mark past it. So each change is acted on once, and ingest waits for none of this.
"""

import logging
import time
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from datetime import timedelta
from functools import partial

from app.catalog import postgresql
from app.catalog.database import Connection
from app.catalog.repositories import arriving_studies, job_queue, marks, study_summaries
from app.catalog.repositories.changes import CHANGES, Change, has_unread_changes
from app.catalog.repositories.orders import ORDERS
from app.catalog.repositories.study_summaries import StudySummary
from app.errors import Unavailable
from app.services.archive import Archive
from app.services.dose import calculation
from app.services.exchange import routing, webhooks
from app.services.jobs import PlannedJob
from app.services.workflow import mpps, reconciliation

log = logging.getLogger(__name__)

_MARK = "followed"
_BATCH_SIZE = 250

# In seconds.
_POLL_PAUSE = 0.5
_OUTAGE_PAUSE = 2.5
_FAILURE_PAUSE = 30

_ACTIVITY = ("stored", "replaced", "released", "reinstated", "performed")
"""The kinds of change after which a study has to become complete again."""


@dataclass(frozen=True)
class _Batch:
    """Changes that have been read from the feed, and the jobs that they call for."""

    after: int
    """Where the mark stood when the changes were read."""
    changes: list[Change]
    new_changes: list[Change]
    """The changes that do not come from a recovery."""
    jobs: list[PlannedJob]


def keep_following(archive: Archive) -> None:
    """Follow the change feed for as long as the process runs."""
    while True:
        try:
            if not follow(archive):
                time.sleep(_POLL_PAUSE)
        except Unavailable as error:
            log.error("Routing is held up: %s", error)
            time.sleep(_OUTAGE_PAUSE)
        except Exception:
            log.exception("Following the change feed failed unexpectedly")
            time.sleep(_FAILURE_PAUSE)


def follow(archive: Archive) -> bool:
    """Act on one batch of changes, and tell whether more may be waiting.

    Any number of nodes may do this at once.
    """
    has_more = False
    if has_unread_changes(archive.catalog, _MARK):
        batch = _read_batch(archive)
        if batch.changes:
            archive.catalog.write(partial(_act_on_batch, archive, batch))
        has_more = len(batch.changes) == _BATCH_SIZE
    # While changes are waiting, a study may only seem to be quiet.
    if not has_more and arriving_studies.is_any_quiet(archive.catalog):
        archive.catalog.write(_complete_quiet_studies)
    return has_more


def announce_complete(connection: Connection, uids: Collection[str]) -> None:
    """Announce studies as complete. A hidden study is left out, and starts anew when shown."""
    studies = study_summaries.find_studies(connection, uids)
    announcements = []
    for uid in uids:
        study = studies.get(uid)
        if study is not None and not study.is_held and not study.hidden:
            announcements.append({"kind": "complete", "study": uid})
    CHANGES.extend(connection, announcements)


def _read_batch(archive: Archive) -> _Batch:
    """Read the next changes, and plan their jobs.

    Matching the routes reads headers, which is slow, so it is done before the catalog is locked.
    """
    with archive.catalog.read() as connection:
        after = _last_followed(connection)
        changes = CHANGES.find(connection, after=after, limit=_BATCH_SIZE)
        # A catalog that is rebuilt must not send the whole archive out again.
        change_ids = tuple(change.id for change in changes)
        new_changes = CHANGES.find(connection, id=change_ids, recovered=None)
        forwarding_jobs = routing.plan_jobs(archive, connection, new_changes)
        jobs = [*forwarding_jobs, *webhooks.plan_jobs(archive, new_changes)]
    return _Batch(after, changes, new_changes, jobs)


def _last_followed(connection: Connection) -> int:
    return int(marks.get_mark(connection, _MARK) or 0)


def _act_on_batch(archive: Archive, batch: _Batch, connection: Connection) -> None:
    """Move the mark past a batch, add its jobs, and bring its studies' workflow up to date."""
    postgresql.lock_for_transaction(connection, [_MARK])
    if _last_followed(connection) != batch.after:
        return  # another node was quicker
    marks.set_mark(connection, _MARK, batch.changes[-1].id)
    calculation.queue_for_changes(connection, batch.changes)
    for job in batch.jobs:
        job_queue.add(connection, job.kind, job.order, job.peer, key=None)

    changes_by_study: dict[str, list[Change]] = defaultdict(list)
    for change in batch.new_changes:
        if change.study:
            changes_by_study[change.study].append(change)
    studies = study_summaries.find_studies(connection, changes_by_study)
    has_worklist = ORDERS.first(connection) is not None
    if has_worklist:
        for uid, study_changes in changes_by_study.items():
            _reconcile_with_orders(connection, uid, studies.get(uid), study_changes)

    complete_uids = []
    for uid, study_changes in changes_by_study.items():
        is_performed = _note_activity(archive, connection, uid, study_changes)
        if is_performed and uid in studies and _has_all_performed_instances(connection, uid):
            complete_uids.append(uid)
    arriving_studies.end_arrivals(connection, complete_uids)
    announce_complete(connection, complete_uids)


def _reconcile_with_orders(
    connection: Connection, uid: str, study: StudySummary | None, changes: Sequence[Change]
) -> None:
    """Match a study with its order, and complete its orders if the study has become complete."""
    reconciliation.reconcile_study(connection, uid, study)
    if study is not None and any(change.kind == "complete" for change in changes):
        reconciliation.complete_orders(connection, uid, study)


def _note_activity(
    archive: Archive, connection: Connection, uid: str, changes: Sequence[Change]
) -> bool:
    """Restart a study's quiet period if anything has happened to it since it was last complete.

    Returns True if something has, and the modality has said, now or before, that it is done.
    """
    activity: list[Change] = []
    for change in changes:
        if change.kind == "complete":
            activity = []
            arriving_studies.end_arrivals(connection, [uid])
        elif change.kind in _ACTIVITY:
            activity.append(change)
    if not activity:
        return False
    quiet_at = activity[-1].at + timedelta(seconds=archive.settings.workflow.quiet_seconds)
    is_performed = any(change.kind == "performed" for change in activity)
    return arriving_studies.note_arrival(connection, uid, quiet_at, is_performed)


def _has_all_performed_instances(connection: Connection, uid: str) -> bool:
    """Tell whether a study's procedure steps have ended, and all that they made is stored."""
    awaited_uids = mpps.expected_instances(connection, uid)
    instances = study_summaries.instance_senders(connection, uid, None)
    stored_uids = {instance_uid for _, instance_uid, _ in instances}
    return awaited_uids is not None and awaited_uids <= stored_uids


def _complete_quiet_studies(connection: Connection) -> None:
    """Announce as complete the studies to which nothing has come for `workflow.quiet_seconds`."""
    postgresql.lock_for_transaction(connection, [_MARK])
    quiet_uids = arriving_studies.quiet_studies(connection, _BATCH_SIZE)
    arriving_studies.end_arrivals(connection, quiet_uids)
    announce_complete(connection, quiet_uids)
