"""Get a peer's access tokens by the OAuth 2 client credentials grant (RFC 6749 4.4).

A token is kept in the memory of the process that asked for it, and nowhere else.
"""

import base64
import math
import re
import threading
import time
from dataclasses import replace
from http import HTTPStatus
from typing import Any
from urllib.parse import quote, urlencode

import orjson
from cachetools import LRUCache

from app.config import MIB, Peer
from app.errors import PeerFailed, PeerRefused
from app.services.archive import Archive
from app.web.client import connections
from app.web.client.connections import Remote

_RENEWAL_MARGIN_SECONDS = 60
_MAX_ANSWER_SIZE = MIB
_MAX_CACHED_TOKENS = 256
_ACCESS_TOKEN = re.compile(r"[!-~]+")
_CLIENT_REFUSED_STATUSES = (HTTPStatus.BAD_REQUEST, HTTPStatus.UNAUTHORIZED)

_REMEDIES = {
    "invalid_client": "check client_id and client_secret",
    "invalid_grant": "check client_id and client_secret",
    "invalid_request": "check scope and audience",
    "invalid_scope": "check scope",
    "unauthorized_client": "allow the client credentials grant there",
    "unsupported_grant_type": "allow the client credentials grant there",
}
"""The error codes of RFC 6749 5.2. Nothing else of a refusal is shown, as it may quote a secret."""


class _CachedToken:
    """One peer's token. Threads take turns with it, so that only one of them renews it."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.value: str | None = None
        self.renew_at = -math.inf


_tokens: LRUCache[Peer, _CachedToken] = LRUCache(_MAX_CACHED_TOKENS)
_tokens_lock = threading.Lock()


def access_token(archive: Archive, remote: Remote, peer: Peer, rejected: str | None = None) -> str:
    """Return a token for a peer. It is renewed if it is about to expire, or is the `rejected` one.

    No failure is a `PeerRefused`, since the peer itself has not been asked.
    """
    with _tokens_lock:
        cached = _tokens.setdefault(peer, _CachedToken())
    endpoint = replace(remote, name=f"{remote.name}'s token endpoint")
    if not cached.lock.acquire(timeout=remote.timeout_seconds):
        raise PeerFailed(f"{endpoint.name} does not answer")
    try:
        now = time.time()  # which, unlike the monotonic clock, runs on while a machine sleeps
        if cached.value is None or cached.value == rejected or now >= cached.renew_at:
            cached.value, lifetime = _parse_grant(endpoint, _request_grant(archive, endpoint, peer))
            cached.renew_at = now + max(lifetime - _RENEWAL_MARGIN_SECONDS, lifetime / 2)
        return cached.value
    except PeerRefused as error:
        raise PeerFailed(str(error)) from error
    finally:
        cached.lock.release()


def basic_credentials(username: str, password: str) -> str:
    """Return the value of Authorization for Basic authentication."""
    return f"Basic {base64.b64encode(f'{username}:{password}'.encode()).decode()}"


def _request_grant(archive: Archive, endpoint: Remote, peer: Peer) -> dict[str, Any]:
    """Ask for a token, and return the answer's fields.

    The standard has every server take the secret by Basic authentication, but some take it only
    in the form. So that is tried second.
    """
    client_id = peer.client_id or ""
    secret = peer.client_secret or ""
    optional = {"scope": peer.scope, "audience": peer.audience}
    form = {"grant_type": "client_credentials"}
    form |= {name: value for name, value in optional.items() if value}
    headers = {"Accept": "application/json", "Content-Type": "application/x-www-form-urlencoded"}
    basic = basic_credentials(quote(client_id, safe=""), quote(secret, safe=""))
    for attempt_headers, attempt_form in (
        (headers | {"Authorization": basic}, form),
        (headers, form | {"client_id": client_id, "client_secret": secret}),
    ):
        body = urlencode(attempt_form).encode()
        with connections.request(
            archive, endpoint, "POST", peer.token_url or "", attempt_headers, body
        ) as response:
            fields = _parse_object(connections.read_body(response, _MAX_ANSWER_SIZE))
        if response.is_success:
            return fields
        if response.status_code not in _CLIENT_REFUSED_STATUSES:
            break
    message = f"{endpoint.name} answered with status {response.status_code}"
    if (code := str(fields.get("error"))) in _REMEDIES:
        message += f", {code}; {_REMEDIES[code]}"
    raise connections.passing_failure(message, response)


def _parse_object(body: bytes | None) -> dict[str, Any]:
    try:
        parsed = orjson.loads(body or b"")
    except ValueError:
        return {}
    return parsed if isinstance(parsed, dict) else {}


def _parse_grant(endpoint: Remote, fields: dict[str, Any]) -> tuple[str, float]:
    """Return a token and its lifetime in seconds. With none given, it lasts until it is refused."""
    token = fields.get("access_token")
    is_bearer = str(fields.get("token_type", "bearer")).lower() == "bearer"
    if not (isinstance(token, str) and _ACCESS_TOKEN.fullmatch(token) and is_bearer):
        raise PeerFailed(f"{endpoint.name} answered with no Bearer token; check token_url")
    try:
        return token, float(fields["expires_in"])  # some servers write the number as text
    except (KeyError, TypeError, ValueError):
        return token, math.inf
