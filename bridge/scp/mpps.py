"""Serve the Modality Performed Procedure Step SOP class (PS3.4 F.7)."""

from app.dicom import statuses
from app.errors import FilmroomError, InUse
from app.services.workflow import mpps
from bridge.scp.session import Session
from bridge.upper_layer.messages import Command, Message

# The Error ID for "Performed Procedure Step Object may no longer be updated".
_MAY_NO_LONGER_BE_UPDATED = 0xA710


def create_or_update(session: Session, request: Message) -> None:
    """Create a performed procedure step for an N-CREATE, or update it for an N-SET."""
    uid = request.sop_instance
    try:
        attributes = session.read_header(request).attributes
        if request.command_field == Command.N_CREATE:
            uid = mpps.create(session.archive, session.caller, uid, attributes)
        else:
            mpps.update(session.archive, session.caller, uid, attributes)
    except FilmroomError as error:
        session.link.respond(
            request,
            statuses.status_of(error, statuses.STEP_FAILURES),
            ErrorComment=statuses.error_comment(error),
            ErrorID=_MAY_NO_LONGER_BE_UPDATED if isinstance(error, InUse) else None,
        )
        return
    session.link.respond(request, statuses.SUCCESS, AffectedSOPInstanceUID=uid)
