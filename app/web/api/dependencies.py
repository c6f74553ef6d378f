"""What an endpoint can ask for: the archive, the caller in some role, or the whole request.

These are all `async`, because FastAPI would give each plain function a thread of its own.
"""

from dataclasses import dataclass
from typing import Annotated

from fastapi import Depends, Request

from app.catalog.repositories.tokens import Role
from app.services.archive import Archive
from app.services.callers import Caller
from app.services.exchange.network import Networks
from app.web.context import RequestContext

CONTEXT = "filmroom.context"
"""The key in the scope of the request's context. It is there once the caller has been admitted."""


async def get_context(request: Request) -> RequestContext:
    context: RequestContext = request.scope[CONTEXT]
    return context


Context = Annotated[RequestContext, Depends(get_context)]


async def get_archive(context: Context) -> Archive:
    return context.archive


async def get_networks(context: Context) -> Networks:
    return context.networks


CurrentArchive = Annotated[Archive, Depends(get_archive)]
PeerNetworks = Annotated[Networks, Depends(get_networks)]


@dataclass(frozen=True)
class RequireRole:
    """States the least role that an endpoint needs, and gives it the caller.

    Each endpoint depends on exactly one. `ManagementRoute` enforces it, since FastAPI would read
    the body before it ran any dependency.
    """

    role: Role
    is_by_study: bool = False
    """Whether a token that is limited to certain studies is let in."""

    async def __call__(self, context: Context) -> Caller:
        return context.caller


Reader = Annotated[Caller, Depends(RequireRole("reader"))]
Writer = Annotated[Caller, Depends(RequireRole("writer"))]
Admin = Annotated[Caller, Depends(RequireRole("admin"))]

ANY_TOKEN = Depends(RequireRole("reader", is_by_study=True))
"""For an endpoint that shows nothing of any study, and so is open to limited tokens too."""
