"""Build the FastAPI application, and run it on a socket."""

import socket
from collections.abc import Awaitable, Callable
from functools import partial

import anyio
import uvicorn
from fastapi import FastAPI, Request, Response
from starlette import routing
from starlette.convertors import StringConvertor, register_url_convertor
from starlette.exceptions import HTTPException
from starlette.middleware.cors import CORSMiddleware
from starlette.types import Scope

from app.dicom import classes
from app.errors import FilmroomError
from app.services.archive import Archive
from app.services.network import Network
from app.web import operations, problems
from app.web.api import jobs, peers
from app.web.call import DICOMWEB, Call
from app.web.dicomweb import (
    bulk,
    capabilities,
    commitment,
    metadata,
    objects,
    rendered,
    search,
    store,
    uri,
)
from app.web.guard import Guard
from app.web.routes import Route

DICOMWEB_ROUTES = (
    *search.ROUTES,
    *store.ROUTES,
    *objects.ROUTES,
    *metadata.ROUTES,
    *bulk.ROUTES,
    *rendered.ROUTES,
    *commitment.ROUTES,
)

_UPLOADS_AT_ONCE = 64
_EXPOSED_HEADERS = ("Warning", "ETag", "Content-Range", "Content-Location", "Content-Disposition")
_ON_EVERY_ANSWER = [(b"vary", b"Accept, Accept-Encoding"), (b"x-content-type-options", b"nosniff")]


class _CategoryConvertor(StringConvertor):
    regex = "|".join(category.name for category in classes.CATEGORIES)


register_url_convertor("category", _CategoryConvertor())


class _CatchAll(routing.Route):
    """Does not turn the 404 of an unknown path into a 405."""

    def matches(self, scope: Scope) -> tuple[routing.Match, Scope]:
        match, found = super().matches(scope)
        return (match, found) if match == routing.Match.FULL else (routing.Match.NONE, {})


def routes(is_ready: Callable[[], bool] = lambda: True) -> list[Route]:
    return [
        *DICOMWEB_ROUTES,
        uri.ROUTE,
        *peers.ROUTES,
        *jobs.ROUTES,
        capabilities.route(DICOMWEB_ROUTES),
        operations.health_route(is_ready),
    ]


def create(archive: Archive, network: Network, is_ready: Callable[[], bool]) -> FastAPI:
    app = FastAPI(
        openapi_url=None,
        redirect_slashes=False,
        telemetry={"tracing": False, "metrics": False, "logs": False, "auto_configure": False},
        exception_handlers=dict.fromkeys(
            (FilmroomError, HTTPException, Exception), problems.handle
        ),
    )
    # A slow upload holds its thread, so uploads get threads of their own and never starve reads.
    uploads = anyio.CapacityLimiter(_UPLOADS_AT_ONCE)
    new_call = partial(Call, archive, network)

    def add(method: str, path: str, handler: Callable[[Call], Response]) -> None:
        endpoint = _endpoint(new_call, handler, None if method == "GET" else uploads)
        app.router.add_route(path, endpoint, [method])

    table = routes(is_ready)
    for route in table:
        add(route.method, route.path, route.answer)
        if route.method == "OPTIONS":
            endpoint = _endpoint(new_call, route.handler, None)
            app.routes.append(_CatchAll(DICOMWEB + "/{below:path}", endpoint, methods=["OPTIONS"]))
    for path, handler in operations.documentation(table).items():
        add("GET", path, handler)
    app.add_middleware(
        CORSMiddleware,
        allow_origins=archive.settings.http.cors_origins,
        allow_methods=["*"],
        allow_headers=["*"],
        allow_private_network=True,
        expose_headers=_EXPOSED_HEADERS,
    )
    roots = {getattr(route, "path", "/").split("/")[1] for route in app.routes}
    app.add_middleware(Guard, archive.settings, roots)
    return app


def server(app: FastAPI, grace: int) -> uvicorn.Server:
    """A server that gives requests `grace` seconds to finish once it is told to stop."""
    config = uvicorn.Config(
        app,
        lifespan="off",
        ws="none",
        log_config=None,
        access_log=False,  # a query string holds names and patient IDs
        proxy_headers=False,
        server_header=False,
        backlog=socket.SOMAXCONN,
        timeout_keep_alive=75,
        timeout_graceful_shutdown=grace,
    )
    return uvicorn.Server(config)


def _endpoint(
    new_call: Callable[[Request], Call],
    handler: Callable[[Call], Response],
    threads: anyio.CapacityLimiter | None,
) -> Callable[[Request], Awaitable[Response]]:
    async def endpoint(request: Request) -> Response:
        call = new_call(request)
        response = await anyio.to_thread.run_sync(handler, call, limiter=threads)
        response.raw_headers += _ON_EVERY_ANSWER
        response.raw_headers += [(b"warning", text.encode()) for text in call.warnings[:20]]
        return response

    return endpoint
