"""Everything that the job runner does: each kind of job, and those that recur."""

import logging
import threading
import time
from collections.abc import Callable
from functools import partial
from typing import Any

from app.catalog.repositories.job_queue import Job
from app.dicom import query_keys, transfer_syntaxes
from app.errors import BadRequest, CannotStart, Unavailable
from app.imaging import transcode
from app.services.archive import Archive
from app.services.background import change_feed
from app.services.dose import calculation
from app.services.exchange import peers, printing, pulling, routing, sending, webhooks
from app.services.exchange.network import Networks
from app.services.jobs import DAY, Recurring, Runner
from app.services.monitoring import syslog
from app.services.preservation import commitment, copies, eviction, integrity
from app.services.workflow import prefetch

log = logging.getLogger(__name__)

KINDS: dict[str, Callable[[Archive, Networks, Job], dict[str, Any]]] = {
    sending.SEND: sending.run_send,
    routing.FORWARD: sending.run_send,
    commitment.COMMIT: commitment.run,
    webhooks.WEBHOOK: webhooks.run,
    pulling.PULL: pulling.run_pull,
    pulling.LOOK: pulling.run_look,
    prefetch.PREFETCH: prefetch.run,
    eviction.EVICT: eviction.run,
    printing.PRINT: printing.run,
    calculation.DOSE: lambda archive, _, job: calculation.run(archive, job),
    copies.COPY: lambda archive, _, job: copies.run(archive, job),
    integrity.VERIFY: lambda archive, _, job: integrity.run_verify(archive, job),
}
_EVICTION_PAUSE, _SAFETY_PAUSE = 60, 0.5


def runner(archive: Archive, networks: Networks) -> Runner:
    settings = archive.settings
    recurring = [Recurring(integrity.VERIFY, settings.verify_days * DAY)]
    for kind, rules in ((pulling.LOOK, settings.pulls), (prefetch.PREFETCH, settings.prefetch)):
        recurring += [Recurring(kind, r.every_minutes * 60, r.peer, n) for n, r in rules.items()]
    recurring += [
        Recurring(
            eviction.EVICT, _EVICTION_PAUSE, title, title, partial(eviction.is_due, archive, title)
        )
        for title, peer in settings.peers.items()
        if peer.evict_below
    ]
    archive.reserve.keep()
    forwarders = [syslog.keep_forwarding] if settings.audit.syslog else []
    for work in [change_feed.keep_following, _keep_safe, *forwarders]:
        threading.Thread(target=work, args=[archive], daemon=True).start()
    kinds = {kind: partial(work, archive, networks) for kind, work in KINDS.items()}
    return Runner(archive, kinds, recurring)


def _keep_safe(archive: Archive) -> None:
    """Write out an entry that a crash or an outage has left, and have the copies follow."""
    is_first = True
    while True:
        try:
            archive.journal.flush()
            copies.plan(archive, always=is_first)
            is_first = False
            archive.reserve.keep()
        except Unavailable as error:
            log.error("The journal or its copies are held up: %s", error)
            time.sleep(10 * _SAFETY_PAUSE)
        except Exception:
            log.exception("Keeping the journal and the copies failed unexpectedly")
            time.sleep(60 * _SAFETY_PAUSE)
        time.sleep(_SAFETY_PAUSE)


def check(archive: Archive) -> None:
    """A rule that is mistyped stops the start, and does not just never match."""
    settings = archive.settings
    rules = [(f"routes.{n}", each.match, [each.to]) for n, each in enumerate(settings.routes)]
    rules += [(f"pulls.{name}", each.match, [each.peer]) for name, each in settings.pulls.items()]
    rules += [
        (f"prefetch.{name}", each.match, [each.peer, each.worklist or each.peer])
        for name, each in settings.prefetch.items()
    ]
    for name, match, titles in rules:
        try:
            query_keys.parse(query_keys.terms_of(match))
        except BadRequest as error:
            raise CannotStart(f"The setting {name}.match is not valid: {error}") from error
        for title in {each for each in titles if not peers.find(archive, each)}:
            log.warning("%s names %s, which is not a peer; its jobs wait until it is", name, title)
    for number, route in enumerate(settings.routes):
        if route.syntax and transfer_syntaxes.by_uid(route.syntax) not in transcode.TARGETS:
            raise CannotStart(f"The setting routes.{number}.syntax has no encoder: {route.syntax}")
