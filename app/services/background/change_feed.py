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
from app.catalog.indexing import digests
from app.catalog.repositories import arriving_studies, job_queue, marks, study_summaries
from app.catalog.repositories.changes import CHANGES, Change, has_unread_changes
from app.catalog.repositories.orders import ORDERS
from app.errors import Unavailable
from app.services.archive import Archive
from app.services.dose import calculation
from app.services.exchange import routing, webhooks
from app.services.jobs import PlannedJob
from app.services.workflow import mpps, reconciliation
from app.services.workflow.reconciliation import Resemblance

log = logging.getLogger(__name__)

_MARK = "followed"
_BATCH_SIZE = 250
_STUDIES_PER_BATCH = 25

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
    resemblances: dict[str, Resemblance]
    """The likeliest order of each study that names none."""
    whole_studies: set[str]
    """The studies whose procedure steps, if any, have ended, with all that they made stored."""
    has_more: bool
    """More changes may be waiting."""


def keep_following(archive: Archive) -> None:
    """Follow the change feed for as long as the process runs.

    While the feed is quiet, add the digests that an upgrade has left to be added.
    """
    while True:
        try:
            if not follow(archive) and not digests.add_missing(archive.catalog):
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
        has_more = batch.has_more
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

    Whatever grows with a study or with the worklist is done here, before the catalog is locked.
    """
    with archive.catalog.read() as connection:
        after = _last_followed(connection)
        waiting = CHANGES.find(connection, after=after, limit=_BATCH_SIZE)
        changes = _of_first_studies(waiting)
        # A catalog that is rebuilt must not send the whole archive out again.
        change_ids = tuple(change.id for change in changes)
        new_changes = CHANGES.find(connection, id=change_ids, recovered=None)
        forwarding_jobs = routing.plan_jobs(archive, connection, new_changes)
        jobs = [*forwarding_jobs, *webhooks.plan_jobs(archive, new_changes)]
        uids = {change.study for change in new_changes if change.study}
        resemblances = {}
        if ORDERS.first(connection):
            studies = study_summaries.find_studies(connection, uids)
            resemblances = reconciliation.score_orders(connection, studies)
        active_uids = {change.study for change in new_changes if change.kind in _ACTIVITY}
        whole_studies = {
            uid for uid in uids & active_uids if _has_all_performed_instances(connection, uid)
        }
    has_more = len(waiting) == _BATCH_SIZE or len(changes) < len(waiting)
    return _Batch(after, changes, new_changes, jobs, resemblances, whole_studies, has_more)


def _of_first_studies(changes: list[Change]) -> list[Change]:
    """Return the changes up to the first that would make a batch of too many studies."""
    uids = set()
    for position, change in enumerate(changes):
        uids.add(change.study)
        if len(uids) > _STUDIES_PER_BATCH:
            return changes[:position]
    return changes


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
            study = studies.get(uid)
            reconciliation.reconcile_study(connection, uid, study, batch.resemblances)
            if study is not None and any(change.kind == "complete" for change in study_changes):
                reconciliation.complete_orders(connection, uid, study)

    complete_uids = []
    for uid, study_changes in changes_by_study.items():
        is_performed = _note_activity(archive, connection, uid, study_changes)
        if is_performed and uid in studies and uid in batch.whole_studies:
            complete_uids.append(uid)
    arriving_studies.end_arrivals(connection, complete_uids)
    announce_complete(connection, complete_uids)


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
    if not awaited_uids:
        return awaited_uids is not None
    instances = study_summaries.instance_senders(connection, uid, None)
    stored_uids = {instance_uid for _, instance_uid, _ in instances}
    return awaited_uids <= stored_uids


def _complete_quiet_studies(connection: Connection) -> None:
    """Announce as complete the studies to which nothing has come for `workflow.quiet_seconds`."""
    postgresql.lock_for_transaction(connection, [_MARK])
    quiet_uids = arriving_studies.quiet_studies(connection, _BATCH_SIZE)
    arriving_studies.end_arrivals(connection, quiet_uids)
    announce_complete(connection, quiet_uids)
