"""What every request passes before it is routed."""

import re
from collections.abc import Collection
from urllib.parse import urlsplit

from starlette.datastructures import Headers
from starlette.types import ASGIApp, Receive, Scope, Send

from app.config import Settings, is_loopback
from app.errors import BadRequest, FilmroomError, Forbidden
from app.web import problems

ROOT_URL, IS_HEAD = "filmroom.root_url", "filmroom.is_head"
"""Keys that the guard adds to the scope."""

_HOST = re.compile(r"(?:([\w.-]+)|\[([0-9a-f:.]+)\])(:\d{1,5})?", re.ASCII)
_READS = ("GET", "HEAD", "OPTIONS")


class Guard:
    """Keeps other sites' pages out, and settles where the client sees the archive."""

    def __init__(self, app: ASGIApp, settings: Settings, roots: Collection[str]) -> None:
        self._app = app
        self._settings = settings
        self._roots = roots
        self._prefix = urlsplit(settings.http.public_url or "").path

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        headers = Headers(scope=scope)
        try:
            direct_url = f"{scope['scheme']}://{self._host(headers, scope)}"
            root_url = self._settings.http.public_url or direct_url
            if scope["method"] not in _READS and (origin := headers.get("origin")):
                self._check_origin(origin.lower(), direct_url, root_url.removesuffix(self._prefix))
        except FilmroomError as error:
            return await problems.explain(error)(scope, receive, send)
        is_head = scope["method"] == "HEAD"
        changes = {
            "method": "GET" if is_head else scope["method"],
            "path": self._own_path(scope["path"]),
            ROOT_URL: root_url,
            IS_HEAD: is_head,
        }
        return await self._app({**scope, **changes}, receive, send)

    def _host(self, headers: Headers, scope: Scope) -> str:
        address, port = scope["server"]
        host = headers.get("host", "").lower() or (f"[{address}]" if ":" in address else address)
        parts = _HOST.fullmatch(host)
        if parts is None:
            raise BadRequest("The Host header is malformed")
        # A page can point its own name at 127.0.0.1, and would then be the same origin as we are.
        if not self._settings.exposed and not is_loopback(parts[1] or parts[2]):
            raise BadRequest(f"The archive serves loopback only, not {host}; see http.public_url")
        # dicomweb-client leaves the port out when it stores.
        is_direct = not self._settings.exposed or address in parts.group(1, 2)
        return f"{host}:{port}" if is_direct and not parts[3] and port != 80 else host

    def _check_origin(self, origin: str, *own: str) -> None:
        allowed = {*self._settings.http.cors_origins, *map(str.lower, own)}
        if origin not in allowed and "*" not in allowed:
            raise Forbidden(f"Pages from {origin} may not write; see http.cors_origins")

    def _own_path(self, path: str) -> str:
        """The path without the public prefix, which some proxies pass on, or a trailing slash."""
        inner = path.removeprefix(self._prefix + "/")
        if self._prefix and inner != path and inner.partition("/")[0] in self._roots:
            path = "/" + inner
        return path.rstrip("/") or "/"
