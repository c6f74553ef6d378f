"""One incoming association: negotiate it, then hand each request to its service's module."""

import logging
from collections.abc import Callable

from pynetdicom.pdu_primitives import A_ASSOCIATE

from app.config import Service
from app.dicom import statuses, syntaxes
from app.errors import FilmroomError, PeerFailed
from app.services.archive import Archive, Caller
from bridge import admission, storage
from bridge.admission import Reason, Rejected
from bridge.link import InMemory, Link
from bridge.messages import RESPONSE, Command, Context, Message, Sink

log = logging.getLogger(__name__)

Handler = Callable[[Archive, Caller, Link, Message], None]


def _echo(archive: Archive, caller: Caller, link: Link, request: Message) -> None:
    link.respond(request, statuses.SUCCESS)


_HANDLERS: dict[tuple[Service | None, int], Handler] = {
    ("echo", Command.C_ECHO): _echo,
    ("store", Command.C_STORE): storage.store,
}


def serve(archive: Archive, link: Link, address: str, take_slot: Callable[[], bool]) -> None:
    caller = Caller("a peer", address)
    try:
        request = link.receive_association()
        caller = Caller(request.calling_ae_title, address)
        link.open_sink = lambda message: _sink(archive, caller, message)
        if _negotiate(archive, caller, link, request, take_slot):
            while message := link.receive():
                _dispatch(archive, caller, link, message)
    except PeerFailed as error:
        log.warning("Lost %s: %s", caller, error)


def _negotiate(
    archive: Archive,
    caller: Caller,
    link: Link,
    request: A_ASSOCIATE,
    take_slot: Callable[[], bool],
) -> bool:
    reply = A_ASSOCIATE()
    reply.calling_ae_title, reply.called_ae_title = (
        request.calling_ae_title,
        request.called_ae_title,
    )
    try:
        allowed = admission.admit(archive.settings, request, caller.address)
        if not take_slot():
            raise Rejected(
                Reason.LIMIT, f"limits.associations = {archive.limits.associations} are open"
            )
    except Rejected as rejection:
        log.warning("Rejected %s: %s", caller, rejection.remedy)
        reply.result, reply.result_source, reply.diagnostic = rejection.reason.value
        link.send_association(reply)
        return False
    proposed = request.presentation_context_definition_list
    answers = [admission.answer(context, allowed) for context in proposed]
    for each in answers:
        if each.result == admission.ACCEPTED and each.context_id and each.abstract_syntax:
            syntax = syntaxes.by_uid(str(each.transfer_syntax[0]))
            link.contexts[each.context_id] = Context(each.context_id, each.abstract_syntax, syntax)
    reply.result, reply.result_source = 0, 1
    reply.presentation_context_definition_results_list = answers
    link.send_association(reply)
    return True


def _sink(archive: Archive, caller: Caller, message: Message) -> Sink:
    if _handler(message) is storage.store:
        return storage.Reception(archive, caller, message)
    return InMemory()


def _handler(message: Message) -> Handler | None:
    """By the context's class, as it is that which the peer's rights were checked against."""
    return _HANDLERS.get((admission.service_of(message.context.sop_class), message.field))


def _dispatch(archive: Archive, caller: Caller, link: Link, message: Message) -> None:
    try:
        if message.field & RESPONSE:
            raise PeerFailed("The peer sent a response to no request")
        if handler := _handler(message):
            handler(archive, caller, link, message)
        else:
            comment = "This presentation context has no such operation"
            link.respond(message, statuses.UNRECOGNIZED_OPERATION, ErrorComment=comment)
    except PeerFailed:
        raise
    except FilmroomError as error:
        link.respond(message, statuses.status_of(error), ErrorComment=statuses.comment_on(error))
    finally:
        if message.data:
            message.data.discard()
