"""One HTTP connection, with limits on the head of each request and on how long it may wait.

uvicorn has none of these, and they apply before the application sees a request. Only this module
uses the internals of uvicorn's protocol class.
"""

import asyncio
import logging
import time
from enum import Enum, auto
from http import HTTPStatus
from typing import NamedTuple

import uvicorn
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol
from uvicorn.server import ServerState

from app.config import Settings
from app.errors import LimitExceeded
from app.web import problems

log = logging.getLogger(__name__)

_MAX_PIPELINED_REQUESTS = 64
_LINGER_SECONDS = 5
"""How long a client may go on sending once it is refused. Closing sooner could lose the answer."""


class _Reading(Enum):
    """What a connection reads next."""

    HEAD = auto()
    BODY = auto()
    NOTHING = auto()


class _Refusal(NamedTuple):
    status: HTTPStatus
    detail: str


class _StopParsing(Exception):
    """Raised in a callback of the parser, which has no other way to be stopped."""


class Connection(HttpToolsProtocol):
    """An HTTP connection. It has no timers of its own: the server calls `close_if_overdue`."""

    def __init__(self, config: uvicorn.Config, state: ServerState, settings: Settings) -> None:
        super().__init__(config=config, server_state=state, app_state={})
        self.url = b""
        self.headers = []
        self.waiting_since = time.monotonic()
        """When it began to wait for what it waits for now."""
        self.is_ending = False
        """It is refused or closed, and no longer counts toward `limits.http_connections`."""
        self._timeouts = settings.http
        self._limits = settings.limits
        self._reading = _Reading.HEAD
        self._head_size = 0
        """The bytes that have come of an unfinished head, or of the trailers after a body."""
        self._refusal: _Refusal | None = None
        self._unsent_size = 0
        self._stalled_since: float | None = None

    # Reading requests

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        if self._refusal:
            self._refuse(self._refusal)

    def data_received(self, data: bytes) -> None:
        if self._reading is _Reading.HEAD:
            room = self._limits.request_head_size - self._head_size
            if len(data) > room:  # the head has to end within the first piece
                self.data_received(data[:room])
                step = self._limits.request_head_size
                for start in range(room, len(data), step):
                    self.data_received(data[start : start + step])
                return
            if not self._head_size and self.cycle:
                self.waiting_since = time.monotonic()
        elif not self._takes_input:
            return
        self._head_size += len(data)
        super().data_received(data)
        if self._head_size and self._takes_input and (refusal := self._check_head()):
            self._refuse(refusal)

    def on_headers_complete(self) -> None:
        self._head_size = 0
        self._refusal = self._check_head()
        if self._refusal:
            raise _StopParsing
        super().on_headers_complete()
        self._reading = _Reading.BODY

    def on_body(self, body: bytes) -> None:
        self._head_size = 0
        self.waiting_since = time.monotonic()
        super().on_body(body)

    def on_message_complete(self) -> None:
        self._head_size = 0
        self._reading = _Reading.HEAD
        super().on_message_complete()

    def on_response_complete(self) -> None:
        self.waiting_since = time.monotonic()
        super().on_response_complete()

    def send_400_response(self, msg: str) -> None:
        """Answer a request that the parser has given up on, or that it was stopped in."""
        self._refuse(self._refusal or _Refusal(HTTPStatus.BAD_REQUEST, "This is not valid HTTP"))

    @property
    def _takes_input(self) -> bool:
        return self._reading is not _Reading.NOTHING

    def _check_head(self) -> _Refusal | None:
        """Return the reason to refuse the head that is being read, if there is one."""
        limits = self._limits
        if len(self.url) > limits.url_length:
            error = LimitExceeded("The URL", "url_length", limits.url_length)
            return _Refusal(HTTPStatus.REQUEST_URI_TOO_LONG, str(error))
        if len(self.pipeline) >= _MAX_PIPELINED_REQUESTS:
            return _Refusal(HTTPStatus.TOO_MANY_REQUESTS, "Too many requests are pipelined")
        if self._head_size >= limits.request_head_size:
            error = LimitExceeded("The head", "request_head_size", limits.request_head_size)
        elif len(self.headers) > limits.request_headers:
            error = LimitExceeded("The header count", "request_headers", limits.request_headers)
        else:
            return None
        return _Refusal(HTTPStatus.REQUEST_HEADER_FIELDS_TOO_LARGE, str(error))

    # Waiting

    @property
    def is_idle(self) -> bool:
        """Whether every request that has come whole is answered, and the answers are sent."""
        if self.cycle is None:
            return True
        return not self._is_answering and not self.transport.get_write_buffer_size()

    @property
    def is_stalled(self) -> bool:
        """Whether the client has taken none of its answer for as long as a head may take."""
        if self._stalled_since is None:
            return False
        return time.monotonic() - self._stalled_since > self._timeouts.head_timeout_seconds

    @property
    def _is_answering(self) -> bool:
        return bool(self.cycle) and not (self.cycle.response_complete or self.cycle.disconnected)

    def resume_writing(self) -> None:
        self._stalled_since = None
        super().resume_writing()

    def close_if_overdue(self, now: float) -> None:
        """Close the connection if its client has kept it waiting for longer than is allowed."""
        timeouts = self._timeouts
        if self._measure_stall(now) > timeouts.download_timeout_seconds:
            seconds = f"http.download_timeout_seconds = {timeouts.download_timeout_seconds:g}"
            log.warning("Dropped %s: it took nothing for %s", self._address, seconds)
            self.transport.abort()
        if not self.is_idle or self.transport.is_closing():
            return
        waited = now - self.waiting_since
        if self.is_ending:
            timeout: float = _LINGER_SECONDS
        elif self._reading is _Reading.BODY:  # the rest of an upload that is answered already
            timeout = timeouts.upload_timeout_seconds
        elif self._head_size or not self.cycle:
            timeout = timeouts.head_timeout_seconds
        else:
            timeout = timeouts.idle_timeout_seconds
        if waited <= timeout:
            return
        if self._reading is _Reading.HEAD and self._head_size:
            detail = f"The head did not come within http.head_timeout_seconds = {timeout:g}"
            self._refuse(_Refusal(HTTPStatus.REQUEST_TIMEOUT, detail))
        else:
            self._close()

    def _measure_stall(self, now: float) -> float:
        """Return the seconds for which the client has taken none of what waits to be sent."""
        unsent_size = self.transport.get_write_buffer_size()
        if unsent_size != self._unsent_size or not (unsent_size or self.flow.write_paused):
            self._stalled_since = None
        elif self._stalled_since is None:
            self._stalled_since = now
        self._unsent_size = unsent_size
        return 0 if self._stalled_since is None else now - self._stalled_since

    # Ending

    def refuse_as_surplus(self, max_connections: int) -> None:
        """Have a connection that is yet to be made answer at once that there are too many."""
        self._refusal = _too_many(max_connections)
        self.is_ending = True

    def give_way(self, max_connections: int) -> None:
        """End an idle connection, because there are too many.

        A client that may be about to send its first request, or is sending one, is told why.
        """
        if self._reading is _Reading.HEAD and (self._head_size or not self.cycle):
            self._refuse(_too_many(max_connections))
        else:
            self._close()

    def _refuse(self, refusal: _Refusal) -> None:
        """Answer with a problem where that is possible, and take no further request."""
        log.warning("Refused %s with %d: %s", self._address, refusal.status, refusal.detail)
        is_in_body = self._reading is _Reading.BODY
        self._reading = _Reading.NOTHING
        if self._is_answering and not is_in_body:
            # The requests before this one are answered, and the client sends the rest again.
            self.cycle.keep_alive = False
            return
        if is_in_body:
            self.cycle.disconnected = True
            self.cycle.message_event.set()
            if self.cycle.response_started or self.pipeline:
                self._close()
                return
        if self.transport.is_closing():
            return
        self.is_ending = True
        self.waiting_since = time.monotonic()
        self.transport.write(_encode(refusal))
        self.flow.resume_reading()
        if self.transport.can_write_eof():
            self.transport.write_eof()

    def _close(self) -> None:
        self.is_ending = True
        self._reading = _Reading.NOTHING
        self.transport.close()

    @property
    def _address(self) -> str:
        return self.client[0] if self.client else "a client"


def _too_many(max_connections: int) -> _Refusal:
    detail = f"limits.http_connections = {max_connections} are open; try again"
    return _Refusal(HTTPStatus.SERVICE_UNAVAILABLE, detail)


def _encode(refusal: _Refusal) -> bytes:
    """Encode a refusal as a whole HTTP response, the last on its connection."""
    headers = {"Connection": "close"}
    if refusal.status == HTTPStatus.SERVICE_UNAVAILABLE:
        headers["Retry-After"] = problems.RETRY_AFTER_SECONDS
    response = problems.problem(refusal.status.value, refusal.detail, headers)
    status_line = f"HTTP/1.1 {refusal.status.value} {refusal.status.phrase}".encode()
    header_lines = [b"%b: %b" % header for header in response.raw_headers]
    return b"\r\n".join([status_line, *header_lines, b"", response.body])
