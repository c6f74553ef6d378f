"""The API's own documentation, at /openapi.json and /docs."""

import secrets
from collections.abc import Callable, Sequence
from functools import cache
from importlib import resources

import orjson
from starlette.responses import Response

from app.errors import NotFound
from app.web import negotiation, responses
from app.web.context import RequestContext
from app.web.routes import Route, Spec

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


def documentation_routes(routes: Sequence[Route]) -> list[Route]:
    """Make the routes that serve the document of `routes` and the management API.

    They are not in the document themselves.
    """

    @cache
    def document() -> Spec:
        from app.web.api.openapi import build_document  # which loads the routers

        return build_document(routes)

    def specification(context: RequestContext) -> Response:
        body = orjson.dumps(document() | {"servers": [{"url": context.root_url}]})
        return responses.stream_document(context, [body], negotiation.JSON)

    handlers: dict[str, Callable[[RequestContext], Response]] = {
        "/openapi.json": specification,
        "/docs": _page,
        "/docs/{asset}": _asset,
    }
    return [
        Route("GET", path, handler, summary="", tag="Operations", responses={}, role="reader")
        for path, handler in handlers.items()
    ]


def _page(context: RequestContext) -> Response:
    nonce = secrets.token_urlsafe(16)
    policy = f"default-src 'self' 'unsafe-inline' data: blob:; script-src 'nonce-{nonce}'"
    page = _PAGE.format(root=context.root_url, nonce=nonce)
    return Response(page, headers={"Content-Security-Policy": policy}, media_type="text/html")


def _asset(context: RequestContext) -> Response:
    name = context.path["asset"]
    if name not in _ASSETS:
        raise NotFound("The documentation has no such file")
    content = (resources.files("fastapi_swagger") / "resources" / name).read_bytes()
    return responses.stream_document(context, [content], _ASSETS[name])
