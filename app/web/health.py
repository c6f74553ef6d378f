"""/health and /ready, for load balancers and container engines."""

from collections.abc import Callable
from contextlib import suppress

from starlette.responses import JSONResponse, Response

from app.errors import CatalogCorrupt, OutOfSpace, Unavailable
from app.services.monitoring import readiness
from app.web import negotiation
from app.web.context import RequestContext
from app.web.routes import Route, describe_response, schema_ref

_OK = {negotiation.JSON: {"schema": schema_ref("Health"), "example": {"status": "ok"}}}


def health_route(is_ready: Callable[[], bool]) -> Route:
    def health(context: RequestContext) -> Response:
        """For liveness. It stays 200 on a full disk or a corrupt catalog, which no restart would
        cure; `/ready` tells of those. Needs no credentials.
        """
        _require_dimse(is_ready)
        with suppress(CatalogCorrupt):
            readiness.check_catalog(context.archive)
        return JSONResponse({"status": "ok"})

    ok = describe_response(
        "HTTP and DIMSE both accept, and the catalog can be reached.", content=_OK
    )
    return Route(
        "GET",
        "/health",
        health,
        summary="Check health",
        tag="Operations",
        responses={200: ok},
        errors=[503],
        role=None,
    )


def ready_route(is_ready: Callable[[], bool]) -> Route:
    def ready(context: RequestContext) -> Response:
        """For readiness. It writes to the catalog, the journal and the disk, and checks as much of
        a SQLite catalog as it can in 0.2 s. A 503 gives the cause. Needs no credentials.
        """
        _require_dimse(is_ready)
        try:
            readiness.check(context.archive)
        except OutOfSpace as error:
            raise Unavailable(str(error)) from error
        return JSONResponse({"status": "ok"})

    ok = describe_response("The archive can store and serve.", content=_OK)
    return Route(
        "GET",
        "/ready",
        ready,
        summary="Check readiness",
        tag="Operations",
        responses={200: ok},
        errors=[503],
        role=None,
    )


def _require_dimse(is_ready: Callable[[], bool]) -> None:
    if not is_ready():
        raise Unavailable("The DIMSE port has no worker just now")
