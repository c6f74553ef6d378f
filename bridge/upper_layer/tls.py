"""Set up TLS for incoming and outgoing associations (PS3.15 B.12)."""

import ssl
from collections.abc import Iterator
from contextlib import contextmanager

from app.config import Peer, Settings
from app.errors import CannotStart

HANDSHAKE_BYTE = b"\x16"
"""The first byte of a TLS connection. No PDU starts with it."""


def check_settings(settings: Settings) -> None:
    """Refuse to start if the TLS settings contradict each other or their files cannot be loaded."""
    if settings.http.tls and not settings.tls.certificate:
        raise CannotStart("http.tls needs tls.certificate")
    _load_certificates(ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), settings)
    server_context(settings)


def server_context(settings: Settings) -> ssl.SSLContext | None:
    """Build the TLS context for incoming associations, or return None if `dicom.tls` is off."""
    dicom = settings.dicom
    files = settings.tls
    if dicom.client_certificates and (dicom.tls == "off" or not files.authority):
        raise CannotStart("dicom.client_certificates needs dicom.tls and tls.authority")
    if dicom.tls == "off":
        return None
    if not files.certificate:
        raise CannotStart("dicom.tls needs tls.certificate")
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.verify_mode = ssl.CERT_REQUIRED if dicom.client_certificates else ssl.CERT_NONE
    return _load_certificates(context, settings)


def client_context(settings: Settings, peer: Peer) -> ssl.SSLContext:
    """Build the TLS context for an association to a peer."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname = peer.check_name
    if not settings.tls.authority:
        context.load_default_certs()
    return _load_certificates(context, settings)


def _load_certificates(context: ssl.SSLContext, settings: Settings) -> ssl.SSLContext:
    """Load the configured certificate and authority into a context, and demand TLS 1.2."""
    files = settings.tls
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    if files.certificate:
        with _blame_setting("tls.certificate and tls.key"):
            context.load_cert_chain(files.certificate, files.key, password="")  # never prompt
    if files.authority:
        with _blame_setting("tls.authority"):
            context.load_verify_locations(files.authority)
    return context


@contextmanager
def _blame_setting(setting: str) -> Iterator[None]:
    """Turn a failure to load a file into an error that names the file's setting."""
    try:
        yield
    except OSError as error:
        raise CannotStart(f"Cannot load {setting}: {error.strerror}") from error
