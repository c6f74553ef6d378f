"""Send an HTTP request to another system, and repeat it where the answer asks for that.

An answer may ask for another address, for a pause, or for a Content-Length.
"""

import ssl
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from functools import cache, lru_cache
from http import HTTPStatus
from pathlib import Path
from typing import BinaryIO, TypeAlias

import httpx

from app import __version__
from app.config import MIB
from app.errors import BadRequest, PeerFailed, PeerRefused
from app.services.archive import Archive
from app.storage.disk_errors import translate_disk_errors

Body: TypeAlias = bytes | Iterable[bytes] | None
"""A request's body. An iterator can be read only once, so its request is never repeated."""

_MAX_REDIRECTS = 5
_MAX_PAUSES = 3
_MAX_PAUSE_SECONDS = 10
"""The longest that one request waits for Retry-After, in all. A longer wait is left to its job."""
_MAX_RETRY_AFTER_SECONDS = 24 * 3600
_MAX_CLIENTS = 256

_BUSY_STATUSES = (HTTPStatus.TOO_MANY_REQUESTS, HTTPStatus.SERVICE_UNAVAILABLE)
# The other redirects turn a POST into a GET, which would store nothing.
_REDIRECTS_THAT_KEEP_THE_METHOD = (HTTPStatus.TEMPORARY_REDIRECT, HTTPStatus.PERMANENT_REDIRECT)


class PeerBusy(PeerFailed):
    """Another node cannot serve now, and has said in how many seconds to come back."""

    def __init__(self, message: str, retry_after: float) -> None:
        super().__init__(f"{message}, and asks for a pause of {retry_after:.0f} s")
        self.retry_after = retry_after


@dataclass(frozen=True)
class Remote:
    """The other side of a request."""

    name: str
    """What errors call it."""
    timeout_seconds: float
    proxy: str | None = None


@contextmanager
def request(
    archive: Archive, remote: Remote, method: str, url: str, headers: Mapping[str, str], body: Body
) -> Iterator[httpx.Response]:
    """Send a request and stream its final response, whatever status that has.

    No request leaves the origin of `url`, so credentials go only where they were meant to.
    """
    try:
        with ExitStack() as stack:
            yield _send(archive, remote, stack, method, httpx.URL(url), dict(headers), body)
    except httpx.ProxyError as error:
        raise PeerFailed(f"Cannot reach {remote.name}: its proxy answered {error}") from error
    except httpx.LocalProtocolError:  # whose message may quote a credential
        raise PeerFailed(f"The request to {remote.name} is not valid HTTP") from None
    except (httpx.HTTPError, httpx.InvalidURL, UnicodeError) as error:
        route = " through its proxy" if remote.proxy else ""
        cause = str(error) or type(error).__name__
        raise PeerFailed(f"Cannot reach {remote.name}{route}: {cause}") from error
    except BadRequest as error:
        raise PeerFailed(f"{remote.name} sent a malformed answer: {error}") from error


def is_repeatable(body: Body) -> bool:
    return not isinstance(body, Iterator)


def read_body(response: httpx.Response, limit: int) -> bytes | None:
    """Return a response's body, or None if it has more than `limit` bytes."""
    body = bytearray()
    for chunk in response.iter_bytes():
        body += chunk
        if len(body) > limit:
            return None
    return bytes(body)


def passing_failure(message: str, response: httpx.Response) -> PeerFailed:
    """Return the error for an answer that may be different later, with its Retry-After if any."""
    seconds = _retry_after(response)
    return PeerFailed(message) if seconds is None else PeerBusy(message, seconds)


def _send(
    archive: Archive,
    remote: Remote,
    stack: ExitStack,
    method: str,
    url: httpx.URL,
    headers: dict[str, str],
    body: Body,
) -> httpx.Response:
    """Send a request until its answer is final. `stack` closes that answer."""
    files = archive.settings.tls
    tls_context = _tls_context(files.authority, files.certificate, files.key)
    client = _client(remote.name, _origin_of(url), tls_context, remote.proxy)
    connect_seconds = min(archive.settings.dicom.connect_timeout_seconds, remote.timeout_seconds)
    timeout = httpx.Timeout(remote.timeout_seconds, connect=connect_seconds)
    max_pause_seconds = min(_MAX_PAUSE_SECONDS, remote.timeout_seconds / 2)
    redirects = 0
    pauses: list[float] = []
    while True:
        outgoing = client.build_request(method, url, headers=headers, content=body, timeout=timeout)
        response = client.send(outgoing, stream=True)
        stack.callback(response.close)
        if not is_repeatable(body):
            return response
        status = response.status_code
        pause = _retry_after(response) if status in _BUSY_STATUSES else None
        if response.has_redirect_location:
            redirects += 1
            url = _redirect_target(remote, response, redirects)
        elif pause is not None:
            pauses.append(pause)
            if len(pauses) > _MAX_PAUSES or sum(pauses) > max_pause_seconds:
                return response
        elif status == HTTPStatus.LENGTH_REQUIRED and "Content-Length" not in outgoing.headers:
            body = _Spooled(stack.enter_context(archive.incoming.scratch()), body)
            headers["Content-Length"] = str(body.size)
        else:
            return response
        response.close()
        time.sleep(pause or 0)


def _redirect_target(remote: Remote, response: httpx.Response, count: int) -> httpx.URL:
    """Return where a request's `count`th redirect leads, or raise if it is not to be followed."""
    source = response.request.url
    target = source.join(response.headers["location"])
    status = response.status_code
    redirected = f"{remote.name} answered with status {status}"
    if _origin_of(target) != _origin_of(source):
        raise PeerRefused(
            f"{redirected}, a redirect to another origin, {_origin_of(target)[:100]};"
            " if that is its address, put it in its url"
        )
    if response.request.method != "GET" and status not in _REDIRECTS_THAT_KEEP_THE_METHOD:
        raise PeerRefused(f"{redirected}, a redirect that a POST cannot follow; check its url")
    if count > _MAX_REDIRECTS:
        raise PeerRefused(f"{remote.name} redirected more than {_MAX_REDIRECTS} times")
    return target.copy_with(userinfo=source.userinfo)


def _origin_of(url: httpx.URL) -> str:
    """Return a URL's scheme, host and port. httpx leaves out a port that is the default."""
    return f"{url.scheme}://{url.netloc.decode('ascii')}"


def _retry_after(response: httpx.Response) -> float | None:
    """Return the seconds that Retry-After asks for, or None if it is absent or malformed."""
    text = response.headers.get("retry-after", "").strip()
    if text.isascii() and text.isdigit():
        seconds = float(text)
    elif until := _parse_date(text):
        # By the other side's own clock, which may not agree with this one.
        now = _parse_date(response.headers.get("date", "")) or datetime.now(UTC)
        seconds = (until - now).total_seconds()
    else:
        return None
    return min(max(seconds, 0), _MAX_RETRY_AFTER_SECONDS)


def _parse_date(text: str) -> datetime | None:
    try:
        moment = parsedate_to_datetime(text)
    except (ValueError, OverflowError):
        return None
    return moment if moment.tzinfo else moment.replace(tzinfo=UTC)


class _Spooled:
    """A streamed body that has been written to a file, so that its size is known."""

    def __init__(self, file: BinaryIO, body: Body) -> None:
        self._file = file
        with translate_disk_errors():
            file.writelines([body] if isinstance(body, bytes) else body or ())
            file.flush()
        self.size = file.tell()

    def __iter__(self) -> Iterator[bytes]:
        self._file.seek(0)
        while chunk := self._file.read(MIB):
            yield chunk


@lru_cache(maxsize=_MAX_CLIENTS)
def _client(name: str, origin: str, tls_context: ssl.SSLContext, proxy: str | None) -> httpx.Client:
    """Return a client, with its connections. Each name and origin has its own, for its cookies."""
    via = None
    if proxy:
        via = httpx.Proxy(proxy, ssl_context=tls_context if proxy.startswith("https:") else None)
    headers = {"User-Agent": f"Filmroom/{__version__}"}
    return httpx.Client(verify=tls_context, headers=headers, proxy=via, trust_env=False)


@cache
def _tls_context(
    authority: Path | None, certificate: Path | None, key: Path | None
) -> ssl.SSLContext:
    tls_context = ssl.create_default_context(cafile=authority)
    if certificate:
        tls_context.load_cert_chain(certificate, key, password="")  # never prompt
    return tls_context
