"""Storage Commitment Push Model, as its user (PS3.4 J.3)."""

from contextlib import suppress

from app.dicom import json_model, sop_classes, statuses, tags, writer
from app.dicom.header import Header
from app.dicom.json_model import Attributes
from app.errors import NotOffered, PeerFailed
from app.services.archive import Archive
from app.services.exchange.network import Destination
from bridge import data_sets
from bridge.scu import requestor
from bridge.scu.requestor import PLAIN, associated, expect_success
from bridge.upper_layer.association import Link
from bridge.upper_layer.messages import Command, Context


def request_commitment(
    archive: Archive, to: Destination, request: Attributes, patience: float = 1
) -> Header | None:
    """The report is waited for here for `patience` seconds. After that the peer has to call."""
    data_set = json_model.decode(request)
    del data_set[tags.CHARACTER_SET]
    with requestor.associated(archive, to, [(sop_classes.COMMITMENT, requestor.PLAIN)]) as link:
        if (context := link.contexts.get(1)) is None:
            raise NotOffered("It does not accept storage commitment")
        response = link.request(
            context,
            Command.N_ACTION,
            writer.encode(data_set, context.syntax),
            AffectedSOPClassUID=None,
            RequestedSOPClassUID=sop_classes.COMMITMENT,
            RequestedSOPInstanceUID=sop_classes.COMMITMENT_INSTANCE,
            ActionTypeID=1,
        )
        requestor.expect_success(response)
        link.patience = patience
        with suppress(PeerFailed):
            if (message := link.receive()) and message.field == Command.N_EVENT_REPORT:
                link.respond(message, statuses.SUCCESS, EventTypeID=message.number("EventTypeID"))
                return data_sets.answer_in(message, archive, archive.charset)
    return None


_ALL_COMMITTED, _SOME_FAILED = 1, 2


def report(archive: Archive, to: Destination, result: Attributes) -> None:
    """The standard has the archive propose the SCP role. Some peers ignore that, and some balk."""
    for as_provider in (True, False):
        with associated(archive, to, [(sop_classes.COMMITMENT, PLAIN)], as_provider) as link:
            if link.contexts:
                return notify(link, link.contexts[1], to.calling, result)
    raise PeerFailed(f"{to.title} associates, but does not accept commitment reports")


def notify(link: Link, context: Context, own_title: str, result: Attributes) -> None:
    data_set = json_model.decode(result | json_model.by_keyword(RetrieveAETitle=own_title))
    del data_set[tags.CHARACTER_SET]
    has_failures = {
        tags.tag("FailedSOPSequence"),
        tags.tag("FailedStudySequence"),
    } & data_set.keys()
    response = link.request(
        context,
        Command.N_EVENT_REPORT,
        writer.encode(data_set, context.syntax),
        AffectedSOPInstanceUID=sop_classes.COMMITMENT_INSTANCE,
        EventTypeID=_SOME_FAILED if has_failures else _ALL_COMMITTED,
    )
    expect_success(response)
