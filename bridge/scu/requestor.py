"""Open an association to a peer."""

import logging
import socket
from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import NamedTuple

from pydicom.uid import UID
from pynetdicom import build_context, build_role
from pynetdicom.pdu_primitives import A_ASSOCIATE

from app.config import Dicom, Peer
from app.config.value_types import Address
from app.dicom import part10, statuses, transfer_syntaxes
from app.dicom.transfer_syntaxes import TransferSyntax
from app.errors import FilmroomError, PeerFailed, PeerRefused
from app.services.archive import Archive
from app.services.exchange.network import Destination
from bridge import hosts, sop_classes
from bridge.upper_layer import tls
from bridge.upper_layer.association import Association
from bridge.upper_layer.messages import PRIORITIES, Message, PresentationContext

log = logging.getLogger(__name__)

UNCOMPRESSED = (
    transfer_syntaxes.EXPLICIT,
    transfer_syntaxes.IMPLICIT,
    transfer_syntaxes.BIG_ENDIAN,
)
"""The three uncompressed transfer syntaxes, the preferred one first."""

FIRST_CONTEXT_ID = 1
"""The presentation context ID of the first proposal. The others get the next odd numbers."""

_ACCEPTED = 0


class Proposal(NamedTuple):
    """A presentation context to propose: a SOP class and its transfer syntaxes."""

    sop_class: str
    syntaxes: tuple[TransferSyntax, ...]


@contextmanager
def open_association(
    archive: Archive,
    to: Destination,
    proposals: Sequence[Proposal],
    as_provider: bool = False,
    to_receive: Collection[str] = (),
) -> Iterator[Association]:
    """Open an association to a peer, and release it when the `with` block ends without an error.

    Its contexts are the proposals that the peer accepted, of which there may be none. The archive
    proposes the SCP role for the first SOP class if `as_provider` is set, and otherwise for the
    classes in `to_receive`, which the peer is to send on this association.

    The peer's hosts are tried in order until one accepts. No request has been sent by then, so
    none is repeated: what fails within the `with` block is not tried at another host.
    """
    # A caller may give a proposal as a plain pair.
    proposals_by_id = {
        FIRST_CONTEXT_ID + 2 * index: Proposal(*proposal)
        for index, proposal in enumerate(proposals)
    }
    scp_classes = [proposals_by_id[FIRST_CONTEXT_ID].sop_class] if as_provider else to_receive
    with _associate_with_any_host(archive, to, proposals_by_id, scp_classes) as association:
        try:
            yield association
        except GeneratorExit:  # a move that is cancelled still ends in good order
            association.release()
            raise
        association.release()


def priority_for(peer: Peer) -> int:
    """Return the Priority of a request to a peer."""
    return PRIORITIES[peer.priority or "medium"]


def _associate_with_any_host(
    archive: Archive, to: Destination, proposals: dict[int, Proposal], scp_classes: Collection[str]
) -> Association:
    """Return an association with the first of a peer's hosts that accepts one."""
    addresses = hosts.in_calling_order(to)
    if not addresses:
        raise PeerRefused(f"{to.title} has no host, and this needs DIMSE")
    settings = archive.settings.dicom
    if to.patience:  # a silent host must leave time for the others
        timeouts = {
            "connect_timeout_seconds": to.patience / len(addresses),
            "idle_timeout_seconds": to.patience,
        }
        settings = settings.model_copy(update=timeouts)
    failures: list[str] = []
    for address in addresses:
        request = _build_request(settings, to, proposals, scp_classes)
        try:
            association, reply = _associate(archive, settings, to, address, request)
        except PeerFailed as error:
            failures.append(str(error))
            continue
        if failures:
            log.warning("Calling %s at %s instead. %s", to.title, address, ". ".join(failures))
        association.contexts.update(_accepted_contexts(reply, proposals))
        return association
    raise PeerFailed(". ".join(failures))


def _associate(
    archive: Archive, settings: Dicom, to: Destination, address: Address, request: A_ASSOCIATE
) -> tuple[Association, A_ASSOCIATE]:
    """Request an association of one host, and return it with the host's acceptance."""
    connection = _connect(archive, to, address, settings.connect_timeout_seconds)
    with ExitStack() as closing_on_failure:
        association = closing_on_failure.enter_context(
            Association(connection, settings, accepting=False, limits=archive.limits)
        )
        association.send_association(request)
        try:
            reply = association.receive_association()
        except PeerFailed as error:
            raise PeerFailed(f"Cannot associate with {to.title} at {address}: {error}") from error
        if reply.result:
            where = f" at {address}" if len(to.peer.addresses) > 1 else ""
            raise PeerFailed(f"{to.title}{where} rejected the association: {reply.reason_str}")
        closing_on_failure.pop_all()
    return association, reply


def _needs_marker(settings: Dicom, first: Proposal) -> bool:
    """Tell whether another Filmroom could take this request for one to pass on to its peers."""
    is_disguised = part10.implementation_of(settings).class_uid != part10.IMPLEMENTATION_CLASS
    return is_disguised and sop_classes.service_of(first.sop_class) in ("find", "move", "get")


def _build_request(
    settings: Dicom,
    destination: Destination,
    proposals: dict[int, Proposal],
    scp_classes: Collection[str],
) -> A_ASSOCIATE:
    request = A_ASSOCIATE()
    request.calling_ae_title = destination.calling
    request.called_ae_title = destination.title
    if _needs_marker(settings, proposals[FIRST_CONTEXT_ID]):
        marker = Proposal(sop_classes.FILMROOM_MARKER, (transfer_syntaxes.IMPLICIT,))
        proposals = proposals | {max(proposals) + 2: marker}
    for context_id, proposal in proposals.items():
        context = build_context(
            proposal.sop_class, [UID(syntax.uid) for syntax in proposal.syntaxes]
        )
        context.context_id = context_id
        request.presentation_context_definition_list.append(context)
    request.user_information = [build_role(sop_class, scp_role=True) for sop_class in scp_classes]
    return request


def _accepted_contexts(
    reply: A_ASSOCIATE, proposals: dict[int, Proposal]
) -> dict[int, PresentationContext]:
    """Return the contexts that a peer has accepted, ignoring whatever was not proposed."""
    contexts = {}
    for answer in reply.presentation_context_definition_results_list:
        context_id = answer.context_id or 0
        if answer.result != _ACCEPTED or context_id not in proposals:
            continue
        proposal = proposals[context_id]
        for syntax in proposal.syntaxes:
            if syntax.uid in answer.transfer_syntax:
                contexts[context_id] = PresentationContext(context_id, proposal.sop_class, syntax)
    return contexts


def _connect(
    archive: Archive, destination: Destination, address: Address, timeout: float
) -> socket.socket:
    """Open a TCP connection to one of a peer's hosts, with TLS if its settings say so."""
    peer = destination.peer
    try:
        tls_context = tls.client_context(archive.settings, peer) if peer.tls else None
        connection = socket.create_connection(address, timeout)
        if tls_context is None:
            return connection
        return tls_context.wrap_socket(connection, server_hostname=address.host)
    except (OSError, UnicodeError, FilmroomError) as error:
        cause = getattr(error, "strerror", None) or error
        raise PeerFailed(f"Cannot reach {destination.title} at {address}: {cause}") from error


def expect_success(response: Message) -> None:
    """Raise `PeerRefused` unless a response has the status Success."""
    if response.status != statuses.SUCCESS:
        raise PeerRefused(describe_refusal(response))


def describe_refusal(response: Message) -> str:
    """Describe a failure response by its status.

    The Error Comment is left out, as this text reaches the log and a comment may name a patient.
    """
    return f"The peer answered with status {response.status:04X}"
