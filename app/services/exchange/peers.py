"""Look up, edit and echo other DICOM nodes: those in the settings, and those added at run time."""

import time
from dataclasses import dataclass

from app.catalog.repositories import peers as added_peers
from app.config import Dicom, Peer
from app.dicom import charsets
from app.errors import BadRequest, InUse, NotFound
from app.services import audit
from app.services.archive import Archive
from app.services.callers import Caller, Right
from app.services.exchange import peer_syntaxes
from app.services.exchange.network import Destination, Networks


@dataclass(frozen=True)
class ListedPeer:
    """A peer, as the management API lists it."""

    title: str
    peer: Peer
    is_in_file: bool
    """It is in the settings file, and so cannot be edited at run time."""


def find(archive: Archive, title: str) -> Peer | None:
    """Return the peer with this title, if any. The settings file wins over the catalog."""
    if title in archive.settings.peers:
        return archive.settings.peers[title]
    if not title.isprintable():
        return None
    with archive.catalog.read() as connection:
        return added_peers.find(connection, title)


def get_destination(archive: Archive, title: str, calling: str | None = None) -> Destination:
    """Return how to call a peer, or raise `NotFound`.

    `calling` replaces the archive's AE title, and the peer's `calling_ae_title` too.
    """
    peer = find(archive, title)
    if peer is None:
        raise NotFound(f'No peer is called {title}; add [peers."{title}"] to the settings')
    calling = calling or peer.calling_ae_title or archive.settings.dicom.ae_title
    return Destination(title, peer, calling)


def is_calling_title(archive: Archive, title: str) -> bool:
    """Tell whether the archive calls any peer under this AE title."""
    return any(peer.calling_ae_title == title for peer in _all_peers(archive).values())


def spanned_titles(archive: Archive) -> list[str]:
    """Return the titles of the peers that searches are passed on to."""
    return [title for title, peer in _all_peers(archive).items() if peer.span]


def list_peers(archive: Archive, caller: Caller) -> list[ListedPeer]:
    """Return every peer, in the order of their titles."""
    caller.require(Right.SEND)
    by_title = _all_peers(archive)
    return [
        ListedPeer(title, by_title[title], is_in_file=title in archive.settings.peers)
        for title in sorted(by_title)
    ]


def save(archive: Archive, caller: Caller, title: str, peer: Peer) -> bool:
    """Add or replace a peer in the catalog, and tell whether it is new."""
    _check_editable(archive, caller, title)
    if not charsets.is_known(peer.charset or ""):
        raise BadRequest(f"charset {charsets.INVALID_TERM_MESSAGE}")
    if peer.evict_below:
        raise BadRequest("evict_below removes data, so it can be set only in the settings file")
    if fault := find_fault(archive.settings.dicom, peer):
        raise BadRequest(fault)
    hosts = ", ".join(address.host for address in peer.addresses)
    detail = f"set the peer {title} at {peer.url or hosts}"
    archive.audit_trail.record(caller, audit.RECONFIGURED, detail=detail)
    return archive.catalog.write(lambda connection: added_peers.save(connection, title, peer))


def find_fault(settings: Dicom, peer: Peer) -> str | None:
    """Say how a peer's settings clash with the archive's, beginning with the setting's name."""
    special_titles = {
        settings.original_ae_title: "original_ae_title, which gives images without corrections",
        settings.rejected_ae_title: "rejected_ae_title, which gives rejected images too",
    }
    if peer.calling_ae_title and peer.calling_ae_title in special_titles:
        return f"calling_ae_title is dicom.{special_titles[peer.calling_ae_title]}; choose another"
    return peer_syntaxes.find_fault(settings, peer)


def remove(archive: Archive, caller: Caller, title: str) -> None:
    """Remove a peer that was added at run time."""
    _check_editable(archive, caller, title)
    get_destination(archive, title)  # refuses an unknown peer
    archive.audit_trail.record(caller, audit.RECONFIGURED, detail=f"removed the peer {title}")
    archive.catalog.write(lambda connection: added_peers.remove(connection, title))


def echo(archive: Archive, networks: Networks, caller: Caller, title: str) -> float:
    """Check that a peer answers, and return the seconds that it took."""
    caller.require(Right.SEND)
    to = get_destination(archive, title)
    start = time.perf_counter()
    networks.to(to).echo(archive, to)
    return time.perf_counter() - start


def _all_peers(archive: Archive) -> dict[str, Peer]:
    return added_peers.list_peers(archive.catalog) | archive.settings.peers


def _check_editable(archive: Archive, caller: Caller, title: str) -> None:
    caller.require(Right.ADMINISTER)
    if title in archive.settings.peers:
        raise InUse(f"{title} is in the settings file, and can be changed only there")
