"""Modality Worklist (PS3.4 K) and Modality Performed Procedure Step (PS3.4 F.7)."""

from app.catalog.records import Target
from app.dicom import statuses
from app.errors import FilmroomError, InUse
from app.services import steps, worklist
from app.services.search import Match
from bridge import query
from bridge.messages import Command, Message
from bridge.session import Session

_NO_LONGER_UPDATED = 0xA710


def find(session: Session, request: Message) -> None:
    asked = query.Question(session, request)
    found = worklist.find(session.archive, session.caller, asked.terms, asked.is_fuzzy)
    if asked.answer((Match(Target(), each) for each in found), level=None):
        session.link.respond(request, statuses.SUCCESS)


def perform(session: Session, request: Message) -> None:
    who, uid = (session.archive, session.caller), request.sop_instance
    try:
        given = session.header(request).attributes
        if request.field == Command.N_CREATE:
            uid = steps.create(*who, uid, given)
        else:
            steps.update(*who, uid, given)
    except FilmroomError as error:
        return session.link.respond(
            request,
            statuses.status_of(error, statuses.STEP_FAILURES),
            ErrorComment=statuses.comment_on(error),
            ErrorID=_NO_LONGER_UPDATED if isinstance(error, InUse) else None,
        )
    return session.link.respond(request, statuses.SUCCESS, AffectedSOPInstanceUID=uid)
