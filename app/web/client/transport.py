"""Send a request to a DICOMweb peer with its credentials, and judge an answer by its status."""

from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from http import HTTPStatus

import httpx

from app.config import Peer
from app.errors import PeerFailed, PeerRefused
from app.services.archive import Archive
from app.services.exchange.network import Destination
from app.web.client import connections, oauth
from app.web.client.connections import Remote
from app.web.negotiation import SENDER_HEADER

UNAUTHORIZED_STATUSES = (401, 403, 407)
UNAVAILABLE_STATUSES = (408, 429, 502, 503, 504)

# A 4xx lasts and a 5xx may pass, but for these.
_PASSING_CLIENT_ERRORS = (
    # Credentials get mended, and what was sent meanwhile should still arrive.
    HTTPStatus.UNAUTHORIZED,
    HTTPStatus.FORBIDDEN,
    HTTPStatus.PROXY_AUTHENTICATION_REQUIRED,
    HTTPStatus.REQUEST_TIMEOUT,
    HTTPStatus.MISDIRECTED_REQUEST,
    HTTPStatus.LOCKED,
    HTTPStatus.FAILED_DEPENDENCY,
    HTTPStatus.TOO_EARLY,
    HTTPStatus.TOO_MANY_REQUESTS,
)
_LASTING_SERVER_ERRORS = (HTTPStatus.NOT_IMPLEMENTED, HTTPStatus.HTTP_VERSION_NOT_SUPPORTED)

_REMEDIES: dict[int, str] = {
    HTTPStatus.UNAUTHORIZED: "; check its token",
    HTTPStatus.FORBIDDEN: "; check its token",
    HTTPStatus.PROXY_AUTHENTICATION_REQUIRED: "; check the user and the password of its proxy",
}


def expect_success(name: str, response: httpx.Response) -> None:
    """Raise `PeerRefused` for a status that a retry will not change, or else `PeerFailed`.

    The latter has the attribute `retry_after`, in seconds, if the answer has a Retry-After.
    """
    if not response.is_success:
        raise error_for(name, response)


def error_for(name: str, response: httpx.Response) -> PeerFailed:
    """Return the error that `expect_success` raises for an answer that is no success."""
    status = response.status_code
    message = f"{name} answered with status {status}{_REMEDIES.get(status, '')}"
    is_passing_server_error = response.is_server_error and status not in _LASTING_SERVER_ERRORS
    if is_passing_server_error or status in _PASSING_CLIENT_ERRORS:
        return connections.passing_failure(message, response)
    return PeerRefused(message)


@contextmanager
def request_peer(
    archive: Archive,
    destination: Destination,
    method: str,
    path: str,
    headers: dict[str, str],
    body: Iterable[bytes] | None = None,
) -> Iterator[httpx.Response]:
    """Send a request to a path below a peer's DICOMweb root, with the peer's credentials.

    If the peer refuses an OAuth token, the request is repeated once with a new one.
    """
    peer = destination.peer
    timeout = destination.patience or archive.settings.dicom.idle_timeout_seconds
    remote = Remote(destination.title, timeout, peer.proxy)

    def send(token: str | None) -> AbstractContextManager[httpx.Response]:
        all_headers = headers | {SENDER_HEADER: destination.calling} | _authorization(peer, token)
        return connections.request(archive, remote, method, f"{peer.url}{path}", all_headers, body)

    token = oauth.access_token(archive, remote, peer) if peer.token_url else peer.token
    can_renew = peer.token_url and connections.is_repeatable(body)
    with send(token) as response:
        if not (can_renew and response.status_code == HTTPStatus.UNAUTHORIZED):
            yield response
            return
    with send(oauth.access_token(archive, remote, peer, rejected=token)) as response:
        yield response


def _authorization(peer: Peer, token: str | None) -> dict[str, str]:
    if peer.username:
        return {"Authorization": oauth.basic_credentials(peer.username, token or "")}
    return {"Authorization": f"Bearer {token.strip()}"} if token else {}
