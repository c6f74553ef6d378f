"""Other DICOM nodes: those in the settings file, and those added at run time."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from app.catalog import address_book, queue
from app.catalog.queue import Job
from app.catalog.records import Selection, Target
from app.config import Peer
from app.dicom import charsets, syntaxes
from app.errors import BadRequest, InUse, NotFound
from app.services import audit, retrieve
from app.services.archive import Archive
from app.services.callers import Caller, Right
from app.services.jobs import Unfinished
from app.services.network import Delivery, Destination, Networks
from app.services.retrieve import Changes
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
        return address_book.find(connection, title)


def destination(archive: Archive, title: str, calling: str | None = None) -> Destination:
    peer = find(archive, title)
    if peer is None:
        raise NotFound(f'No peer is called {title}; add [peers."{title}"] to the settings')
    return Destination(title, peer, calling or archive.settings.dicom.ae_title)


def spanned(archive: Archive) -> list[str]:
    known = address_book.everyone(archive.catalog) | archive.settings.peers
    return [title for title, peer in known.items() if peer.span]


def listed(archive: Archive, caller: Caller) -> list[Listed]:
    caller.require(Right.SEND)
    known = address_book.everyone(archive.catalog) | archive.settings.peers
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
    return archive.catalog.write(lambda connection: address_book.save(connection, title, peer))


def remove(archive: Archive, caller: Caller, title: str) -> None:
    _check_editable(archive, caller, title)
    destination(archive, title)
    archive.trail.record(caller, audit.RECONFIGURED, detail=f"removed the peer {title}")
    archive.catalog.write(lambda connection: address_book.remove(connection, title))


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
    to, instances = destination(archive, title), retrieve.locate(archive, caller, target, title)
    deliveries = []
    for delivery in networks.to(to).send(archive, to, instances, Changes()):
        deliveries.append(delivery)
        progress(len(deliveries), len(instances))
    return deliveries


def send_later(archive: Archive, caller: Caller, title: str, target: Target) -> Job:
    caller.require(Right.SEND)
    destination(archive, title)
    retrieve.locate(archive, caller, target, title)
    order = {"study": target.study, "series": target.series, "instance": target.instance}
    return archive.catalog.write(lambda connection: queue.add(connection, SEND, order, title, None))


def run_send(archive: Archive, networks: Networks, job: Job) -> dict[str, Any]:
    """A later attempt sends only what an earlier one could not."""
    caller, order = Caller(f"job {job.id}", protocol="job"), job.order
    if "instances" in order:  # of a route, which has nothing to do for those held or deleted since
        wanted = Selection(instances=tuple(order["instances"]))
        instances = retrieve.select(archive, caller, wanted, job.peer)
    else:
        instances = retrieve.locate(archive, caller, Target(**order), job.peer)
    if job.result:
        instances = [each for each in instances if each.uid in job.result["failed"]]
    syntax = syntaxes.by_uid(order["syntax"]) if order.get("syntax") else None
    to, changes = (
        destination(archive, job.peer),
        Changes(order.get("anonymize", False), syntax=syntax),
    )
    deliveries = list(networks.to(to).send(archive, to, instances, changes))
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
    return result
