"""Open an association to a peer."""

import socket
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from pydicom.uid import UID
from pynetdicom import build_context, build_role
from pynetdicom.pdu_primitives import A_ASSOCIATE

from app.dicom import statuses, transfer_syntaxes
from app.dicom.transfer_syntaxes import TransferSyntax
from app.errors import FilmroomError, PeerFailed, PeerRefused
from app.services.archive import Archive
from app.services.exchange.network import Destination
from bridge.upper_layer import tls
from bridge.upper_layer.association import Association
from bridge.upper_layer.messages import Message, PresentationContext

UNCOMPRESSED = (
    transfer_syntaxes.EXPLICIT,
    transfer_syntaxes.IMPLICIT,
    transfer_syntaxes.BIG_ENDIAN,
)
"""The three uncompressed transfer syntaxes, the preferred one first."""

FIRST_CONTEXT_ID = 1
"""The presentation context ID of the first proposal. The others get the next odd numbers."""

MEDIUM_PRIORITY = 0
"""The Priority of every request that the archive sends."""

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
    """
    # A caller may give a proposal as a plain pair.
    proposals_by_id = {
        FIRST_CONTEXT_ID + 2 * index: Proposal(*proposal)
        for index, proposal in enumerate(proposals)
    }
    scp_classes = [proposals_by_id[FIRST_CONTEXT_ID].sop_class] if as_provider else to_receive
    request = _build_request(to, proposals_by_id, scp_classes)
    settings = archive.settings.dicom
    if to.patience:
        timeouts = {"connect_timeout_seconds": to.patience, "idle_timeout_seconds": to.patience}
        settings = settings.model_copy(update=timeouts)
    with Association(
        _connect(archive, to), settings, accepting=False, limits=archive.limits
    ) as association:
        association.send_association(request)
        try:
            reply = association.receive_association()
        except PeerFailed as error:
            raise PeerFailed(f"Cannot associate with {to}: {error}") from error
        if reply.result:
            raise PeerFailed(f"{to.title} rejected the association: {reply.reason_str}")
        association.contexts.update(_accepted_contexts(reply, proposals_by_id))
        try:
            yield association
        except GeneratorExit:  # a move that is cancelled still ends in good order
            association.release()
            raise
        association.release()


def _build_request(
    destination: Destination, proposals: dict[int, Proposal], scp_classes: Collection[str]
) -> A_ASSOCIATE:
    request = A_ASSOCIATE()
    request.calling_ae_title = destination.calling
    request.called_ae_title = destination.title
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


def _connect(archive: Archive, destination: Destination) -> socket.socket:
    """Open a TCP connection to a peer, with TLS if its settings say so."""
    peer = destination.peer
    if peer.host is None:
        raise PeerRefused(f"{destination.title} has no host, and this needs DIMSE")
    timeout = destination.patience or archive.settings.dicom.connect_timeout_seconds
    try:
        tls_context = tls.client_context(archive.settings, peer) if peer.tls else None
        connection = socket.create_connection((peer.host, peer.port), timeout)
        if tls_context is None:
            return connection
        return tls_context.wrap_socket(connection, server_hostname=peer.host)
    except (OSError, UnicodeError, FilmroomError) as error:
        cause = getattr(error, "strerror", None) or error
        raise PeerFailed(f"Cannot reach {destination}: {cause}") from error


def expect_success(response: Message) -> None:
    """Raise `PeerRefused` unless a response has the status Success."""
    if response.status != statuses.SUCCESS:
        raise PeerRefused(describe_refusal(response))


def describe_refusal(response: Message) -> str:
    """Describe a failure response by its status.

    The Error Comment is left out, as this text reaches the log and a comment may name a patient.
    """
    return f"The peer answered with status {response.status:04X}"
