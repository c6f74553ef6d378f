"""Build the FastAPI application."""

from collections.abc import Awaitable, Callable
from functools import partial

from fastapi import FastAPI, Request, Response
from starlette import routing
from starlette.convertors import StringConvertor, register_url_convertor
from starlette.exceptions import HTTPException
from starlette.middleware.cors import CORSMiddleware
from starlette.types import ASGIApp, Scope

from app.dicom import sop_classes
from app.errors import FilmroomError
from app.services.archive import Archive
from app.services.auth.tokens import Doorkeeper
from app.services.exchange.network import Networks
from app.web import console, metrics, operations, problems
from app.web.api import (
    corrections,
    dose,
    exchange,
    jobs,
    lists,
    media,
    patients,
    peers,
    qa,
    rejections,
    system,
    tokens,
    trash,
    worklist,
)
from app.web.auth import Door
from app.web.context import DICOMWEB
from app.web.dicomweb import (
    bulk_data,
    capabilities,
    commitment,
    deletion,
    metadata,
    procedure_steps,
    rendered,
    retrieve,
    search,
    store,
    wado_uri,
)
from app.web.middleware.access_log import Observer
from app.web.middleware.origin_check import Guard
from app.web.routes import Route
from app.web.threads import Threads

DICOMWEB_ROUTES = (
    *search.ROUTES,
    *store.ROUTES,
    *retrieve.ROUTES,
    *metadata.ROUTES,
    *bulk_data.ROUTES,
    *rendered.ROUTES,
    *commitment.ROUTES,
    *deletion.ROUTES,
    *procedure_steps.ROUTES,
)


_EXPOSED_HEADERS = (
    "Warning",
    "ETag",
    "Content-Range",
    "Content-Location",
    "Content-Disposition",
    "Location",
    "X-Request-ID",
)


class _CategoryConvertor(StringConvertor):
    regex = "|".join(category.name for category in sop_classes.CATEGORIES)


register_url_convertor("category", _CategoryConvertor())


class _CatchAll(routing.Route):
    """Does not turn the 404 of an unknown path into a 405."""

    def matches(self, scope: Scope) -> tuple[routing.Match, Scope]:
        match, found = super().matches(scope)
        return (match, found) if match == routing.Match.FULL else (routing.Match.NONE, {})


def routes(is_ready: Callable[[], bool] = lambda: True) -> list[Route]:
    return [
        *DICOMWEB_ROUTES,
        wado_uri.ROUTE,
        *exchange.ROUTES,  # before those that take the rest of the path for a peer's title
        *peers.ROUTES,
        *worklist.ROUTES,
        media.ROUTE,
        *dose.ROUTES,
        *system.ROUTES,
        *jobs.ROUTES,
        *patients.ROUTES,
        *corrections.ROUTES,
        *qa.ROUTES,
        *rejections.ROUTES,
        *trash.ROUTES,
        *tokens.ROUTES,
        *lists.ROUTES,
        metrics.ROUTE,
        capabilities.route(DICOMWEB_ROUTES),
        operations.health_route(is_ready),
        operations.ready_route(is_ready),
    ]


def create(archive: Archive, networks: Networks, is_ready: Callable[[], bool]) -> ASGIApp:
    app = FastAPI(
        openapi_url=None,
        redirect_slashes=False,
        telemetry={"tracing": False, "metrics": False, "logs": False, "auto_configure": False},
        exception_handlers=dict.fromkeys(
            (FilmroomError, HTTPException, Exception), problems.handle
        ),
    )
    door, threads = Door(archive, networks, Doorkeeper(archive)), Threads()

    def endpoint(route: Route) -> Callable[[Request], Awaitable[Response]]:
        run = threads.read if route.method == "GET" else threads.write

        async def answer(request: Request) -> Response:
            return await run(partial(door.answer, route, request))

        return answer

    table = routes(is_ready)
    # Routes are tried in turn, and viewers ask for frames and pictures by the thousand.
    in_turn = sorted(table, key=lambda route: route not in (*bulk_data.ROUTES, *rendered.ROUTES))
    for route in (*in_turn, *operations.documentation(table), *console.ROUTES):
        app.router.add_route(route.path, endpoint(route), [route.method])
        if route.method == "OPTIONS":
            below = DICOMWEB + "/{below:path}"
            app.routes.append(_CatchAll(below, endpoint(route), methods=["OPTIONS"]))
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
    return Observer(app, archive.meter)
