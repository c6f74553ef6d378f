"""Act on the change feed: forward, reconcile, call webhooks, and decide when a study is complete.

A change is written in the transaction that makes it, and the jobs that it calls for are written
in the one that moves the mark past it. So each is acted on once, and ingest waits for none of it.
"""

import logging
import time
from collections import defaultdict
from collections.abc import Collection, Sequence
from datetime import timedelta
from functools import partial

from app.catalog import postgresql
from app.catalog.database import Connection
from app.catalog.repositories import job_queue, marks, study_tracking
from app.catalog.repositories.changes import CHANGES, Change
from app.catalog.repositories.orders import ORDERS
from app.catalog.repositories.study_tracking import Known
from app.errors import Unavailable
from app.services.archive import Archive
from app.services.dose import calculation
from app.services.exchange import routing, webhooks
from app.services.jobs import Wanted
from app.services.workflow import mpps, reconciliation

log = logging.getLogger(__name__)

_MARK = "followed"
_BATCH = 250
_TICK = 0.5
_ARRIVALS = ("stored", "replaced")


def keep_following(archive: Archive) -> None:
    while True:
        try:
            if not follow(archive):
                time.sleep(_TICK)
        except Unavailable as error:
            log.error("Routing is held up: %s", error)
            time.sleep(5 * _TICK)
        except Exception:
            log.exception("Following the change feed failed unexpectedly")
            time.sleep(60 * _TICK)


def follow(archive: Archive) -> bool:
    """One batch, and whether more is waiting. Any number of nodes may do this at once."""
    changes: list[Change] = []
    if study_tracking.has_news(archive.catalog, _MARK):
        with archive.catalog.read() as connection:
            reached = int(marks.mark(connection, _MARK) or 0)
            changes = CHANGES.find(connection, after=reached, limit=_BATCH)
            # A catalog that is rebuilt must not send the whole archive out again.
            ids = tuple(each.id for each in changes)
            news = CHANGES.find(connection, id=ids, recovered=None)
            # Matching reads headers, so it is done before the catalog is locked.
            wanted = [*routing.plan(archive, connection, news), *webhooks.plan(archive, news)]
        if changes:
            archive.catalog.write(partial(_advance, archive, reached, changes, news, wanted))
    if len(changes) < _BATCH and study_tracking.is_any_quiet(archive.catalog):
        archive.catalog.write(_complete_the_quiet)
    return len(changes) == _BATCH


def complete(connection: Connection, uids: Collection[str]) -> None:
    """Announce studies as complete. One that is hidden starts anew when it is shown."""
    known = study_tracking.studies(connection, uids)
    shown = [uid for uid in uids if uid in known and not (known[uid].is_held or known[uid].hidden)]
    CHANGES.extend(connection, [{"kind": "complete", "study": uid} for uid in shown])


def _advance(
    archive: Archive,
    reached: int,
    changes: Sequence[Change],
    news: Sequence[Change],
    wanted: Sequence[Wanted],
    connection: Connection,
) -> None:
    postgresql.take_turns(connection, [_MARK])
    if int(marks.mark(connection, _MARK) or 0) != reached:
        return  # another node was quicker
    marks.set_mark(connection, _MARK, changes[-1].id)
    calculation.plan(connection, changes)
    for each in wanted:
        job_queue.add(connection, each.kind, each.order, each.peer, None)
    by_study: dict[str, list[Change]] = defaultdict(list)
    for change in news:
        if change.study:
            by_study[change.study].append(change)
    known = study_tracking.studies(connection, by_study)
    for uid, own in by_study.items() if ORDERS.first(connection) else ():
        reconciliation.find_order(connection, uid, known.get(uid))
        if uid in known and any(each.kind == "complete" for each in own):
            reconciliation.finish_orders(connection, uid, known[uid])
    done = [u for u, own in by_study.items() if _is_done(archive, connection, u, known.get(u), own)]
    study_tracking.end_arrivals(connection, done)
    complete(connection, done)


def _is_done(
    archive: Archive, connection: Connection, uid: str, study: Known | None, changes: list[Change]
) -> bool:
    """Note what has come. True if its steps are completed, and all that they made is here."""
    since: list[Change] = []
    for change in changes:
        if change.kind == "complete":
            since = []
            study_tracking.end_arrivals(connection, [uid])
        elif change.kind in (*_ARRIVALS, "released", "reinstated", "performed"):
            since.append(change)
    if not since:
        return False
    quiet_at = since[-1].at + timedelta(seconds=archive.settings.workflow.quiet_seconds)
    performed = any(each.kind == "performed" for each in since)
    if not study_tracking.note_arrival(connection, uid, quiet_at, performed) or study is None:
        return False
    awaited = mpps.awaited(connection, uid)
    held = {each for _, each, _ in study_tracking.senders(connection, uid, None)}
    return awaited is not None and awaited <= held


def _complete_the_quiet(connection: Connection) -> None:
    postgresql.take_turns(connection, [_MARK])
    quiet = study_tracking.quiet_studies(connection, _BATCH)
    study_tracking.end_arrivals(connection, quiet)
    complete(connection, quiet)
