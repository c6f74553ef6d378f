"""Health, and the API's own documentation."""

import secrets
from collections.abc import Callable, Sequence
from functools import cache
from importlib import resources

import orjson
from starlette.responses import JSONResponse, Response

from app.errors import NotFound, Unavailable
from app.web import media, openapi, responses
from app.web.call import Call
from app.web.routes import Route, answer

_ASSETS = {
    "swagger-ui-bundle.js": "text/javascript; charset=utf-8",
    "swagger-ui.css": "text/css; charset=utf-8",
    "favicon-32x32.png": "image/png",
}
_PAGE = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width">
<title>Filmroom API</title>
<link rel="icon" href="{root}/docs/favicon-32x32.png">
<link rel="stylesheet" href="{root}/docs/swagger-ui.css">
<div id="api"></div>
<script nonce="{nonce}" src="{root}/docs/swagger-ui-bundle.js"></script>
<script nonce="{nonce}">
SwaggerUIBundle({{url: "{root}/openapi.json", dom_id: "#api", validatorUrl: null}})
</script>
"""


def health_route(is_ready: Callable[[], bool]) -> Route:
    def health(call: Call) -> Response:
        """Needs no credentials."""
        if not is_ready():
            raise Unavailable("The DIMSE port has no worker just now")
        call.archive.check()
        return JSONResponse({"status": "ok"})

    example = {media.JSON: {"schema": {"type": "object"}, "example": {"status": "ok"}}}
    ok = answer("HTTP and DIMSE both accept, and the catalog answers.", content=example)
    return Route(
        "GET", "/health", health, "Check health", "Operations", {200: ok}, [503], role=None
    )


def documentation(routes: Sequence[Route]) -> list[Route]:
    """These are not in the document themselves."""
    described = cache(lambda: openapi.document(routes))

    def specification(call: Call) -> Response:
        body = orjson.dumps(described() | {"servers": [{"url": call.root_url}]})
        return responses.document(call, [body], media.JSON)

    handlers: dict[str, Callable[[Call], Response]] = {
        "/openapi.json": specification,
        "/docs": _page,
        "/docs/{asset}": _asset,
    }
    return [
        Route("GET", path, each, "", "Operations", {}, role="reader")
        for path, each in handlers.items()
    ]


def _page(call: Call) -> Response:
    nonce = secrets.token_urlsafe(16)
    policy = f"default-src 'self' 'unsafe-inline' data: blob:; script-src 'nonce-{nonce}'"
    page = _PAGE.format(root=call.root_url, nonce=nonce)
    return Response(page, headers={"Content-Security-Policy": policy}, media_type="text/html")


def _asset(call: Call) -> Response:
    name = call.path["asset"]
    if name not in _ASSETS:
        raise NotFound("The documentation has no such file")
    content = (resources.files("fastapi_swagger") / "resources" / name).read_bytes()
    return responses.document(call, [content], _ASSETS[name])
