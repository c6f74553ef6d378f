"""Serve the Modality Performed Procedure Step SOP class and its Retrieve class (PS3.4 F.7, F.8)."""

import struct

from app.dicom import json_model, sop_classes, statuses, tags, time_zones, writer
from app.dicom.attributes import TIMEZONE
from app.errors import FilmroomError, InUse
from app.services.workflow import mpps
from bridge.identifiers import recode_for_peer
from bridge.scp.session import Session
from bridge.upper_layer.messages import Command, Message

# The Error ID for "Performed Procedure Step Object may no longer be updated".
_MAY_NO_LONGER_BE_UPDATED = 0xA710

_ATTRIBUTE_IDENTIFIER_LIST = tags.tag("AttributeIdentifierList")
_TAG = struct.Struct("<HH")
_CHARACTER_SET_KEY = tags.key("SpecificCharacterSet")
# The attributes of a step (PS3.4 F.8.2.1.1). One that is asked for and has no value is sent empty.
_STEP_KEYWORDS = """
    ScheduledStepAttributesSequence PatientName PatientID IssuerOfPatientID
    IssuerOfPatientIDQualifiersSequence OtherPatientIDsSequence PatientBirthDate PatientSex
    ReferencedPatientSequence AdmissionID IssuerOfAdmissionIDSequence ServiceEpisodeID
    IssuerOfServiceEpisodeIDSequence ServiceEpisodeDescription PerformedStationAETitle
    PerformedStationName PerformedLocation PerformedProcedureStepStartDate
    PerformedProcedureStepStartTime PerformedProcedureStepID PerformedProcedureStepStatus
    PerformedProcedureStepEndDate PerformedProcedureStepEndTime PerformedProcedureStepDescription
    PerformedProcedureTypeDescription ProcedureCodeSequence CommentsOnThePerformedProcedureStep
    ReasonForPerformedProcedureCodeSequence PerformedProcedureStepDiscontinuationReasonCodeSequence
    Modality StudyID PerformedProtocolCodeSequence PerformedSeriesSequence"""
_EMPTY_STEP = json_model.by_keyword(**dict.fromkeys(_STEP_KEYWORDS.split()))


def handle(session: Session, request: Message) -> None:
    """Serve N-GET under the Retrieve class, and N-CREATE and N-SET under the step's own class."""
    is_get = request.command_field == Command.N_GET
    if is_get != (request.context.sop_class == sop_classes.PERFORMED_STEP_RETRIEVE):
        cause = "This presentation context has no such operation"
        session.respond_with_comment(request, statuses.UNRECOGNIZED_OPERATION, cause)
    elif is_get:
        _get(session, request)
    else:
        create_or_update(session, request)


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


def _get(session: Session, request: Message) -> None:
    """Answer an N-GET with the attributes that it lists, or with all if it lists none."""
    try:
        step = mpps.get(session.archive, session.caller, request.sop_instance)
    except FilmroomError as error:
        status = statuses.status_of(error, statuses.STEP_FAILURES)
        session.respond_with_comment(request, status, error)
        return
    available = _EMPTY_STEP | step
    available.pop(_CHARACTER_SET_KEY, None)  # the answer names the set that it needs
    wanted_keys = _listed_keys(request) or available.keys()
    answer = {key: available[key] for key in sorted(wanted_keys) if key in available}
    if TIMEZONE in step and time_zones.has_times(answer):
        answer[TIMEZONE] = step[TIMEZONE]
    has_all = wanted_keys - answer.keys() <= {_CHARACTER_SET_KEY}
    data_set = recode_for_peer(json_model.decode(answer), session.peer.charset, request_charset="")
    session.link.respond(
        request,
        statuses.SUCCESS if has_all else statuses.OPTIONAL_ATTRIBUTES_NOT_SUPPORTED,
        b"".join(writer.encode(data_set, request.context.syntax)) or None,
    )


def _listed_keys(request: Message) -> set[str]:
    """Return the DICOM JSON keys of the tags in a request's Attribute Identifier List."""
    element = request.command.get(_ATTRIBUTE_IDENTIFIER_LIST)
    if element is None or not isinstance(element.value, bytes):
        return set()
    whole_tags = element.value[: len(element.value) // _TAG.size * _TAG.size]
    return {f"{group:04X}{number:04X}" for group, number in _TAG.iter_unpack(whole_tags)}
