"""Give each HTTP request an ID, log it, and count it in the metrics."""

import logging
import re
import time
from bisect import bisect_left

from starlette.datastructures import Headers
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from app import logs
from app.metrics import Meter

log = logging.getLogger(__name__)

ACCESS_LOG_ENTRY = "filmroom.sighting"
"""The key under which the ASGI scope holds the request's `AccessLogEntry`."""
LATENCY_BUCKETS = (0.005, 0.025, 0.1, 0.5, 2.5, 10, 60)
"""The upper bounds, in seconds, of the histogram of response times."""

_VALID_REQUEST_ID = re.compile(r"[\w.-]{1,64}", re.ASCII)
# Routes with these tags are called so often that their successes are logged only for debugging.
_FREQUENT_TAGS = ("Frames and bulk data", "Rendered", "Operations")


class AccessLogEntry:
    """What the access log says about one request. The route that handles the request fills it in.

    It has the route's template and not the path, as a client can put anything in a path.
    """

    route = "(no route)"
    tag = "None"
    user: str | None = None
    status = 500


class AccessLogMiddleware:
    """ASGI middleware that logs and measures each request, and returns its ID in X-Request-ID."""

    def __init__(self, app: ASGIApp, meter: Meter) -> None:
        self._app = app
        self._meter = meter

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        start = time.perf_counter()
        entry = AccessLogEntry()
        client_id = Headers(scope=scope).get("x-request-id", "")
        request_id = client_id if _VALID_REQUEST_ID.fullmatch(client_id) else logs.new_request_id()
        logs.request_id.set(request_id)

        async def send_with_id(message: Message) -> None:
            if message["type"] == "http.response.start":
                entry.status = message["status"]
                message["headers"] = [*message["headers"], (b"x-request-id", request_id.encode())]
            await send(message)

        try:
            await self._app({**scope, ACCESS_LOG_ENTRY: entry}, receive, send_with_id)
        finally:
            self._record(scope["method"], entry, time.perf_counter() - start)

    def _record(self, method: str, entry: AccessLogEntry, seconds: float) -> None:
        self._meter.add("http", entry.tag, str(entry.status))
        self._meter.add("http_bucket", entry.tag, str(bisect_left(LATENCY_BUCKETS, seconds)))
        self._meter.add("http_seconds", entry.tag, amount=seconds)
        is_routine = entry.status < 400 and entry.tag in _FREQUENT_TAGS
        level = logging.DEBUG if is_routine else logging.INFO
        if log.isEnabledFor(level):
            fields = {"status": entry.status, "ms": round(seconds * 1000, 1), "user": entry.user}
            log.log(level, "%s %s %s", method, entry.route, entry.status, extra={"fields": fields})
