"""Gives each request an ID, a line in the log, and its share of the metrics."""

import logging
import re
import time
from bisect import bisect_left

from starlette.datastructures import Headers
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from app import logs
from app.metrics import Meter

log = logging.getLogger(__name__)

SIGHTING = "filmroom.sighting"
"""The key in the scope of a `Sighting`."""
BUCKETS = (0.005, 0.025, 0.1, 0.5, 2.5, 10, 60)

_OWN_ID = re.compile(r"[\w.-]{1,64}", re.ASCII)
_CHATTY = ("Frames and bulk data", "Rendered", "Operations")


class Sighting:
    """What the routes fill in.

    The path itself is not logged, as a client can put anything there.
    """

    route = "(no route)"
    tag = "None"
    user: str | None = None
    status = 500


class Observer:
    def __init__(self, app: ASGIApp, meter: Meter) -> None:
        self._app = app
        self._meter = meter

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        start, seen = time.perf_counter(), Sighting()
        given = Headers(scope=scope).get("x-request-id", "")
        request_id = given if _OWN_ID.fullmatch(given) else logs.new_id()
        logs.request_id.set(request_id)

        async def observed(message: Message) -> None:
            if message["type"] == "http.response.start":
                seen.status = message["status"]
                message["headers"] = [*message["headers"], (b"x-request-id", request_id.encode())]
            await send(message)

        try:
            await self._app({**scope, SIGHTING: seen}, receive, observed)
        finally:
            self._note(scope["method"], seen, time.perf_counter() - start)

    def _note(self, method: str, seen: Sighting, seconds: float) -> None:
        self._meter.add("http", seen.tag, str(seen.status))
        self._meter.add("http_bucket", seen.tag, str(bisect_left(BUCKETS, seconds)))
        self._meter.add("http_seconds", seen.tag, amount=seconds)
        level = logging.DEBUG if seen.status < 400 and seen.tag in _CHATTY else logging.INFO
        if log.isEnabledFor(level):
            fields = {"status": seen.status, "ms": round(seconds * 1000, 1), "user": seen.user}
            log.log(level, "%s %s %s", method, seen.route, seen.status, extra={"fields": fields})
