"""Forward the audit trail to a syslog receiver (RFC 5424), over UDP, TCP or TLS."""

import logging
import socket
import ssl
import time
from contextlib import suppress
from functools import partial
from urllib.parse import SplitResult, urlsplit
from xml.etree.ElementTree import tostring

from app.catalog.repositories import marks
from app.catalog.repositories.audit_events import EVENTS, Event
from app.errors import PeerFailed, Unavailable
from app.services.archive import Archive
from app.services.monitoring.audit_messages import build_message
from app.storage.disk_errors import translate_disk_errors

log = logging.getLogger(__name__)

_LAST_SENT_MARK = "syslog"
"""The mark that holds the ID of the last event that has been sent."""

_PRIORITY = 85  # security facility, notice: PS3.15 A.6
_BYTE_ORDER_MARK = "\ufeff"  # says that the message is UTF-8
_BATCH_SIZE = 500

_DEFAULT_UDP_PORT = 514
_DEFAULT_TCP_PORT = 601
_DEFAULT_TLS_PORT = 6514

# In seconds.
_POLL_PAUSE = 1
_OUTAGE_PAUSE = 10
_SOCKET_TIMEOUT = 10


def keep_forwarding(archive: Archive) -> None:
    """Forward new events for as long as the process runs."""
    while True:
        try:
            forward(archive)
            time.sleep(_POLL_PAUSE)
        except (PeerFailed, Unavailable) as error:
            log.error("%s", error)
            time.sleep(_OUTAGE_PAUSE)


def forward(archive: Archive) -> None:
    """Send the events that have not been sent, unless another process is doing so.

    The events wait in the catalog while the receiver is away.
    """
    if archive.settings.audit.syslog:
        with (
            translate_disk_errors(),
            suppress(BlockingIOError),
            archive.locks.named("syslog", alone=True),
        ):
            _send_pending(archive, urlsplit(archive.settings.audit.syslog))


def _send_pending(archive: Archive, url: SplitResult) -> None:
    """Send batches of events until none is left. A batch that fails is sent again next time."""
    if not url.hostname:
        return
    while True:
        with archive.catalog.read() as connection:
            last_sent = int(marks.get_mark(connection, _LAST_SENT_MARK) or 0)
            events = EVENTS.find(connection, after=last_sent, limit=_BATCH_SIZE)
        if not events:
            return
        try:
            with _connect(archive, url.scheme, url.hostname, url.port) as channel:
                for event in events:
                    line = _syslog_line(archive.settings.dicom.ae_title, event)
                    if url.scheme != "udp":  # on a stream, its length goes before each message
                        line = b"%d %b" % (len(line), line)
                    channel.sendall(line)
        except OSError as error:
            raise PeerFailed(f"Cannot reach audit.syslog: {error.strerror or error}") from error
        archive.catalog.write(partial(marks.set_mark, name=_LAST_SENT_MARK, value=events[-1].id))


def _connect(archive: Archive, scheme: str, host: str, port: int | None) -> socket.socket:
    if scheme == "udp":
        addresses = socket.getaddrinfo(host, port or _DEFAULT_UDP_PORT, type=socket.SOCK_DGRAM)
        family, socket_type, _, _, address = addresses[0]
        channel = socket.socket(family, socket_type)
        channel.connect(address)
        return channel
    default_port = _DEFAULT_TLS_PORT if scheme == "tls" else _DEFAULT_TCP_PORT
    channel = socket.create_connection((host, port or default_port), _SOCKET_TIMEOUT)
    if scheme == "tcp":
        return channel
    tls = archive.settings.tls
    context = ssl.create_default_context(cafile=tls.authority)
    if tls.certificate:
        context.load_cert_chain(tls.certificate, tls.key, password="")
    return context.wrap_socket(channel, server_hostname=host)


def _syslog_line(ae_title: str, event: Event) -> bytes:
    """Return an event's audit message, behind the header of RFC 5424."""
    timestamp = event.at.isoformat()
    header = f"<{_PRIORITY}>1 {timestamp} {socket.gethostname()} filmroom - DICOM+RFC3881 - "
    xml = tostring(build_message(ae_title, event), "unicode")
    return f"{header}{_BYTE_ORDER_MARK}{xml}".encode()
