"""One incoming association: negotiate it, then hand each request to its service's module."""

import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial, reduce
from operator import or_

from pynetdicom.pdu_primitives import A_ASSOCIATE

from app import logs
from app.catalog.records import Hidden
from app.config import Service
from app.dicom import part10, statuses
from app.errors import FilmroomError, Forbidden, PeerFailed, Unavailable
from app.services import audit
from app.services.archive import Archive
from app.services.background import change_feed
from app.services.callers import Caller, Right
from app.services.exchange.network import Networks
from bridge import sop_classes
from bridge.scp import admission, commitment, mpps, negotiation, query, retrieval, storage, worklist
from bridge.scp.admission import Reason, Rejected
from bridge.scp.session import Session
from bridge.upper_layer.association import InMemory, Link
from bridge.upper_layer.messages import RESPONSE, Command, Message, Sink

log = logging.getLogger(__name__)


def _echo(session: Session, request: Message) -> None:
    session.link.respond(request, statuses.SUCCESS)


# Each service's commands, its handler, and the rights that it needs of the archive.
_SERVICES: dict[Service | None, tuple[set[int], Callable[[Session, Message], None], Right]] = {
    "echo": ({Command.C_ECHO}, _echo, Right(0)),
    "store": ({Command.C_STORE}, storage.store, Right.STORE),
    "find": ({Command.C_FIND}, query.find, Right.SEARCH),
    "move": ({Command.C_MOVE}, retrieval.move, Right.RETRIEVE),
    "get": ({Command.C_GET}, retrieval.get, Right.RETRIEVE),
    "commit": ({Command.N_ACTION, Command.N_EVENT_REPORT}, commitment.handle, Right.COMMIT),
    "worklist": ({Command.C_FIND}, worklist.find, Right.SEARCH),
    "mpps": ({Command.N_CREATE, Command.N_SET}, mpps.perform, Right.STORE),
}


def serve(
    archive: Archive, networks: Networks, link: Link, address: str, take_slot: Callable[[], bool]
) -> None:
    who = address
    logs.request_id.set(logs.new_id())
    try:
        request = link.receive_association()
        who = f"{request.calling_ae_title}@{address}"
        reply = A_ASSOCIATE()
        reply.calling_ae_title = request.calling_ae_title
        reply.called_ae_title = request.called_ae_title
        try:
            session = _admit(archive, networks, link, request, address, take_slot)
        except Rejected as rejection:
            log.warning("Rejected %s: %s", who, rejection.remedy)
            archive.meter.add("associations", "rejected")
            refused = Caller(request.calling_ae_title, address, protocol="dimse")
            archive.trail.record(
                refused, audit.REFUSED, detail=rejection.reason.name.lower(), failed=True
            )
            reply.result, reply.result_source, reply.diagnostic = rejection.reason.value
            link.send_association(reply)
            return
        archive.meter.add("associations", "accepted")
        link.open_sink = partial(_sink, session)
        link.contexts = negotiation.accept(archive.settings.dicom, request, reply, who)
        link.send_association(reply)
        while message := link.receive():
            _dispatch(session, message)
        if session.peer.completes_studies and session.received:
            with suppress(Unavailable):  # then the quiet time does it
                archive.catalog.write(partial(change_feed.complete, uids=session.received))
    except PeerFailed as error:
        log.warning("Lost %s: %s", who, error)


def _admit(
    archive: Archive,
    networks: Networks,
    link: Link,
    request: A_ASSOCIATE,
    address: str,
    take_slot: Callable[[], bool],
) -> Session:
    peer, is_listed = admission.admit(archive, request, address, link.is_secure)
    if not take_slot():
        raise Rejected(
            Reason.LIMIT, f"limits.associations = {archive.limits.associations} are open"
        )
    rights = reduce(or_, (_SERVICES[service][2] for service in peer.allow), Right(0))
    is_filmroom = request.implementation_class_uid == part10.IMPLEMENTATION_CLASS
    caller = Caller(request.calling_ae_title, address, rights, "dimse", is_filmroom=is_filmroom)
    if request.called_ae_title == archive.settings.dicom.rejected_ae_title:
        caller = replace(caller, view=Hidden.QUALITY)
    fuzzy = negotiation.fuzzy_classes(request)
    return Session(archive, caller, link, request.called_ae_title, peer, is_listed, fuzzy, networks)


def _sink(session: Session, message: Message) -> Sink:
    return storage.Reception(session, message) if message.field == Command.C_STORE else InMemory()


def _dispatch(session: Session, message: Message) -> None:
    def fail(status: int, cause: Exception | str) -> None:
        session.link.respond(message, status, ErrorComment=statuses.comment_on(cause))

    service = sop_classes.service_of(message.context.sop_class)
    commands, handler, _ = _SERVICES[service]
    session.archive.meter.add("dimse", service or "")
    try:
        if message.field & RESPONSE:
            raise PeerFailed("The peer sent a response to no request")
        if message.field not in commands:
            fail(statuses.UNRECOGNIZED_OPERATION, "This presentation context has no such operation")
        elif service not in session.peer.allow:
            remedy = f'add "{service}" to peers."{session.caller.name}".allow'
            log.warning("Refused %s: to let it, %s", session.caller, remedy)
            refusal = Forbidden(f"{session.caller.name} is not authorized to {service}")
            session.archive.trail.record(
                session.caller, audit.REFUSED, detail=str(refusal), failed=True
            )
            has_no_own = service in ("echo", "commit", "mpps")
            fail(statuses.NOT_AUTHORIZED if has_no_own else statuses.status_of(refusal), refusal)
        else:
            handler(session, message)
    except PeerFailed:
        raise
    except FilmroomError as error:
        fail(statuses.status_of(error), error)
    finally:
        if message.data:
            message.data.discard()
