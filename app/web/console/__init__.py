"""The console at /: static files that call the public routes. They hold no data, so are open."""

from functools import cache
from hashlib import sha256
from importlib import resources
from urllib.parse import urlsplit

from starlette.responses import Response

from app.errors import NotFound
from app.web import responses
from app.web.context import Call
from app.web.routes import Route

_TYPES = {"js": "text/javascript", "css": "text/css", "svg": "image/svg+xml", "html": "text/html"}
_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; "
    "img-src 'self' blob:; media-src 'self'; frame-src 'self'; base-uri 'none'; "
    "form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"
)


@cache
def _files() -> dict[str, bytes]:
    folder = resources.files(__name__) / "static"
    return {each.name: each.read_bytes() for each in folder.iterdir()}


def _file(call: Call) -> Response:
    name = call.path.get("name", "index.html")
    if name not in _files():
        raise NotFound("The console has no such file")
    content = _files()[name].replace(b"%ROOT%", urlsplit(call.root_url).path.encode())
    kind = f"{_TYPES[name.rpartition('.')[2]]}; charset=utf-8"
    response = responses.validated(
        call, sha256(content).hexdigest()[:32], lambda: responses.document(call, [content], kind)
    )
    response.headers["Content-Security-Policy"] = _POLICY
    return response


ROUTES = [
    Route("GET", path, _file, "", "Operations", {}, role=None) for path in ("/", "/console/{name}")
]
