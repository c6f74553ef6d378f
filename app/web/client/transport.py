"""Send HTTP requests to DICOMweb peers and webhooks."""

import ssl
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import httpx

from app import __version__
from app.errors import BadRequest, PeerFailed, PeerRefused
from app.services.archive import Archive
from app.services.exchange.network import Destination
from app.web.negotiation import SENDER_HEADER

UNAUTHORIZED_STATUSES = (401, 403)
UNAVAILABLE_STATUSES = (502, 503, 504)
# The peer has understood the request and will refuse it again.
_REFUSAL_STATUSES = (400, 404, 406, 501)


def expect_success(name: str, response: httpx.Response) -> None:
    """Raise `PeerRefused` for a status that a retry will not change, or else `PeerFailed`."""
    if response.is_success:
        return
    message = f"{name} answered with status {response.status_code}"
    if response.status_code in _REFUSAL_STATUSES:
        raise PeerRefused(message)
    if response.status_code in UNAUTHORIZED_STATUSES:
        message += "; check its token"
    raise PeerFailed(message)


@contextmanager
def request_peer(
    archive: Archive,
    destination: Destination,
    method: str,
    path: str,
    headers: dict[str, str],
    body: Iterable[bytes] | None = None,
) -> Iterator[httpx.Response]:
    """Send a request to a path below a peer's DICOMweb root, with the peer's credentials."""
    peer = destination.peer
    timeout = destination.patience or archive.settings.dicom.idle_timeout_seconds
    headers = headers | {SENDER_HEADER: destination.calling}
    basic_auth = None
    if peer.username:
        basic_auth = (peer.username, peer.token or "")
    elif peer.token:
        headers["Authorization"] = f"Bearer {peer.token}"
    url = f"{peer.url}{path}"
    with request(
        archive, destination.title, timeout, method, url, headers, body, basic_auth
    ) as response:
        yield response


@contextmanager
def request(
    archive: Archive,
    name: str,
    timeout_seconds: float,
    method: str,
    url: str,
    headers: Mapping[str, str],
    body: bytes | Iterable[bytes] | None,
    basic_auth: tuple[str, str] | None = None,
) -> Iterator[httpx.Response]:
    """Send a request and stream its response. `name` is what errors call the other side.

    No redirect is followed, so a token goes only where it was meant to.
    """
    files = archive.settings.tls
    connect_seconds = min(archive.settings.dicom.connect_timeout_seconds, timeout_seconds)
    client = _shared_client(files.authority, files.certificate, files.key)
    timeout = httpx.Timeout(timeout_seconds, connect=connect_seconds)
    try:
        with client.stream(
            method, url, headers=headers, content=body, auth=basic_auth, timeout=timeout
        ) as response:
            yield response
    except (httpx.HTTPError, httpx.InvalidURL, UnicodeError) as error:
        raise PeerFailed(f"Cannot reach {name}: {error or type(error).__name__}") from error
    except BadRequest as error:
        raise PeerFailed(f"{name} sent a malformed answer: {error}") from error


@cache
def _shared_client(
    authority: Path | None, certificate: Path | None, key: Path | None
) -> httpx.Client:
    """Return the one client, with its pool of connections, for a set of TLS files."""
    tls_context = ssl.create_default_context(cafile=authority)
    if certificate:
        tls_context.load_cert_chain(certificate, key, password="")  # never prompt
    headers = {"User-Agent": f"Filmroom/{__version__}"}
    return httpx.Client(verify=tls_context, headers=headers, trust_env=False)
