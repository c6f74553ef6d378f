"""Storage Commitment Push Model (PS3.4 J.3)."""

from app.dicom import sop_classes, statuses
from app.errors import BadRequest, FilmroomError, NotFound
from app.services.preservation import commitment, eviction
from bridge.scp.session import Session
from bridge.scu import commitment as scu_commitment
from bridge.upper_layer.messages import Command, Message

_REQUEST_COMMITMENT = 1


def handle(session: Session, message: Message) -> None:
    (request if message.field == Command.N_ACTION else take_report)(session, message)


def take_report(session: Session, message: Message) -> None:
    """The answer to a request that the archive has made, before it evicts a study."""
    try:
        eviction.take_report(session.archive, session.caller.name, session.header(message))
    except (BadRequest, NotFound) as error:
        comment = statuses.comment_on(error)
        return session.link.respond(message, statuses.INVALID_ARGUMENT, ErrorComment=comment)
    return session.link.respond(
        message, statuses.SUCCESS, EventTypeID=message.number("EventTypeID")
    )


def request(session: Session, message: Message) -> None:
    action = message.number("ActionTypeID")

    def respond(status: int, cause: Exception | str = "") -> None:
        comment = statuses.comment_on(cause) or None
        session.link.respond(message, status, ActionTypeID=action, ErrorComment=comment)

    if action != _REQUEST_COMMITMENT:
        return respond(statuses.NO_SUCH_ACTION, "The only action type is 1")
    if message.sop_instance != sop_classes.COMMITMENT_INSTANCE:
        return respond(
            statuses.NO_SUCH_INSTANCE, f"The SOP instance is {sop_classes.COMMITMENT_INSTANCE}"
        )
    # A peer that is not listed has no address to call back.
    reports_here = session.peer.commitment == "same" or not session.is_listed
    try:
        asked = session.header(message)
        transaction, wanted = asked.text("TransactionUID"), commitment.references(asked)
        job = commitment.request_by_peer(
            session.archive, session.caller, session.called, transaction, wanted, keep=reports_here
        )
    except FilmroomError as error:
        is_theirs = isinstance(error, BadRequest)
        return respond(
            statuses.INVALID_ARGUMENT if is_theirs else statuses.PROCESSING_FAILURE, error
        )
    respond(statuses.SUCCESS)
    if reports_here:
        link, context = session.link, message.context
        commitment.report_now(
            session.archive,
            job,
            lambda result: scu_commitment.notify(link, context, session.called, result),
        )
    return None
