"""Serve the Modality Worklist (PS3.4 K)."""

from app.catalog.records import Target
from app.dicom import statuses
from app.services.search import Match
from app.services.workflow import worklist
from bridge.scp import query
from bridge.scp.session import Session
from bridge.upper_layer.messages import Message


def find(session: Session, request: Message) -> None:
    """Answer a worklist C-FIND: a pending response for each matching item, then success."""
    find_request = query.FindRequest(session, request)
    items = worklist.find(
        session.archive,
        session.caller,
        find_request.terms,
        find_request.is_fuzzy,
        find_request.time_zone,
    )
    matches = (Match(Target(), item) for item in items)
    has_sent_all = find_request.send_matches(matches, level=None)
    if has_sent_all:
        session.link.respond(request, statuses.SUCCESS)
