"""Modality Worklist (PS3.4 K) and Modality Performed Procedure Step (PS3.4 F.7)."""

from app.catalog.records import Target
from app.dicom import statuses
from app.services.search import Match
from app.services.workflow import worklist
from bridge.scp import query
from bridge.scp.session import Session
from bridge.upper_layer.messages import Message


def find(session: Session, request: Message) -> None:
    asked = query.Question(session, request)
    found = worklist.find(session.archive, session.caller, asked.terms, asked.is_fuzzy)
    if asked.answer((Match(Target(), each) for each in found), level=None):
        session.link.respond(request, statuses.SUCCESS)
