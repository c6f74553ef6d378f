"""Pass the audit trail on as PS3.15 A.5 messages in RFC 5424 syslog, over UDP, TCP or TLS."""

import base64
import logging
import socket
import ssl
import time
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from urllib.parse import SplitResult, urlsplit
from xml.etree.ElementTree import Element, SubElement, tostring

from app.catalog.repositories import marks
from app.catalog.repositories.audit_events import EVENTS, Event
from app.dicom.dump import printable
from app.errors import PeerFailed, Unavailable
from app.services import audit
from app.services.archive import Archive
from app.storage.spool import disk_errors

log = logging.getLogger(__name__)

_MARK = "syslog"
_PRIORITY = 85  # security facility, notice: PS3.15 A.6
_STUDY_ROOT_FIND = "1.2.840.10008.5.1.4.1.2.2.1"
_MEANINGS = {
    "110100": "Application Activity",
    "110101": "Audit Log Used",
    "110103": "DICOM Instances Accessed",
    "110104": "DICOM Instances Transferred",
    "110105": "DICOM Study Deleted",
    "110106": "Export",
    "110107": "Import",
    "110109": "Order Record",
    "110111": "Procedure Record",
    "110112": "Query",
    "110113": "Security Alert",
    "110114": "User Authentication",
    "110120": "Application Start",
    "110121": "Application Stop",
    "110122": "Login",
    "110123": "Logout",
    "110129": "Security Configuration",
    "110150": "Application",
    "110152": "Destination Role ID",
    "110153": "Source Role ID",
    "110180": "Study Instance UID",
    "110181": "SOP Class UID",
}
_KINDS = {kind.name: kind for kind in audit.KINDS}


def keep_forwarding(archive: Archive) -> None:
    while True:
        try:
            forward(archive)
            time.sleep(1)
        except (PeerFailed, Unavailable) as error:
            log.error("%s", error)
            time.sleep(10)


def forward(archive: Archive) -> None:
    """Send the events that have not been sent.

    They wait in the catalog while the receiver is away.
    """
    if archive.settings.audit.syslog:
        with disk_errors(), suppress(BlockingIOError), archive.locks.named("syslog", alone=True):
            _send_pending(archive, urlsplit(archive.settings.audit.syslog))


def _send_pending(archive: Archive, url: SplitResult) -> None:
    while url.hostname:
        with archive.catalog.read() as connection:
            events = EVENTS.find(
                connection, after=int(marks.mark(connection, _MARK) or 0), limit=500
            )
        if not events:
            return
        try:
            with _connect(archive, url.scheme, url.hostname, url.port) as channel:
                for line in map(partial(_line, archive.settings.dicom.ae_title), events):
                    channel.sendall(line if url.scheme == "udp" else b"%d %b" % (len(line), line))
        except OSError as error:
            raise PeerFailed(f"Cannot reach audit.syslog: {error.strerror or error}") from error
        archive.catalog.write(partial(marks.set_mark, name=_MARK, value=events[-1].id))


def _connect(archive: Archive, scheme: str, host: str, port: int | None) -> socket.socket:
    if scheme == "udp":
        family, kind, _, _, address = socket.getaddrinfo(host, port or 514, type=socket.SOCK_DGRAM)[
            0
        ]
        channel = socket.socket(family, kind)
        channel.connect(address)
        return channel
    channel = socket.create_connection((host, port or (6514 if scheme == "tls" else 601)), 10)
    if scheme == "tcp":
        return channel
    files = archive.settings.tls
    context = ssl.create_default_context(cafile=files.authority)
    if files.certificate:
        context.load_cert_chain(files.certificate, files.key, password="")
    return context.wrap_socket(channel, server_hostname=host)


def _line(title: str, event: Event) -> bytes:
    head = (
        f"<{_PRIORITY}>1 {event.at.isoformat()} {socket.gethostname()} filmroom - DICOM+RFC3881 - "
    )
    return f"{head}\ufeff{tostring(message(title, event), 'unicode')}".encode()


def message(title: str, event: Event) -> Element:
    root = Element("AuditMessage")
    identity = SubElement(
        root,
        "EventIdentification",
        EventActionCode=event.action,
        EventDateTime=event.at.isoformat(),
        EventOutcomeIndicator="4" if event.failed else "0",
    )
    _code(identity, "EventID", event.code)
    if type_code := _KINDS[event.name].type_code:
        _code(identity, "EventTypeCode", type_code)
    if event.detail and event.name != audit.QUERIED.name:
        SubElement(identity, "EventOutcomeDescription").text = event.detail
    caller = SubElement(root, "ActiveParticipant", UserID=event.user, UserIsRequestor="true")
    if event.address:
        caller.attrib |= {"NetworkAccessPointID": event.address, "NetworkAccessPointTypeCode": "2"}
    own = SubElement(root, "ActiveParticipant", UserID=title, UserIsRequestor="false")
    if event.code in ("110104", "110106", "110107", "110112"):
        source, destination = (own, caller) if event.action == "R" else (caller, own)
        _code(source, "RoleIDCode", "110153")
        _code(destination, "RoleIDCode", "110152")
    elif event.code == "110100":
        _code(own, "RoleIDCode", "110150")
    SubElement(root, "AuditSourceIdentification", AuditSourceID=title)
    root.extend(_objects(event))
    return root


def _objects(event: Event) -> Iterator[Element]:
    def about(identifier: str, type_code: str, role: str) -> Element:
        return Element(
            "ParticipantObjectIdentification",
            ParticipantObjectID=identifier,
            ParticipantObjectTypeCode=type_code,
            ParticipantObjectTypeCodeRole=role,
        )

    if event.name == audit.QUERIED.name:
        query = about(_STUDY_ROOT_FIND, "2", "3")
        _code(query, "ParticipantObjectIDTypeCode", "110181")
        SubElement(query, "ParticipantObjectQuery").text = base64.b64encode(
            event.detail.encode()
        ).decode()
        yield query
    if event.study:
        study = about(event.study, "2", "3")
        _code(study, "ParticipantObjectIDTypeCode", "110180")
        yield study
    if event.patient_id:
        patient = about(printable(event.patient_id), "1", "1")
        coded = {"csd-code": "2", "codeSystemName": "RFC-3881", "originalText": "Patient Number"}
        SubElement(patient, "ParticipantObjectIDTypeCode", coded)
        yield patient


def _code(parent: Element, name: str, code: str) -> None:
    SubElement(
        parent, name, {"csd-code": code, "codeSystemName": "DCM", "originalText": _MEANINGS[code]}
    )
