"""What the management routes share: JSON in and out, and pages."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Annotated, Any, Generic, TypeVar

from pydantic import BaseModel, ConfigDict, Field, TypeAdapter, ValidationError
from starlette.responses import Response

from app.dicom import identity
from app.errors import BadRequest, NotFound
from app.web import negotiation
from app.web.context import Call
from app.web.routes import Spec, answer, parameter

API = "/api/v1"

T = TypeVar("T")
M = TypeVar("M", bound=BaseModel)

PAGING = (
    parameter(
        "limit", "The most items on a page.", "integer", minimum=1, maximum=1000, default=100
    ),
    parameter("cursor", "The `next` of the page before."),
)


class Shape(BaseModel):
    model_config = ConfigDict(defer_build=True, extra="forbid", use_attribute_docstrings=True)


Values = Annotated[dict[str, str | None], Field(examples=[{"PatientName": "Doe^Jane"}])]


class Patient(Shape):
    id: str = Field(min_length=1)
    issuer: str = ""

    @property
    def pair(self) -> tuple[str, str]:
        return self.id, self.issuer


@dataclass(frozen=True)
class Page(Generic[T]):  # not a Shape, as pydantic takes 25 ms to make each kind of one
    __pydantic_config__ = ConfigDict(use_attribute_docstrings=True)

    items: list[T]
    next: str | None
    """The cursor of the next page; null on the last."""


def page_size(call: Call) -> int:
    return call.integer("limit", 1, 1000) or 100


def following(found: Sequence[Any], size: int) -> str | None:
    """The next page's cursor, given one more than a page of things with IDs."""
    return str(found[size - 1].id) if len(found) > size else None


def cursor(call: Call) -> int | None:
    return call.integer("cursor", 0, 2**63 - 1)


def read(call: Call, shape: type[M]) -> M:
    """The body, whatever type it claims, as curl says that it is a form unless it is told."""
    try:
        return shape.model_validate_json(call.whole_body() or b"{}")
    except ValidationError as error:
        faults = (
            f"{'.'.join(map(str, e['loc'])) or 'The body'}: {e['msg']}" for e in error.errors()
        )
        raise BadRequest("; ".join(faults)) from error


def path_id(call: Call) -> int:
    written = call.path["id"]
    if not (written.isascii() and written.isdigit() and len(written) < 19):
        raise NotFound(f"There is nothing with the ID {written}")
    return int(written)


def filters(call: Call, parameters: Sequence[Spec]) -> dict[str, Any]:
    """Those that are given."""
    given = {each["name"]: value for each in parameters if (value := call.text(each["name"]))}
    for each in parameters:
        name, allowed = each["name"], each["schema"].get("enum")
        if name in given and (
            given[name] not in allowed if allowed else not given[name].isprintable()
        ):
            raise BadRequest(f"{name} is not valid: expected {' or '.join(allowed or ['text'])}")
    if "patient_id" in given:
        given["patient_id"] = identity.Patient.named(given["patient_id"]).id or given["patient_id"]
    return given


_adapter: Callable[[type], TypeAdapter[Any]] = cache(TypeAdapter)


def reply(value: object, status: int = 200, location: str | None = None) -> Response:
    headers = {"Location": location} if location else None
    return Response(
        _adapter(type(value)).dump_json(value) + b"\n", status, headers, negotiation.JSON
    )


def content(shape: type) -> Spec:
    """Its schema is left for `openapi` to work out, as all of them would slow the start."""
    return {negotiation.JSON: {"schema": partial(_schema, shape)}}


def _schema(shape: type) -> Any:
    """The shape's schema, with the shapes that it refers to written out in place."""
    schema = _adapter(shape).json_schema()
    definitions = schema.pop("$defs", {})

    def resolved(node: Any) -> Any:
        if isinstance(node, dict) and "$ref" in node:
            return resolved(definitions[node["$ref"].rpartition("/")[2]])
        if isinstance(node, dict):
            return {key: resolved(value) for key, value in node.items()}
        return [resolved(each) for each in node] if isinstance(node, list) else node

    return resolved(schema)


def described(description: str, shape: type) -> Spec:
    return answer(description, content=content(shape))
