"""TLS for associations in both directions (PS3.15 B.12)."""

import ssl
from collections.abc import Iterator
from contextlib import contextmanager

from app.config import Peer, Settings
from app.errors import CannotStart

HANDSHAKE = b"\x16"
"""A TLS connection's first byte, which no PDU has."""


def check(settings: Settings) -> None:
    if settings.http.tls and not settings.tls.certificate:
        raise CannotStart("http.tls needs tls.certificate")
    _loaded(ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), settings)
    for_accepting(settings)


def for_accepting(settings: Settings) -> ssl.SSLContext | None:
    dicom, files = settings.dicom, settings.tls
    if dicom.client_certificates and (dicom.tls == "off" or not files.authority):
        raise CannotStart("dicom.client_certificates needs dicom.tls and tls.authority")
    if dicom.tls == "off":
        return None
    if not files.certificate:
        raise CannotStart("dicom.tls needs tls.certificate")
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.verify_mode = ssl.CERT_REQUIRED if dicom.client_certificates else ssl.CERT_NONE
    return _loaded(context, settings)


def for_calling(settings: Settings, peer: Peer) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname = peer.check_name
    if not settings.tls.authority:
        context.load_default_certs()
    return _loaded(context, settings)


def _loaded(context: ssl.SSLContext, settings: Settings) -> ssl.SSLContext:
    files = settings.tls
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    if files.certificate:
        with _naming("tls.certificate and tls.key"):
            context.load_cert_chain(files.certificate, files.key, password="")  # never prompt
    if files.authority:
        with _naming("tls.authority"):
            context.load_verify_locations(files.authority)
    return context


@contextmanager
def _naming(setting: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise CannotStart(f"Cannot load {setting}: {error.strerror}") from error
