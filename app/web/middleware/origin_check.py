"""Check each request's Host and Origin, and work out the archive's URL as its client sees it."""

import re
from collections.abc import Collection
from urllib.parse import urlsplit

from starlette.datastructures import Headers
from starlette.types import ASGIApp, Receive, Scope, Send

from app.config import Settings, is_loopback
from app.errors import BadRequest, FilmroomError, Forbidden
from app.web import problems

ROOT_URL = "filmroom.root_url"
"""The key under which the ASGI scope holds the archive's URL, as the client sees it."""
IS_HEAD = "filmroom.is_head"
"""The key under which the ASGI scope says that a request is a HEAD, which is routed as a GET."""

# A name or an IPv6 address in brackets, and then perhaps a port.
_HOST = re.compile(r"(?:([\w.-]+)|\[([0-9a-f:.]+)\])(:\d{1,5})?", re.ASCII)
_SAFE_METHODS = ("GET", "HEAD", "OPTIONS")


class OriginCheckMiddleware:
    """ASGI middleware that refuses requests from other sites' pages, and normalizes the rest.

    `roots` are the first segments of the routes' paths.
    """

    def __init__(self, app: ASGIApp, settings: Settings, roots: Collection[str]) -> None:
        self._app = app
        self._settings = settings
        self._roots = roots
        self._prefix = urlsplit(settings.http.public_url or "").path

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        headers = Headers(scope=scope)
        try:
            direct_url = f"{scope['scheme']}://{self._checked_host(headers, scope)}"
            root_url = self._settings.http.public_url or direct_url
            origin = headers.get("origin")
            if origin and scope["method"] not in _SAFE_METHODS:
                public_origin = root_url.removesuffix(self._prefix)
                self._check_origin(origin.lower(), own_origins=[direct_url, public_origin])
        except FilmroomError as error:
            response = problems.problem_response(error)
            await response(scope, receive, send)
            return
        is_head = scope["method"] == "HEAD"
        changes = {
            "method": "GET" if is_head else scope["method"],
            "path": self._route_path(scope["path"]),
            ROOT_URL: root_url,
            IS_HEAD: is_head,
        }
        await self._app({**scope, **changes}, receive, send)

    def _checked_host(self, headers: Headers, scope: Scope) -> str:
        """Return the host and port that the client addressed, or refuse a foreign or bad Host."""
        address, port = scope["server"]
        host = headers.get("host", "").lower()
        if not host:
            host = f"[{address}]" if ":" in address else address
        match = _HOST.fullmatch(host)
        if match is None:
            raise BadRequest("The Host header is malformed")
        name, ipv6_address, port_suffix = match.groups()
        hostname = name or ipv6_address
        # A page can point its own name at 127.0.0.1, and would then have the archive's origin.
        if not self._settings.exposed and not is_loopback(hostname):
            raise BadRequest(f"The archive serves loopback only, not {host}; see http.public_url")
        # dicomweb-client leaves the port out when it stores. Without a proxy, the port is known.
        is_direct = not self._settings.exposed or hostname == address
        if is_direct and not port_suffix and port != 80:
            return f"{host}:{port}"
        return host

    def _check_origin(self, origin: str, own_origins: Collection[str]) -> None:
        """Refuse a write from a page that is neither the archive's nor in `http.cors_origins`."""
        allowed = {*self._settings.http.cors_origins, *map(str.lower, own_origins)}
        if origin not in allowed and "*" not in allowed:
            raise Forbidden(f"Pages from {origin} may not write; see http.cors_origins")

    def _route_path(self, path: str) -> str:
        """Strip a trailing slash from a path, and the public prefix, which some proxies pass on."""
        if self._prefix and path.startswith(self._prefix + "/"):
            rest = path.removeprefix(self._prefix + "/")
            first_segment = rest.partition("/")[0]
            if first_segment in self._roots:
                path = "/" + rest
        return path.rstrip("/") or "/"
