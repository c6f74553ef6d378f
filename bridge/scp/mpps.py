"""Modality Performed Procedure Step (PS3.4 F.7)."""

from app.dicom import statuses
from app.errors import FilmroomError, InUse
from app.services.workflow import mpps
from bridge.scp.session import Session
from bridge.upper_layer.messages import Command, Message

_NO_LONGER_UPDATED = 0xA710


def perform(session: Session, request: Message) -> None:
    who, uid = (session.archive, session.caller), request.sop_instance
    try:
        given = session.header(request).attributes
        if request.field == Command.N_CREATE:
            uid = mpps.create(*who, uid, given)
        else:
            mpps.update(*who, uid, given)
    except FilmroomError as error:
        return session.link.respond(
            request,
            statuses.status_of(error, statuses.STEP_FAILURES),
            ErrorComment=statuses.comment_on(error),
            ErrorID=_NO_LONGER_UPDATED if isinstance(error, InUse) else None,
        )
    return session.link.respond(request, statuses.SUCCESS, AffectedSOPInstanceUID=uid)
