"""Storage Commitment Push Model, as its user (PS3.4 J.3)."""

from contextlib import suppress

from app.dicom import classes, json_model, statuses, tags, writer
from app.dicom.header import Header
from app.dicom.json_model import Attributes
from app.errors import NotOffered, PeerFailed
from app.services.archive import Archive
from app.services.network import Destination
from bridge import outgoing, session
from bridge.messages import Command


def request_commitment(
    archive: Archive, to: Destination, request: Attributes, patience: float = 1
) -> Header | None:
    """The report is waited for here for `patience` seconds. After that the peer has to call."""
    data_set = json_model.decode(request)
    del data_set[tags.CHARACTER_SET]
    with outgoing.associated(archive, to, [(classes.COMMITMENT, outgoing.PLAIN)]) as link:
        if (context := link.contexts.get(1)) is None:
            raise NotOffered("It does not accept storage commitment")
        response = link.request(
            context,
            Command.N_ACTION,
            writer.encode(data_set, context.syntax),
            AffectedSOPClassUID=None,
            RequestedSOPClassUID=classes.COMMITMENT,
            RequestedSOPInstanceUID=classes.COMMITMENT_INSTANCE,
            ActionTypeID=1,
        )
        outgoing.expect_success(response)
        link.patience = patience
        with suppress(PeerFailed):
            if (message := link.receive()) and message.field == Command.N_EVENT_REPORT:
                link.respond(message, statuses.SUCCESS, EventTypeID=message.number("EventTypeID"))
                return session.answer_in(message, archive, archive.charset)
    return None
