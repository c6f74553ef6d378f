"""Serve the web console at /, from the files in `static`. Start at `static/main.js`.

The files call the public routes and hold no data themselves, so they need no token.
"""

from functools import cache
from hashlib import sha256
from importlib import resources
from urllib.parse import urlsplit

from starlette.responses import Response

from app.errors import NotFound
from app.web import responses
from app.web.context import RequestContext
from app.web.routes import Route

_MEDIA_TYPES = {
    "js": "text/javascript",
    "css": "text/css",
    "svg": "image/svg+xml",
    "html": "text/html",
}
_CONTENT_SECURITY_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; "
    "img-src 'self' blob:; media-src 'self'; frame-src 'self'; base-uri 'none'; "
    "form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"
)


@cache
def _static_files() -> dict[str, bytes]:
    folder = resources.files(__name__) / "static"
    return {file.name: file.read_bytes() for file in folder.iterdir()}


def _file(context: RequestContext) -> Response:
    name = context.path.get("name", "index.html")
    if name not in _static_files():
        raise NotFound("The console has no such file")
    # `%ROOT%` stands for the path under which a proxy publishes the archive.
    root_path = urlsplit(context.root_url).path
    content = _static_files()[name].replace(b"%ROOT%", root_path.encode())
    _, _, extension = name.rpartition(".")
    content_type = f"{_MEDIA_TYPES[extension]}; charset=utf-8"
    fingerprint = sha256(content).hexdigest()[:32]
    response = responses.with_etag(
        context, fingerprint, lambda: responses.stream_document(context, [content], content_type)
    )
    response.headers["Content-Security-Policy"] = _CONTENT_SECURITY_POLICY
    return response


ROUTES = [
    Route("GET", path, _file, summary="", tag="Operations", responses={}, role=None)
    for path in ("/", "/console/{name}")
]
