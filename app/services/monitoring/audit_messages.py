"""Write an event of the audit trail as a DICOM audit message in XML (PS3.15 A.5)."""

import base64
from collections.abc import Iterator
from xml.etree.ElementTree import Element, SubElement

from app.catalog.repositories.audit_events import Event
from app.dicom.dump import printable
from app.services import audit
from app.services.audit import EventId, EventType

_STUDY_ROOT_FIND = "1.2.840.10008.5.1.4.1.2.2.1"

# Values of EventOutcomeIndicator.
_SUCCESS = "0"
_MINOR_FAILURE = "4"

# A value of NetworkAccessPointTypeCode.
_IP_ADDRESS = "2"

# Values of RoleIDCode.
_APPLICATION_ROLE = "110150"
_DESTINATION_ROLE = "110152"
_SOURCE_ROLE = "110153"

# Values of ParticipantObjectTypeCode.
_PERSON = "1"
_SYSTEM_OBJECT = "2"

# Values of ParticipantObjectTypeCodeRole.
_PATIENT_ROLE = "1"
_REPORT_ROLE = "3"

# Values of ParticipantObjectIDTypeCode.
_STUDY_INSTANCE_UID = "110180"
_SOP_CLASS_UID = "110181"
_PATIENT_NUMBER = {"csd-code": "2", "codeSystemName": "RFC-3881", "originalText": "Patient Number"}

_CODE_MEANINGS = {
    EventId.APPLICATION_ACTIVITY: "Application Activity",
    EventId.AUDIT_LOG_USED: "Audit Log Used",
    EventId.INSTANCES_ACCESSED: "DICOM Instances Accessed",
    EventId.INSTANCES_TRANSFERRED: "DICOM Instances Transferred",
    EventId.STUDY_DELETED: "DICOM Study Deleted",
    EventId.EXPORT: "Export",
    EventId.IMPORT: "Import",
    EventId.ORDER_RECORD: "Order Record",
    EventId.PROCEDURE_RECORD: "Procedure Record",
    EventId.QUERY: "Query",
    EventId.SECURITY_ALERT: "Security Alert",
    EventId.USER_AUTHENTICATION: "User Authentication",
    EventType.APPLICATION_START: "Application Start",
    EventType.APPLICATION_STOP: "Application Stop",
    EventType.LOGIN: "Login",
    EventType.LOGOUT: "Logout",
    EventType.SECURITY_CONFIGURATION: "Security Configuration",
    _APPLICATION_ROLE: "Application",
    _DESTINATION_ROLE: "Destination Role ID",
    _SOURCE_ROLE: "Source Role ID",
    _STUDY_INSTANCE_UID: "Study Instance UID",
    _SOP_CLASS_UID: "SOP Class UID",
}
_EVENTS_WITH_SOURCE_AND_DESTINATION = (
    EventId.INSTANCES_TRANSFERRED,
    EventId.EXPORT,
    EventId.IMPORT,
    EventId.QUERY,
)
_KINDS_BY_NAME = {kind.name: kind for kind in audit.KINDS}


def build_message(title: str, event: Event) -> Element:
    """Return an event as an AuditMessage. `title` is the archive's AE title."""
    root = Element("AuditMessage")
    root.append(_event_identification(event))
    root.extend(_active_participants(title, event))
    SubElement(root, "AuditSourceIdentification", AuditSourceID=title)
    root.extend(_participant_objects(event))
    return root


def _event_identification(event: Event) -> Element:
    """Say what happened, when, and with what outcome."""
    identification = Element(
        "EventIdentification",
        EventActionCode=event.action,
        EventDateTime=event.at.isoformat(),
        EventOutcomeIndicator=_MINOR_FAILURE if event.failed else _SUCCESS,
    )
    _add_code(identification, "EventID", event.code)
    if type_code := _KINDS_BY_NAME[event.name].type_code:
        _add_code(identification, "EventTypeCode", type_code)
    if event.detail and event.name != audit.QUERIED.name:  # a query's detail goes in its object
        SubElement(identification, "EventOutcomeDescription").text = event.detail
    return identification


def _active_participants(ae_title: str, event: Event) -> list[Element]:
    """Say who took part: the caller and the archive, each with its role."""
    caller = Element("ActiveParticipant", UserID=event.user, UserIsRequestor="true")
    if event.address:
        caller.set("NetworkAccessPointID", event.address)
        caller.set("NetworkAccessPointTypeCode", _IP_ADDRESS)
    archive = Element("ActiveParticipant", UserID=ae_title, UserIsRequestor="false")
    if event.code in _EVENTS_WITH_SOURCE_AND_DESTINATION:
        is_read = event.action == "R"
        _add_code(archive, "RoleIDCode", _SOURCE_ROLE if is_read else _DESTINATION_ROLE)
        _add_code(caller, "RoleIDCode", _DESTINATION_ROLE if is_read else _SOURCE_ROLE)
    elif event.code == EventId.APPLICATION_ACTIVITY:
        _add_code(archive, "RoleIDCode", _APPLICATION_ROLE)
    return [caller, archive]


def _participant_objects(event: Event) -> Iterator[Element]:
    """Say what the event was about: its query, its study and its patient, if it has them."""
    if event.name == audit.QUERIED.name:
        query = _participant_object(_STUDY_ROOT_FIND, _SYSTEM_OBJECT, _REPORT_ROLE)
        _add_code(query, "ParticipantObjectIDTypeCode", _SOP_CLASS_UID)
        encoded_query = base64.b64encode(event.detail.encode()).decode()
        SubElement(query, "ParticipantObjectQuery").text = encoded_query
        yield query
    if event.study:
        study = _participant_object(event.study, _SYSTEM_OBJECT, _REPORT_ROLE)
        _add_code(study, "ParticipantObjectIDTypeCode", _STUDY_INSTANCE_UID)
        yield study
    if event.patient_id:
        patient = _participant_object(printable(event.patient_id), _PERSON, _PATIENT_ROLE)
        SubElement(patient, "ParticipantObjectIDTypeCode", _PATIENT_NUMBER)
        yield patient


def _participant_object(identifier: str, type_code: str, role: str) -> Element:
    return Element(
        "ParticipantObjectIdentification",
        ParticipantObjectID=identifier,
        ParticipantObjectTypeCode=type_code,
        ParticipantObjectTypeCodeRole=role,
    )


def _add_code(parent: Element, name: str, code: str) -> None:
    """Add an element that holds one of DICOM's own codes."""
    coded_value = {"csd-code": code, "codeSystemName": "DCM", "originalText": _CODE_MEANINGS[code]}
    SubElement(parent, name, coded_value)
