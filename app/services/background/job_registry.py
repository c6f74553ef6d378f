"""List every kind of job and the jobs that recur, and set up the runner that does them."""

import logging
import threading
import time
from collections.abc import Callable
from functools import partial
from typing import Any

from app.catalog.repositories.job_queue import Job
from app.errors import Unavailable
from app.services.archive import Archive
from app.services.background import change_feed, rendition_jobs
from app.services.dose import calculation
from app.services.exchange import printing, pulling, routing, scheduled_pulls, sending, webhooks
from app.services.exchange.network import Networks
from app.services.jobs import DAY, RecurringJob, Runner
from app.services.monitoring import syslog
from app.services.preservation import commitment, copies, eviction, integrity
from app.services.recovery import upgrades
from app.services.workflow import prefetch

log = logging.getLogger(__name__)

KINDS: dict[str, Callable[[Archive, Networks, Job], dict[str, Any]]] = {
    sending.SEND: sending.run_send,
    routing.FORWARD: sending.run_send,
    commitment.COMMIT: commitment.run,
    webhooks.WEBHOOK: webhooks.run,
    pulling.PULL: pulling.run_pull,
    scheduled_pulls.SCHEDULED_PULL: scheduled_pulls.run_scheduled_pull,
    prefetch.PREFETCH: prefetch.run,
    eviction.EVICT: eviction.run,
    printing.PRINT: printing.run,
    calculation.DOSE: lambda archive, _, job: calculation.run(archive, job),
    copies.COPY: lambda archive, _, job: copies.run(archive, job),
    rendition_jobs.RENDITIONS: lambda archive, _, job: rendition_jobs.run(archive, job),
    integrity.VERIFY: lambda archive, _, job: integrity.run_verify(archive, job),
}
"""The function that does each kind of job."""

# In seconds.
_MINUTE = 60
_EVICTION_PAUSE = 60
_POLL_PAUSE = 0.5
_OUTAGE_PAUSE = 5
_FAILURE_PAUSE = 30


def create_runner(archive: Archive, networks: Networks) -> Runner:
    """Start the background threads, and return the job runner, which is not yet running."""
    recurring_jobs = _recurring_jobs(archive)
    archive.reserve.allocate()
    loops = [change_feed.keep_following, _keep_journal_and_copies_current, upgrades.keep_filling_in]
    if archive.settings.audit.syslog:
        loops.append(syslog.keep_forwarding)
    for loop in loops:
        threading.Thread(target=loop, args=[archive], daemon=True).start()
    work_by_kind = {kind: partial(work, archive, networks) for kind, work in KINDS.items()}
    return Runner(archive, work_by_kind, recurring_jobs)


def _recurring_jobs(archive: Archive) -> list[RecurringJob]:
    """Return the jobs that the settings call for: verify, renditions, and those of peers."""
    settings = archive.settings
    jobs = [RecurringJob(integrity.VERIFY, pause=settings.verify_days * DAY)]
    if settings.storage.renditions:
        jobs.append(RecurringJob(rendition_jobs.RENDITIONS, pause=DAY))
    for kind, rules in (
        (scheduled_pulls.SCHEDULED_PULL, settings.pulls),
        (prefetch.PREFETCH, settings.prefetch),
    ):
        for name, rule in rules.items():
            pause = rule.every_minutes * _MINUTE
            jobs.append(RecurringJob(kind, pause, peer=rule.peer, rule=name))
    for title, peer in settings.peers.items():
        if peer.evict_below:
            is_due = partial(eviction.is_due, archive, title)
            jobs.append(
                RecurringJob(
                    eviction.EVICT, _EVICTION_PAUSE, peer=title, rule=title, is_needed=is_due
                )
            )
    return jobs


def _keep_journal_and_copies_current(archive: Archive) -> None:
    """Write out journal entries that a crash or an outage has left, and have the copies follow.

    This runs for as long as the process does. It also restores the disk reserve after its use,
    and has the renditions follow.
    """
    is_first_round = True
    while True:
        try:
            archive.journal.flush()
            copies.queue_jobs(archive, always=is_first_round)
            if is_first_round:
                rendition_jobs.queue_whole_pass(archive)
            is_first_round = False
            rendition_jobs.queue_for_changes(archive)
            archive.reserve.allocate()
        except Unavailable as error:
            log.error("The journal or its copies are held up: %s", error)
            time.sleep(_OUTAGE_PAUSE)
        except Exception:
            log.exception("Keeping the journal and the copies failed unexpectedly")
            time.sleep(_FAILURE_PAUSE)
        time.sleep(_POLL_PAUSE)
