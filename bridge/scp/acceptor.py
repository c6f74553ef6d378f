"""Serve one incoming association: negotiate it, then hand each request to its service's module."""

import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from pynetdicom.pdu_primitives import A_ASSOCIATE

from app import logs
from app.catalog.records import Hidden
from app.config import Service
from app.dicom import part10, statuses
from app.dicom.sop_classes import STUDY_CONTENT_NOTIFICATION
from app.errors import FilmroomError, Forbidden, PeerFailed, Unavailable
from app.services import audit
from app.services.archive import Archive
from app.services.background import change_feed
from app.services.callers import Caller, Right
from app.services.exchange import peer_syntaxes
from app.services.exchange.network import Networks
from app.storage.disk_errors import translate_disk_errors
from bridge import sop_classes
from bridge.scp import (
    admission,
    commitment,
    mpps,
    negotiation,
    query,
    retrieval,
    storage,
    study_notification,
    worklist,
)
from bridge.scp.admission import AssociationRejected, RejectionReason
from bridge.scp.session import Session
from bridge.upper_layer.association import Association, MemorySink
from bridge.upper_layer.messages import RESPONSE_BIT, Command, Message, Sink

log = logging.getLogger(__name__)


def _echo(session: Session, request: Message) -> None:
    session.link.respond(request, statuses.SUCCESS)


def _store(session: Session, request: Message) -> None:
    """Answer a C-STORE. A context that was accepted for a C-GET may have a syntax that is not."""
    syntax = request.context.syntax
    if not peer_syntaxes.is_accepted(session.archive.settings.dicom, session.peer, syntax):
        cause = "Its transfer syntax is not in accept_syntaxes"
        log.warning("Refused an object in %s from %s: %s", syntax.name, session.caller, cause)
        session.respond_with_comment(request, statuses.SYNTAX_NOT_SUPPORTED, cause)
    elif request.context.sop_class == STUDY_CONTENT_NOTIFICATION:
        study_notification.answer(session, request)
    else:
        storage.store(session, request)


class _ServiceClass(NamedTuple):
    """A service's commands, its handler, and the right that the handler needs of the archive."""

    commands: set[int]
    handler: Callable[[Session, Message], None]
    right: Right


_NO_RIGHTS = Right(0)
_SERVICE_CLASSES: dict[Service | None, _ServiceClass] = {
    "echo": _ServiceClass({Command.C_ECHO}, _echo, _NO_RIGHTS),
    "store": _ServiceClass({Command.C_STORE}, _store, Right.STORE),
    "find": _ServiceClass({Command.C_FIND}, query.find, Right.SEARCH),
    "move": _ServiceClass({Command.C_MOVE}, retrieval.move, Right.RETRIEVE),
    "get": _ServiceClass({Command.C_GET}, retrieval.get, Right.RETRIEVE),
    "commit": _ServiceClass(
        {Command.N_ACTION, Command.N_EVENT_REPORT}, commitment.handle, Right.COMMIT
    ),
    "worklist": _ServiceClass({Command.C_FIND}, worklist.find, Right.SEARCH),
    "mpps": _ServiceClass(
        {Command.N_CREATE, Command.N_SET, Command.N_GET}, mpps.handle, Right.STORE | Right.SEARCH
    ),
}
# These have no refusal status of their own, so they use the general one.
_SERVICES_WITHOUT_REFUSAL_STATUS = ("echo", "commit", "mpps")
_INSTEAD_OF_OUT_OF_RESOURCES: dict[Service | None, int] = {
    "move": statuses.UNABLE_TO_PERFORM_SUBOPERATIONS,
    "get": statuses.UNABLE_TO_PERFORM_SUBOPERATIONS,
    "commit": statuses.PROCESSING_FAILURE,
}
_UNEXPECTED_FAILURE = "The archive failed unexpectedly; its log has the cause"


def serve(
    archive: Archive,
    networks: Networks,
    association: Association,
    address: str,
    take_slot: Callable[[], bool],
) -> None:
    """Accept or reject an association, and answer its requests until it ends.

    `take_slot` counts the association, and tells whether it is within `limits.associations`.
    """
    requestor = address
    logs.request_id.set(logs.new_request_id())
    try:
        request = association.receive_association()
        requestor = f"{request.calling_ae_title}@{address}"
        reply = A_ASSOCIATE()
        reply.calling_ae_title = request.calling_ae_title
        reply.called_ae_title = request.called_ae_title
        try:
            session = _open_session(archive, networks, association, request, address, take_slot)
        except AssociationRejected as rejection:
            log.warning("Rejected %s: %s", requestor, rejection.remedy)
            _record_rejection(archive, request, address, rejection.reason)
            reply.result, reply.result_source, reply.diagnostic = rejection.reason.value
            association.send_association(reply)
            return
        archive.meter.add("associations", "accepted")
        association.open_sink = partial(_open_sink, session)
        association.contexts = negotiation.accept(
            archive.settings.dicom, request, reply, requestor, session.peer
        )
        association.send_association(reply)
        while message := association.receive():
            _dispatch(session, message)
        if session.peer.completes_studies and session.received:
            # If this fails, the studies count as complete once they have been quiet for a while.
            with suppress(Unavailable):
                archive.catalog.write(partial(change_feed.announce_complete, uids=session.received))
    except PeerFailed as error:
        log.warning("Lost %s: %s", requestor, error)


def _open_session(
    archive: Archive,
    networks: Networks,
    association: Association,
    request: A_ASSOCIATE,
    address: str,
    take_slot: Callable[[], bool],
) -> Session:
    """Admit the requestor and work out its rights, or raise `AssociationRejected`."""
    peer, is_listed = admission.admit(archive, request, address, association.is_secure)
    if not take_slot():
        raise AssociationRejected(
            RejectionReason.LIMIT, f"limits.associations = {archive.limits.associations} are open"
        )
    rights = _NO_RIGHTS
    for service in peer.allow:
        rights |= _SERVICE_CLASSES[service].right
    is_filmroom = _is_filmroom(request)
    caller = Caller(request.calling_ae_title, address, rights, "dimse", is_filmroom=is_filmroom)
    if request.called_ae_title == archive.settings.dicom.rejected_ae_title:
        caller = replace(caller, view=Hidden.QUALITY)
    fuzzy_classes = negotiation.fuzzy_classes(request)
    return Session(
        archive,
        caller,
        association,
        request.called_ae_title,
        peer,
        is_listed,
        fuzzy_classes,
        networks,
        time_zone_classes=negotiation.time_zone_classes(request),
    )


def _is_filmroom(request: A_ASSOCIATE) -> bool:
    """Tell whether a requestor is a Filmroom, under whatever Implementation Class UID.

    This archive's own setting says nothing, as it may be another product's UID.
    """
    return request.implementation_class_uid == part10.IMPLEMENTATION_CLASS or any(
        context.abstract_syntax == sop_classes.FILMROOM_MARKER
        for context in request.presentation_context_definition_list
    )


def _record_rejection(
    archive: Archive, request: A_ASSOCIATE, address: str, reason: RejectionReason
) -> None:
    archive.meter.add("associations", "rejected")
    caller = Caller(request.calling_ae_title, address, protocol="dimse")
    archive.audit_trail.record(caller, audit.REFUSED, detail=reason.name.lower(), failed=True)


def _open_sink(session: Session, message: Message) -> Sink:
    """Spool the data set of a C-STORE to disk, and keep any other in memory."""
    if message.command_field == Command.C_STORE:
        return storage.SpoolSink(session, message)
    return MemorySink()


def _dispatch(session: Session, message: Message) -> None:
    """Hand a request to its service's handler, and turn an error into a failure response."""
    service = sop_classes.service_of(message.context.sop_class)
    service_class = _SERVICE_CLASSES[service]
    session.archive.meter.add("dimse", service or "")
    try:
        if message.command_field & RESPONSE_BIT:
            raise PeerFailed("The peer sent a response to no request")
        if message.command_field not in service_class.commands:
            cause = "This presentation context has no such operation"
            session.respond_with_comment(message, statuses.UNRECOGNIZED_OPERATION, cause)
        elif service not in session.peer.allow:
            _refuse_unauthorized(session, message, service)
        else:
            with translate_disk_errors():
                service_class.handler(session, message)
    except PeerFailed:
        raise
    except FilmroomError as error:
        session.respond_with_comment(message, _failure_status(service, error), error)
    except Exception:
        log.exception("A request from %s failed unexpectedly", session.caller)
        session.respond_with_comment(message, statuses.PROCESSING_FAILURE, _UNEXPECTED_FAILURE)
    finally:
        if message.data:
            message.data.discard()


def _failure_status(service: Service | None, error: FilmroomError) -> int:
    """Return the status for an error. Only C-STORE and C-FIND have A700 for a passing fault."""
    status = statuses.status_of(error)
    if status == statuses.OUT_OF_RESOURCES:
        return _INSTEAD_OF_OUT_OF_RESOURCES.get(service, status)
    return status


def _refuse_unauthorized(session: Session, request: Message, service: Service | None) -> None:
    """Log, audit and refuse a request for a service that the peer is not allowed."""
    remedy = f'add "{service}" to peers."{session.caller.name}".allow'
    log.warning("Refused %s: to let it, %s", session.caller, remedy)
    refusal = Forbidden(f"{session.caller.name} is not authorized to {service}")
    session.archive.audit_trail.record(
        session.caller, audit.REFUSED, detail=str(refusal), failed=True
    )
    if service in _SERVICES_WITHOUT_REFUSAL_STATUS:
        status = statuses.NOT_AUTHORIZED
    else:
        status = statuses.status_of(refusal)
    session.respond_with_comment(request, status, refusal)
