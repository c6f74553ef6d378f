"""Serve the Storage Commitment Push Model (PS3.4 J.3)."""

from app.dicom import sop_classes, statuses
from app.dicom.json_model import Attributes
from app.errors import BadRequest, FilmroomError, NotFound
from app.services.preservation import commitment, commitment_data_sets, eviction
from bridge.scp.session import Session
from bridge.scu import commitment as scu_commitment
from bridge.upper_layer.messages import Command, Message


def handle(session: Session, message: Message) -> None:
    """Answer an N-ACTION, which requests commitment, or an N-EVENT-REPORT, which reports it."""
    if message.command_field == Command.N_ACTION:
        accept_request(session, message)
    else:
        accept_report(session, message)


def accept_report(session: Session, message: Message) -> None:
    """Accept a peer's report on a commitment that the archive requested before evicting a study."""
    try:
        eviction.receive_commitment_report(
            session.archive, session.caller.name, session.read_header(message)
        )
    except (BadRequest, NotFound) as error:
        session.respond_with_comment(message, statuses.INVALID_ARGUMENT, error)
        return
    session.link.respond(message, statuses.SUCCESS, EventTypeID=message.number("EventTypeID"))


def accept_request(session: Session, message: Message) -> None:
    """Accept a commitment request. The report follows on this association or on a new one."""
    action_type = message.number("ActionTypeID")

    def respond(status: int, cause: Exception | str = "") -> None:
        comment = statuses.error_comment(cause) or None
        session.link.respond(message, status, ActionTypeID=action_type, ErrorComment=comment)

    def send_report(result: Attributes) -> None:
        scu_commitment.send_event_report(session.link, message.context, session.called, result)

    if action_type != scu_commitment.REQUEST_COMMITMENT:
        respond(statuses.NO_SUCH_ACTION, "The only action type is 1")
        return
    if message.sop_instance != sop_classes.COMMITMENT_INSTANCE:
        respond(statuses.NO_SUCH_INSTANCE, f"The SOP instance is {sop_classes.COMMITMENT_INSTANCE}")
        return
    # A peer that is not listed has no address to call back.
    reports_here = session.peer.commitment == "same" or not session.is_listed
    try:
        action_information = session.read_header(message)
        transaction_uid = action_information.text("TransactionUID")
        references = commitment_data_sets.read_references(action_information)
        job = commitment.accept_dimse_request(
            session.archive,
            session.caller,
            session.called,
            transaction_uid,
            references,
            keep=reports_here,
        )
    except BadRequest as error:
        respond(statuses.INVALID_ARGUMENT, error)
        return
    except FilmroomError as error:
        respond(statuses.PROCESSING_FAILURE, error)
        return
    respond(statuses.SUCCESS)
    if reports_here:
        commitment.report_now(session.archive, job, send_report)
