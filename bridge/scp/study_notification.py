"""Serve Basic Study Content Notification (PS3.4-2004 annex D, since retired)."""

from app.dicom import tags
from app.dicom.dataset import get_text
from app.errors import NoDataSet
from app.services.exchange import study_notifications
from app.services.exchange.study_notifications import StudyContent
from app.services.ingestion.ingest import REFUSALS, Ingest
from app.services.ingestion.outcomes import Outcome
from app.services.stored_files.parsing import parse_file
from bridge.scp.session import Session
from bridge.scp.storage import SpoolSink
from bridge.upper_layer.messages import Message


def answer(session: Session, request: Message) -> None:
    """Answer the C-STORE of a Basic Study Descriptor, with how much of its study is here.

    As the standard defines it, a descriptor is in no series, and so is not kept. One that has a
    Series Instance UID is stored like any other object.
    """
    outcomes: list[Outcome] = []
    with Ingest(session.archive, session.caller, outcomes.append) as ingest:
        try:
            content = _receive(session, request, ingest)
        except REFUSALS as refusal:
            ingest.refuse("C-STORE", refusal, request.sop_class, request.sop_instance)
    if outcomes and outcomes[0].error:
        raise outcomes[0].error
    session.link.respond(request, content.value)


def _receive(session: Session, request: Message, ingest: Ingest) -> StudyContent:
    """Check a descriptor's content, and hand it to the ingest if it is in a series."""
    archive = session.archive
    if not isinstance(request.data, SpoolSink):
        raise NoDataSet("The request has no data set")
    spool = request.data.take_file(ingest)
    try:
        with spool.open() as file, parse_file(archive, file, archive.limits) as (_, descriptor, _):
            content = study_notifications.check_content(archive, session.caller, descriptor)
    except BaseException:
        spool.discard()
        raise
    if not get_text(descriptor, tags.SERIES):
        spool.discard()
        return content
    ingest.add(spool, "C-STORE")
    # If it lists nothing, the object itself is all the content that there is.
    return content if study_notifications.lists_series(descriptor) else StudyContent.COMPLETE
