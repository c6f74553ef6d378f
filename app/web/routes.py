"""A route as one row: what it answers, who answers it, and what OpenAPI says of it."""

import inspect
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeAlias

from starlette.responses import Response

from app.catalog.repositories.tokens import Role
from app.web.context import DICOMWEB, INCLUDE_REJECTED, Call

Spec: TypeAlias = dict[str, Any]
"""A fragment of an OpenAPI document."""


@dataclass(frozen=True)
class Route:
    method: str
    path: str
    handler: Callable[[Call], Response]
    """Its docstring is the operation's description."""
    summary: str
    tag: str
    responses: Mapping[int, Spec]
    errors: Sequence[int] = ()
    parameters: Sequence[Spec] = ()
    body: Mapping[str, Spec] = field(default_factory=dict)
    role: Role | None = field(kw_only=True)
    """The least that a caller needs; None if it is open to all."""

    @cached_property
    def template(self) -> str:
        """The path without the router's converters."""
        return re.sub(r":\w+}", "}", self.path)

    @property
    def is_by_study(self) -> bool:
        """Whether its services confine a caller who is limited to certain studies."""
        is_about_others = "commitment" in self.path or "procedure-steps" in self.path
        return (
            self.path.startswith((DICOMWEB, "/wado", "/api/v1/session", "/api/v1/keywords"))
            and not is_about_others
        )

    @property
    def shows_rejected(self) -> bool:
        """Whether it takes `includerejected`."""
        return any(each["name"] == INCLUDE_REJECTED for each in self.parameters)

    @property
    def description(self) -> str:
        return inspect.getdoc(self.handler) or ""


BINARY: Spec = {"schema": {"type": "string", "format": "binary"}}


def schema(name: str) -> Spec:
    return {"$ref": f"#/components/schemas/{name}"}


def parameter(
    name: str, description: str, kind: str = "string", place: str = "query", **constraints: Any
) -> Spec:
    described = {"type": kind, **constraints}
    return {"name": name, "in": place, "description": description, "schema": described}


def answer(description: str, *binary_types: object, **more: Any) -> Spec:
    """A response whose payload, if it has one, OpenAPI can only call binary."""
    content = {str(media_type): BINARY for media_type in binary_types} | more.pop("content", {})
    return {"description": description, **({"content": content} if content else {}), **more}


ACCEPT = parameter("accept", "Takes the place of the Accept header, for use in a link.")
REJECTED = parameter(INCLUDE_REJECTED, "Also give what is rejected for quality reasons.", "boolean")
IF_NONE_MATCH = parameter("If-None-Match", "An ETag from an earlier answer.", place="header")
RANGE = parameter("Range", "One byte range, such as `bytes=0-1023`.", place="header")
NOT_MODIFIED = answer("It is unchanged since the ETag was given.")
WARNING = {"Warning": {"description": '`299 filmroom "text"`', "schema": {"type": "string"}}}
