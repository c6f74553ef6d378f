"""Every route of the management API, in the order in which they are tried."""

from collections.abc import Iterator

from fastapi import APIRouter

from app.web.api.route import ManagementRoute
from app.web.api.routers import (
    audit,
    changes,
    corrections,
    dose,
    jobs,
    media,
    patients,
    peer_operations,
    peers,
    qa,
    rejections,
    session,
    status,
    tokens,
    trash,
    worklist,
)


def routes_of(*routers: APIRouter) -> Iterator[ManagementRoute]:
    """Yield the routers' routes as they are. `include_router` would build each a second time."""
    for router in routers:
        for route in router.routes:
            if not isinstance(route, ManagementRoute):
                raise TypeError(f"{route} would skip authentication; use `management_router`")
            yield route


ROUTES = tuple(
    routes_of(
        peer_operations.router,  # before `peers`, which takes the rest of the path for a title
        peers.router,
        worklist.router,
        media.router,
        dose.router,
        session.router,
        status.router,
        jobs.router,
        patients.router,
        corrections.router,
        qa.router,
        rejections.router,
        trash.router,
        tokens.router,
        audit.router,
        changes.router,
    )
)
