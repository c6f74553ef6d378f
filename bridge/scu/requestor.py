"""Open an association to a peer."""

import socket
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from typing import TypeAlias

from pydicom.uid import UID
from pynetdicom import build_context, build_role
from pynetdicom.pdu_primitives import A_ASSOCIATE

from app.dicom import statuses, transfer_syntaxes
from app.dicom.transfer_syntaxes import Syntax
from app.errors import FilmroomError, PeerFailed, PeerRefused
from app.services.archive import Archive
from app.services.exchange.network import Destination
from bridge.upper_layer import tls
from bridge.upper_layer.association import Link
from bridge.upper_layer.messages import Context, Message

Proposal: TypeAlias = tuple[str, tuple[Syntax, ...]]
"""A SOP class, and the syntaxes of one presentation context for it."""

PLAIN = (transfer_syntaxes.EXPLICIT, transfer_syntaxes.IMPLICIT, transfer_syntaxes.BIG_ENDIAN)


@contextmanager
def associated(
    archive: Archive,
    to: Destination,
    proposals: Sequence[Proposal],
    as_provider: bool = False,
    to_receive: Collection[str] = (),
) -> Iterator[Link]:
    """Its contexts are those that the peer accepted, of which there may be none.

    `to_receive` are the SOP classes that the peer is to send on it.
    """
    request = A_ASSOCIATE()
    request.calling_ae_title, request.called_ae_title = to.calling, to.title
    numbered = {2 * index + 1: proposal for index, proposal in enumerate(proposals)}
    for number, (sop_class, offered) in numbered.items():
        context = build_context(sop_class, [UID(each.uid) for each in offered])
        context.context_id = number
        request.presentation_context_definition_list.append(context)
    provided = [proposals[0][0]] if as_provider else to_receive
    request.user_information = [build_role(each, scp_role=True) for each in provided]
    with Link(_connect(archive, to), archive.settings.dicom, accepting=False) as link:
        link.patience = to.patience or link.patience
        link.send_association(request)
        reply = link.receive_association()
        if reply.result:
            raise PeerFailed(f"{to.title} rejected the association: {reply.reason_str}")
        for answer in reply.presentation_context_definition_results_list:
            sop_class, offered = numbered.get(answer.context_id or 0, ("", ()))
            for syntax in offered:
                if (
                    answer.result == 0
                    and answer.context_id
                    and syntax.uid in answer.transfer_syntax
                ):
                    link.contexts[answer.context_id] = Context(answer.context_id, sop_class, syntax)
        try:
            yield link
        except GeneratorExit:  # a move that is cancelled still ends in good order
            link.release()
            raise
        link.release()


def _connect(archive: Archive, to: Destination) -> socket.socket:
    peer, settings = to.peer, archive.settings
    if peer.host is None:
        raise PeerRefused(f"{to.title} has no host, and this needs DIMSE")
    try:
        context = tls.for_calling(settings, peer) if peer.tls else None
        connection = socket.create_connection(
            (peer.host, peer.port), to.patience or settings.dicom.connect_timeout_seconds
        )
        return context.wrap_socket(connection, server_hostname=peer.host) if context else connection
    except (OSError, UnicodeError, FilmroomError) as error:
        raise PeerFailed(
            f"Cannot reach {to}: {getattr(error, 'strerror', None) or error}"
        ) from error


def expect_success(response: Message) -> None:
    if response.status != statuses.SUCCESS:
        raise PeerRefused(describe_refusal(response))


def describe_refusal(response: Message) -> str:
    """Its comment is left out, as it reaches the log and may name a patient."""
    return f"The peer answered with status {response.status:04X}"
