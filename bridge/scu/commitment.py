"""Request storage commitment from a peer, and send a peer its report (PS3.4 J.3)."""

from contextlib import suppress

from app.dicom import json_model, sop_classes, statuses, tags, writer
from app.dicom.header import Header
from app.dicom.json_model import Attributes
from app.errors import NotOffered, PeerFailed
from app.services.archive import Archive
from app.services.exchange.network import Destination
from bridge import data_sets
from bridge.scu import requestor
from bridge.scu.requestor import FIRST_CONTEXT_ID, Proposal
from bridge.upper_layer.association import Association
from bridge.upper_layer.messages import Command, PresentationContext

REQUEST_COMMITMENT = 1
"""The Action Type ID of a commitment request."""

# The Event Type IDs of a report.
_ALL_COMMITTED = 1
_SOME_FAILED = 2

_FAILURE_SEQUENCES = ("FailedSOPSequence", "FailedStudySequence")
_PROPOSALS = (Proposal(sop_classes.COMMITMENT, requestor.UNCOMPRESSED),)


def request_commitment(
    archive: Archive, to: Destination, request: Attributes, patience: float = 1
) -> Header | None:
    """Ask a peer to commit to instances, and return its report if that comes in `patience` seconds.

    After that the peer has to send the report on an association of its own.
    """
    data_set = json_model.decode(request)
    del data_set[tags.CHARACTER_SET]
    with requestor.open_association(archive, to, _PROPOSALS) as association:
        context = association.contexts.get(FIRST_CONTEXT_ID)
        if context is None:
            raise NotOffered("It does not accept storage commitment")
        response = association.request(
            context,
            Command.N_ACTION,
            writer.encode(data_set, context.syntax),
            AffectedSOPClassUID=None,
            RequestedSOPClassUID=sop_classes.COMMITMENT,
            RequestedSOPInstanceUID=sop_classes.COMMITMENT_INSTANCE,
            ActionTypeID=REQUEST_COMMITMENT,
        )
        if not statuses.is_warning(response.status):
            requestor.expect_success(response)
        association.idle_timeout = patience
        with suppress(PeerFailed):
            message = association.receive()
            if message and message.command_field == Command.N_EVENT_REPORT:
                event_type = message.number("EventTypeID")
                association.respond(message, statuses.SUCCESS, EventTypeID=event_type)
                return data_sets.read_from_peer(message, archive, archive.charset)
    return None


def report(archive: Archive, to: Destination, result: Attributes) -> None:
    """Open an association to a peer, and send it the result of its commitment request.

    The standard has the archive propose the SCP role. Some peers ignore that proposal and some
    refuse it, so a second association is tried without it.
    """
    for as_provider in (True, False):
        with requestor.open_association(archive, to, _PROPOSALS, as_provider) as association:
            if association.contexts:
                send_event_report(
                    association, association.contexts[FIRST_CONTEXT_ID], to.calling, result
                )
                return
    raise NotOffered(f"{to.title} associates, but does not accept commitment reports")


def send_event_report(
    association: Association, context: PresentationContext, own_title: str, result: Attributes
) -> None:
    """Send the result of a commitment request as an N-EVENT-REPORT on an open association.

    A peer that answers with a warning has the report. A failure that will not pass raises
    `PeerRefused`.
    """
    data_set = json_model.decode(result | json_model.by_keyword(RetrieveAETitle=own_title))
    del data_set[tags.CHARACTER_SET]
    has_failures = any(tags.tag(keyword) in data_set for keyword in _FAILURE_SEQUENCES)
    response = association.request(
        context,
        Command.N_EVENT_REPORT,
        writer.encode(data_set, context.syntax),
        AffectedSOPInstanceUID=sop_classes.COMMITMENT_INSTANCE,
        EventTypeID=_SOME_FAILED if has_failures else _ALL_COMMITTED,
    )
    if statuses.is_warning(response.status):
        return
    if statuses.is_transient(response.status):
        raise PeerFailed(requestor.describe_refusal(response))
    requestor.expect_success(response)
