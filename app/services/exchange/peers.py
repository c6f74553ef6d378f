"""Other DICOM nodes: those in the settings file, and those added at run time."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from app.catalog.records import Hidden, Selection, StoredInstance, Target
from app.catalog.repositories import job_queue, peers
from app.catalog.repositories.corrections import CORRECTIONS
from app.catalog.repositories.job_queue import Job
from app.catalog.repositories.rejections import REJECTIONS
from app.config import Peer
from app.dicom import charsets, transfer_syntaxes
from app.errors import BadRequest, InUse, NotFound
from app.services import audit
from app.services.archive import Archive
from app.services.callers import Caller, Right
from app.services.exchange.deliveries import accounted
from app.services.exchange.network import Delivery, Destination, Networks
from app.services.jobs import Unfinished
from app.services.retrieval import retrieve
from app.services.retrieval.retrieve import Changes
from app.wording import counted

SEND = "send"
"""A kind of job."""


@dataclass(frozen=True)
class Listed:
    title: str
    peer: Peer
    is_in_file: bool


def find(archive: Archive, title: str) -> Peer | None:
    if title in archive.settings.peers or not title.isprintable():
        return archive.settings.peers.get(title)
    with archive.catalog.read() as connection:
        return peers.find(connection, title)


def destination(archive: Archive, title: str, calling: str | None = None) -> Destination:
    peer = find(archive, title)
    if peer is None:
        raise NotFound(f'No peer is called {title}; add [peers."{title}"] to the settings')
    return Destination(title, peer, calling or archive.settings.dicom.ae_title)


def spanned(archive: Archive) -> list[str]:
    known = peers.everyone(archive.catalog) | archive.settings.peers
    return [title for title, peer in known.items() if peer.span]


def listed(archive: Archive, caller: Caller) -> list[Listed]:
    caller.require(Right.SEND)
    known = peers.everyone(archive.catalog) | archive.settings.peers
    return [Listed(title, known[title], title in archive.settings.peers) for title in sorted(known)]


def save(archive: Archive, caller: Caller, title: str, peer: Peer) -> bool:
    """Whether it is new."""
    _check_editable(archive, caller, title)
    if not charsets.is_known(peer.charset or ""):
        raise BadRequest(f"charset {charsets.EXPECTED}")
    if peer.evict_below:
        raise BadRequest("evict_below removes data, so it can be set only in the settings file")
    detail = f"set the peer {title} at {peer.url or peer.host}"
    archive.trail.record(caller, audit.RECONFIGURED, detail=detail)
    return archive.catalog.write(lambda connection: peers.save(connection, title, peer))


def remove(archive: Archive, caller: Caller, title: str) -> None:
    _check_editable(archive, caller, title)
    destination(archive, title)
    archive.trail.record(caller, audit.RECONFIGURED, detail=f"removed the peer {title}")
    archive.catalog.write(lambda connection: peers.remove(connection, title))


def _check_editable(archive: Archive, caller: Caller, title: str) -> None:
    caller.require(Right.ADMINISTER)
    if title in archive.settings.peers:
        raise InUse(f"{title} is in the settings file, and can be changed only there")


def echo(archive: Archive, networks: Networks, caller: Caller, title: str) -> float:
    """The seconds that it took."""
    caller.require(Right.SEND)
    to, start = destination(archive, title), time.perf_counter()
    networks.to(to).echo(archive, to)
    return time.perf_counter() - start


def send(
    archive: Archive,
    networks: Networks,
    caller: Caller,
    title: str,
    target: Target,
    progress: Callable[[int, int], object],
) -> list[Delivery]:
    """Send now. `progress` is told how many of how many have been tried."""
    caller.require(Right.SEND)
    to, instances = destination(archive, title), retrieve.find(archive, caller, target, title)
    deliveries, sent = [], networks.to(to).send(archive, to, instances, Changes())
    for delivery in accounted(archive, caller, instances, sent, title):
        deliveries.append(delivery)
        progress(len(deliveries), len(instances))
    return deliveries


def send_later(archive: Archive, caller: Caller, title: str, target: Target) -> Job:
    caller.require(Right.SEND)
    destination(archive, title)
    retrieve.find(archive, caller, target, title)
    order = {"study": target.study, "series": target.series, "instance": target.instance}
    job = archive.catalog.write(
        lambda connection: job_queue.add(connection, SEND, order, title, None)
    )
    archive.trail.record(caller, audit.REQUESTED, target.study, f"job {job.id}: send to {title}")
    return job


def send_again(archive: Archive, caller: Caller, correction_id: int) -> list[Job]:
    """Send what a correction, and those made with it, have changed to the peers that they list."""
    caller.require(Right.ADMINISTER)
    with archive.catalog.read() as connection:
        named = CORRECTIONS.first(connection, id=correction_id)
        if named is None:
            raise NotFound(f"There is no correction {correction_id}")
        made = CORRECTIONS.find(connection, batch=named.batch)
    wanted = {
        (title, Target((each.undone_at and each.source) or each.study, each.series)): None
        for each in made
        for title in each.peers or ()
    }
    for title, target in wanted:  # so that a refusal leaves no jobs behind
        destination(archive, title)
        retrieve.find(archive, caller, target, title)
    return [send_later(archive, caller, title, target) for title, target in wanted]


def run_send(archive: Archive, networks: Networks, job: Job) -> dict[str, Any]:
    """A later attempt sends only what an earlier one could not."""
    caller, order = Caller(f"job {job.id}", protocol="job"), job.order
    instances = _instances_of(archive, caller, job)
    if job.result.get("failed"):
        instances = [each for each in instances if each.uid in job.result["failed"]]
    syntax = transfer_syntaxes.by_uid(order["syntax"]) if order.get("syntax") else None
    to, changes = (
        destination(archive, job.peer),
        Changes(order.get("anonymize", False), syntax=syntax),
    )
    sent = networks.to(to).send(archive, to, instances, changes)
    deliveries = list(accounted(archive, caller, instances, sent, job.peer, changes.anonymize))
    failed = [each for each in deliveries if each.failure]
    result = {
        "sent": job.result.get("sent", 0) + len(deliveries) - len(failed),
        "failed": {each.uid: each.failure for each in failed},
    }
    if failed:
        message = (
            f"{counted(len(failed), 'instance')} could not be sent. The first: {failed[0].failure}"
        )
        raise Unfinished(message, result, may_pass=any(each.may_pass for each in failed))
    # Its old values may have reached the peer after the new ones, which another job has sent.
    if "instances" in order and deliveries:
        present = {each.uid: each.amendments for each in _instances_of(archive, caller, job)}
        if any(present.get(each.uid, each.amendments) != each.amendments for each in instances):
            raise Unfinished("The study was corrected on its way", result, may_pass=True)
    return result


def _instances_of(archive: Archive, caller: Caller, job: Job) -> list[StoredInstance]:
    if "instances" not in job.order:
        return retrieve.find(archive, caller, Target(**job.order), job.peer)
    # A route has nothing to do for what has been held, rejected or deleted since.
    uids = tuple(job.order["instances"])
    found = retrieve.find_selected(
        archive, replace(caller, view=Hidden.ANY), Selection(instances=uids)
    )
    with archive.catalog.read() as connection:
        notes = {each.note for each in REJECTIONS.find(connection, note=uids, state="active")}
    return [each for each in found if not each.hidden or each.uid in notes]
