"""Who may associate, and which of the presentation contexts that they propose are accepted."""

import ipaddress
import socket
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum
from typing import get_args

from pydicom.uid import UID
from pynetdicom import build_context
from pynetdicom.pdu_primitives import A_ASSOCIATE
from pynetdicom.presentation import PresentationContext

from app.config import Service, Settings
from app.dicom import classes, syntaxes
from app.dicom.syntaxes import Syntax
from bridge.link import APPLICATION_CONTEXT

_SERVICES: dict[str, Service] = {classes.VERIFICATION: "echo"}

# A context's result, PS3.8 9.3.3.2
ACCEPTED, _NOT_ALLOWED, _UNKNOWN_CLASS, _NO_SYNTAX = 0, 1, 3, 4


class Reason(Enum):
    """The result, the source and the reason of a rejection (PS3.8 9.3.4)."""

    APPLICATION_CONTEXT = (1, 1, 2)
    CALLING_TITLE = (1, 1, 3)
    CALLED_TITLE = (1, 1, 7)
    LIMIT = (2, 3, 2)


@dataclass
class Rejected(Exception):
    reason: Reason
    remedy: str


def admit(settings: Settings, request: A_ASSOCIATE, address: str) -> frozenset[Service]:
    """The services that the requestor may use."""
    title = request.calling_ae_title
    if request.application_context_name != APPLICATION_CONTEXT:
        raise Rejected(Reason.APPLICATION_CONTEXT, "its application context is not DICOM's")
    peer = settings.peers.get(title)
    if peer and _is_at(peer.host, address):
        return peer.allow
    admit = settings.dicom.admit
    if admit == "anyone" or (admit == "auto" and not settings.exposed):
        return peer.allow if peer else frozenset(get_args(Service))
    remedy = f'to admit it, set [peers."{title}"] host = "{address}"'
    raise Rejected(Reason.CALLING_TITLE, remedy)


def service_of(sop_class: str) -> Service | None:
    return _SERVICES.get(sop_class) or ("store" if classes.is_storable(sop_class) else None)


def answer(proposed: PresentationContext, allowed: frozenset[Service]) -> PresentationContext:
    service = service_of(proposed.abstract_syntax or "")
    offered = [syntaxes.by_uid(uid) for uid in proposed.transfer_syntax]
    usable = (
        offered if service == "store" else [each for each in offered if each in syntaxes.NATIVE]
    )
    chosen = _preferred(usable) if usable else syntaxes.IMPLICIT
    context = build_context(proposed.abstract_syntax or "", UID(chosen.uid))
    context.context_id = proposed.context_id
    if service is None:
        context.result = _UNKNOWN_CLASS
    else:
        context.result = (
            _NOT_ALLOWED if service not in allowed else ACCEPTED if usable else _NO_SYNTAX
        )
    return context


def _preferred(offered: Sequence[Syntax]) -> Syntax:
    """The sender's first that loses nothing. Of the plain three, explicit keeps the most."""
    first = min(offered, key=lambda syntax: (syntax.lossy, not syntaxes.is_known(syntax.uid)))
    plain = (syntaxes.EXPLICIT, syntaxes.IMPLICIT, syntaxes.BIG_ENDIAN)
    return next(each for each in plain if each in offered) if first in plain else first


def _is_at(host: str, address: str) -> bool:
    try:
        known = {_plain(str(entry[4][0])) for entry in socket.getaddrinfo(host, None)}
    except (OSError, UnicodeError):
        return False
    return _plain(address) in known


def _plain(address: str) -> object:
    parsed = ipaddress.ip_address(address.partition("%")[0])
    return getattr(parsed, "ipv4_mapped", None) or parsed
