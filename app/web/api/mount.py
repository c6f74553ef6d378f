"""Join the management API to the application, without slowing its start."""

import anyio
from starlette.routing import BaseRoute, Match, Router
from starlette.types import Receive, Scope, Send

from app.web.context import API


class ManagementApi(BaseRoute):
    """Takes every path under /api/v1, and loads the routers at the first request for one.

    FastAPI builds a route's validators when the route is declared. For all of them that would add
    a good part to the start, and a worker that only serves images never needs them.
    """

    path = API

    def __init__(self) -> None:
        self._router: Router | None = None
        self._loading = anyio.Lock()

    def matches(self, scope: Scope) -> tuple[Match, Scope]:
        is_below = scope["path"].startswith(f"{API}/")
        return (Match.FULL if is_below else Match.NONE), {}

    async def handle(self, scope: Scope, receive: Receive, send: Send) -> None:
        router = self._router or await self._load()
        await router(scope, receive, send)

    async def _load(self) -> Router:
        async with self._loading:
            if self._router is None:
                self._router = await anyio.to_thread.run_sync(_import_routers)
            return self._router


def _import_routers() -> Router:
    from app.web.api import registry

    return Router(registry.ROUTES, redirect_slashes=False)
