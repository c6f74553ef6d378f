"""A route as one row of a table: what it answers, who may call it, and what OpenAPI says of it.

DICOMweb is written this way, since it negotiates its own media types and has to be quick. The
management API is made of FastAPI routers; see `app.web.api`.
"""

import inspect
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeAlias

from starlette.responses import Response

from app.catalog.repositories.tokens import Role
from app.web.context import INCLUDE_REJECTED, RequestContext

Spec: TypeAlias = dict[str, Any]
"""A fragment of an OpenAPI document."""


@dataclass(frozen=True)
class AccessRule:
    """What admission needs to know of a route, whether it is a table's or a router's."""

    template: str
    """The path, as the access log shows it."""
    tag: str
    role: Role | None
    is_by_study: bool
    parameter_names: tuple[str, ...]


@dataclass(frozen=True)
class Route:
    """One operation. `errors` are its error statuses, and `body` is by media type."""

    method: str
    path: str
    handler: Callable[[RequestContext], Response]
    """Its docstring is the operation's description."""
    summary: str
    tag: str
    responses: Mapping[int, Spec]
    errors: Sequence[int] = ()
    parameters: Sequence[Spec] = ()
    body: Mapping[str, Spec] = field(default_factory=dict)
    role: Role | None = field(kw_only=True)
    """The least that a caller needs; None if it is open to all."""
    is_by_study: bool = field(default=False, kw_only=True)
    """Whether a token that is limited to certain studies is let in. Set it only if the route's
    services confine the caller to those studies."""

    @cached_property
    def template(self) -> str:
        """The path without the router's converters."""
        return re.sub(r":\w+}", "}", self.path)

    @cached_property
    def access(self) -> AccessRule:
        """The rule by which `Authorizer` admits a request for this route."""
        names = tuple(spec["name"] for spec in self.parameters)
        return AccessRule(self.template, self.tag, self.role, self.is_by_study, names)

    @property
    def description(self) -> str:
        return inspect.getdoc(self.handler) or ""


BINARY: Spec = {"schema": {"type": "string", "format": "binary"}}


def schema_ref(name: str) -> Spec:
    """Refer to a named schema."""
    return {"$ref": f"#/components/schemas/{name}"}


def describe_parameter(
    name: str, description: str, kind: str = "string", place: str = "query", **constraints: Any
) -> Spec:
    """Describe a parameter. `kind` is its JSON type, and `place` is `query` or `header`."""
    value_schema = {"type": kind, **constraints}
    return {"name": name, "in": place, "description": description, "schema": value_schema}


def describe_response(description: str, *binary_types: object, **more: Any) -> Spec:
    """Describe a response. Each of `binary_types` is a media type that has no JSON schema."""
    content = {str(media_type): BINARY for media_type in binary_types}
    content.update(more.pop("content", {}))
    response: Spec = {"description": description}
    if content:
        response["content"] = content
    return response | more


ACCEPT = describe_parameter("accept", "Takes the place of the Accept header, for use in a link.")
INCLUDE_REJECTED_PARAMETER = describe_parameter(
    INCLUDE_REJECTED, "Also give what is rejected for quality reasons.", "boolean"
)
IF_NONE_MATCH = describe_parameter(
    "If-None-Match", "An ETag from an earlier answer.", place="header"
)
RANGE = describe_parameter("Range", "One byte range, such as `bytes=0-1023`.", place="header")
NOT_MODIFIED = describe_response("It is unchanged since the ETag was given.")
WARNING_HEADER = {"Warning": {"description": '`299 filmroom "text"`', "schema": {"type": "string"}}}
