"""Build the FastAPI application: the table routes, the management API and the middleware."""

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
from app.services.auth.tokens import Authenticator
from app.services.exchange.network import Networks
from app.web import api_docs, console, health, metrics, problems
from app.web.api.mount import ManagementApi
from app.web.auth import Authorizer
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
from app.web.middleware.access_log import AccessLogMiddleware
from app.web.middleware.origin_check import OriginCheckMiddleware
from app.web.routes import Route
from app.web.threads import HandlerThreads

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
    """A route that matches its own method only, so that an unknown path stays 404 and not 405."""

    def matches(self, scope: Scope) -> tuple[routing.Match, Scope]:
        match, child_scope = super().matches(scope)
        if match == routing.Match.FULL:
            return match, child_scope
        return routing.Match.NONE, {}


def table_routes(is_ready: Callable[[], bool] = lambda: True) -> list[Route]:
    """List the documented routes other than the management API's."""
    return [
        *DICOMWEB_ROUTES,
        wado_uri.ROUTE,
        metrics.ROUTE,
        capabilities.build_route(DICOMWEB_ROUTES),
        health.health_route(is_ready),
        health.ready_route(is_ready),
    ]


def create_app(archive: Archive, networks: Networks, is_ready: Callable[[], bool]) -> ASGIApp:
    """Make the application for one worker. `is_ready` tells whether the DIMSE port is served."""
    app = FastAPI(
        openapi_url=None,
        redirect_slashes=False,
        telemetry={"tracing": False, "metrics": False, "logs": False, "auto_configure": False},
        exception_handlers=dict.fromkeys(
            (FilmroomError, HTTPException, Exception), problems.handle_exception
        ),
    )
    app.state.authorizer = authorizer = Authorizer(archive, networks, Authenticator(archive))
    app.state.threads = threads = HandlerThreads()

    table = table_routes(is_ready)
    # Routes are tried in turn, and viewers ask for frames and pictures by the thousand.
    busiest = (*bulk_data.ROUTES, *rendered.ROUTES)
    others = [route for route in table if route not in busiest]
    for route in (*busiest, *others, *api_docs.documentation_routes(table), *console.ROUTES):
        endpoint = _endpoint(route, authorizer, threads)
        app.router.add_route(route.path, endpoint, [route.method])
        if route.method == "OPTIONS":
            app.routes.append(_CatchAll(DICOMWEB + "/{below:path}", endpoint, methods=["OPTIONS"]))
    app.routes.append(ManagementApi())

    app.add_middleware(
        CORSMiddleware,
        allow_origins=archive.settings.http.cors_origins,
        allow_methods=["*"],
        allow_headers=["*"],
        allow_private_network=True,
        expose_headers=_EXPOSED_HEADERS,
    )
    roots = {getattr(route, "path", "/").split("/")[1] for route in app.routes}
    app.add_middleware(OriginCheckMiddleware, archive.settings, roots)
    return AccessLogMiddleware(app, archive.meter)


def _endpoint(
    route: Route, authorizer: Authorizer, threads: HandlerThreads
) -> Callable[[Request], Awaitable[Response]]:
    """Make a plain Starlette endpoint, which costs none of FastAPI's work for each request."""
    in_thread = threads.read if route.method == "GET" else threads.write

    async def answer(request: Request) -> Response:
        return await in_thread(partial(authorizer.answer, route, request))

    return answer
