"""What the management routes share: JSON in and out, and pages."""

from collections.abc import Sequence
from typing import Any, Generic, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError
from starlette.responses import Response

from app.errors import BadRequest
from app.web import media
from app.web.call import Call
from app.web.routes import Spec, answer, parameter

API = "/api/v1"

M = TypeVar("M", bound=BaseModel)

PAGING = (
    parameter(
        "limit", "The most items on a page.", "integer", minimum=1, maximum=1000, default=100
    ),
    parameter("cursor", "The `next` of the page before."),
)


class Shape(BaseModel):
    model_config = ConfigDict(extra="forbid", use_attribute_docstrings=True)


class Page(Shape, Generic[M]):
    items: Sequence[M]
    next: str | None
    """The cursor of the next page; null on the last."""


def page_size(call: Call) -> int:
    return call.integer("limit", 1, 1000) or 100


def read(call: Call, shape: type[M]) -> M:
    """The body, whatever type it claims, as curl says that it is a form unless it is told."""
    try:
        return shape.model_validate_json(call.whole_body())
    except ValidationError as error:
        faults = (
            f"{'.'.join(map(str, e['loc'])) or 'The body'}: {e['msg']}" for e in error.errors()
        )
        raise BadRequest("; ".join(faults)) from error


def reply(value: BaseModel, status: int = 200, location: str | None = None) -> Response:
    headers = {"Location": location} if location else None
    return Response(value.model_dump_json() + "\n", status, headers, media.JSON)


def content(shape: type[BaseModel]) -> Spec:
    """The shape's schema, with the shapes that it refers to written out in place."""
    schema = shape.model_json_schema()
    definitions = schema.pop("$defs", {})

    def resolved(node: Any) -> Any:
        if isinstance(node, dict) and "$ref" in node:
            return resolved(definitions[node["$ref"].rpartition("/")[2]])
        if isinstance(node, dict):
            return {key: resolved(value) for key, value in node.items()}
        return [resolved(each) for each in node] if isinstance(node, list) else node

    return {media.JSON: {"schema": resolved(schema)}}


def described(description: str, shape: type[BaseModel]) -> Spec:
    return answer(description, content=content(shape))
