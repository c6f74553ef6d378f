"""Decide whether to accept an association request, by its AE titles, its address and TLS."""

from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple

from pynetdicom.pdu_primitives import A_ASSOCIATE

from app.config import Peer
from app.errors import Unavailable
from app.services.archive import Archive
from app.services.callers import admits_unlisted
from app.services.exchange import peers
from bridge import hosts
from bridge.upper_layer.association import APPLICATION_CONTEXT


class RejectionReason(Enum):
    """The result, the source and the reason of a rejection (PS3.8 9.3.4)."""

    NONE_GIVEN = (1, 1, 1)
    APPLICATION_CONTEXT = (1, 1, 2)
    CALLING_TITLE = (1, 1, 3)
    CALLED_TITLE = (1, 1, 7)
    CONGESTION = (2, 3, 1)
    LIMIT = (2, 3, 2)


@dataclass
class AssociationRejected(Exception):
    """An association request is rejected. The peer is told the reason; the remedy is logged."""

    reason: RejectionReason
    remedy: str


class AdmittedPeer(NamedTuple):
    """A requestor's settings, which are the defaults unless it is a listed peer."""

    peer: Peer
    is_listed: bool


def admit(archive: Archive, request: A_ASSOCIATE, address: str, is_secure: bool) -> AdmittedPeer:
    """Return the settings of a requestor that may associate, or raise `AssociationRejected`."""
    dicom = archive.settings.dicom
    title = request.calling_ae_title
    if request.application_context_name != APPLICATION_CONTEXT:
        raise AssociationRejected(
            RejectionReason.APPLICATION_CONTEXT, "its application context is not DICOM's"
        )
    try:
        _check_called_title(archive, request.called_ae_title)
        peer = peers.find(archive, title)
    except Unavailable as error:
        raise AssociationRejected(RejectionReason.CONGESTION, str(error)) from error
    if peer and not any(hosts.resolves_to(host, address) for host, _ in peer.addresses):
        raise AssociationRejected(
            RejectionReason.CALLING_TITLE,
            f'to admit it, set [peers."{title}"] host = "{address}", or add that to its hosts',
        )
    if not peer and not admits_unlisted(archive.settings):
        raise AssociationRejected(
            RejectionReason.CALLING_TITLE, f'to admit it, set [peers."{title}"] host = "{address}"'
        )
    needs_tls = dicom.tls == "required" or (peer is not None and peer.tls)
    if needs_tls and not is_secure:
        setting = 'dicom.tls = "required"' if dicom.tls == "required" else f'peers."{title}".tls'
        raise AssociationRejected(
            RejectionReason.NONE_GIVEN, f"it did not use TLS, which {setting} demands"
        )
    return AdmittedPeer(peer or Peer(host=address), is_listed=peer is not None)


def _check_called_title(archive: Archive, called: str) -> None:
    """Reject a called AE title that is not the archive's. With the alias `*`, any title is.

    A peer's `calling_ae_title` counts for every requestor, as an archive that is pulled from may
    send the instances under another title than the one that it was asked under.
    """
    dicom = archive.settings.dicom
    own_titles = {dicom.ae_title, dicom.original_ae_title, dicom.rejected_ae_title, *dicom.aliases}
    if own_titles.isdisjoint((called, "*")) and not peers.is_calling_title(archive, called):
        remedy = (
            f'it called "{called}", not {dicom.ae_title}; to admit it, add that to dicom.aliases'
        )
        raise AssociationRejected(RejectionReason.CALLED_TITLE, remedy)
