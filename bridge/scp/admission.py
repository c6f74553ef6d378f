"""Who may associate."""

import ipaddress
import socket
from dataclasses import dataclass
from enum import Enum

from pynetdicom.pdu_primitives import A_ASSOCIATE

from app.config import Peer
from app.errors import Unavailable
from app.services.archive import Archive
from app.services.exchange import peers
from bridge.upper_layer.association import APPLICATION_CONTEXT


class Reason(Enum):
    """The result, the source and the reason of a rejection (PS3.8 9.3.4)."""

    NONE_GIVEN = (1, 1, 1)
    APPLICATION_CONTEXT = (1, 1, 2)
    CALLING_TITLE = (1, 1, 3)
    CALLED_TITLE = (1, 1, 7)
    CONGESTION = (2, 3, 1)
    LIMIT = (2, 3, 2)


@dataclass
class Rejected(Exception):
    reason: Reason
    remedy: str


def admit(
    archive: Archive, request: A_ASSOCIATE, address: str, is_secure: bool
) -> tuple[Peer, bool]:
    """The requestor's settings, and whether it is listed."""
    dicom, title, called = archive.settings.dicom, request.calling_ae_title, request.called_ae_title
    if request.application_context_name != APPLICATION_CONTEXT:
        raise Rejected(Reason.APPLICATION_CONTEXT, "its application context is not DICOM's")
    if not {called, "*"} & {
        dicom.ae_title,
        dicom.original_ae_title,
        dicom.rejected_ae_title,
        *dicom.aliases,
    }:
        remedy = (
            f'it called "{called}", not {dicom.ae_title}; to admit it, add that to dicom.aliases'
        )
        raise Rejected(Reason.CALLED_TITLE, remedy)
    try:
        peer = peers.find(archive, title)
    except Unavailable as error:
        raise Rejected(Reason.CONGESTION, str(error)) from error
    is_open = dicom.admit == "anyone" or (dicom.admit == "auto" and not archive.settings.exposed)
    if not (_is_at(peer.host, address) if peer else is_open):
        raise Rejected(
            Reason.CALLING_TITLE, f'to admit it, set [peers."{title}"] host = "{address}"'
        )
    if not is_secure and (dicom.tls == "required" or (peer and peer.tls)):
        setting = 'dicom.tls = "required"' if dicom.tls == "required" else f'peers."{title}".tls'
        raise Rejected(Reason.NONE_GIVEN, f"it did not use TLS, which {setting} demands")
    return peer or Peer(host=address), peer is not None


def _is_at(host: str | None, address: str) -> bool:
    if host is None:
        return False
    try:
        known = {_plain(str(entry[4][0])) for entry in socket.getaddrinfo(host, None)}
    except (OSError, UnicodeError):
        return False
    return _plain(address) in known


def _plain(address: str) -> object:
    parsed = ipaddress.ip_address(address.partition("%")[0])
    return getattr(parsed, "ipv4_mapped", None) or parsed
