"""The whole OpenAPI document: what FastAPI says of the routers, merged with the table routes.

The rest of this module is for client generators, which make a class of each schema, and name it
after the operation if it has no name of its own.
"""

from collections.abc import Iterable, Iterator
from typing import Any

import orjson
from fastapi.openapi.utils import get_openapi
from pydantic import TypeAdapter

from app import __version__
from app.catalog.repositories import audit_events, job_queue, reviews, tokens, trash
from app.config import ChangeKind, Peer
from app.config.integrations import PeerPriority
from app.dicom import sop_classes
from app.dicom.rejection_notes import Reason
from app.dicom.transfer_syntaxes import OCTET_STREAM
from app.dicom.user_input import DateOrder
from app.services.dose.queries import Excess
from app.web.api import registry
from app.web.api.route import ManagementRoute
from app.web.api.routers.dose import DoseFormat
from app.web.api.routers.media import MediaFormat
from app.web.api.routers.peers import PeerSource
from app.web.api.routers.worklist import ORDER_REQUEST
from app.web.dicomweb.retrieve import ANONYMIZE
from app.web.openapi import describe_table, with_role_and_errors
from app.web.routes import BINARY, Route, Spec, schema_ref

_SCHEMA_NAMES: dict[type, str] = {
    job_queue.State: "JobState",
    audit_events.Event: "AuditEvent",
    reviews.Review: "QaItem",
    reviews.ReviewKind: "QaItemKind",
    reviews.ReviewState: "QaItemState",
    trash.Trashed: "TrashEntry",
    Excess: "DoseExcess",
}
"""The public names of classes from the lower layers, where their own would say too little."""


def _values_of(choice_type: Any) -> list[str]:
    """List the values of a Literal, or of a tuple of one."""
    described = TypeAdapter(choice_type).json_schema()
    values: list[str] = described.get("items", described)["enum"]
    return values


_ENUMS = {
    "Anonymize": ANONYMIZE["schema"]["enum"],
    "Category": [category.name for category in sop_classes.CATEGORIES],
    "ChangeKind": _values_of(ChangeKind),
    "CommitmentAssociation": _values_of(Peer.model_fields["commitment"].annotation),
    "DateOrder": _values_of(DateOrder),
    "DoseFormat": _values_of(DoseFormat),
    "MediaFormat": _values_of(MediaFormat),
    "PeerPriority": _values_of(PeerPriority),
    "PeerService": _values_of(Peer.model_fields["allow"].annotation),
    "PeerSource": _values_of(PeerSource),
    "RejectionReason": _values_of(Reason),
    "Role": _values_of(tokens.Role),
    "WadoRequestType": ["WADO"],
}
"""A name for each set of choices. Pydantic writes a Literal out in place, wherever it is used."""


def build_document(table: Iterable[Route]) -> Spec:
    """Describe the table routes and the management API."""
    document: Spec = _deep_copy(describe_table(table))
    generated = get_openapi(
        title="Filmroom",
        version=__version__,
        routes=registry.ROUTES,
        separate_input_output_schemas=False,
    )
    _rename_schemas(generated)
    for route in registry.ROUTES:
        path, method = route.path_format, route.method.lower()
        operation = _finish_operation(route, generated["paths"][path][method])
        document["paths"].setdefault(path, {})[method] = operation

    schemas = document["components"]["schemas"]
    _add_schemas(schemas, _model_schemas(generated))
    _add_schemas(schemas, {"OrderRequest": _deep_copy(ORDER_REQUEST)})
    _name_enums(document)
    for operations in document["paths"].values():
        for operation in operations.values():
            for response in operation["responses"].values():
                _offer_as_bytes(response)
    document["components"]["schemas"] = dict(sorted(schemas.items()))
    return document


def _finish_operation(route: ManagementRoute, operation: Spec) -> Spec:
    """Put the archive's problems in the place of FastAPI's 422, and state the role."""
    for parameter in operation.setdefault("parameters", []):
        parameter["schema"] = _parameter_schema(parameter["schema"])
    operation["responses"] = {
        status: response for status, response in operation["responses"].items() if int(status) < 400
    }
    error_statuses = [int(status) for status in route.responses if int(status) >= 400]
    return with_role_and_errors(operation, route.access.role, error_statuses)


def _parameter_schema(generated: Spec) -> Spec:
    """Drop what the parameter says already, and null, which a URL cannot express."""
    plain = {key: value for key, value in generated.items() if key not in ("title", "description")}
    match plain.get("anyOf"):
        case [when_given, {"type": "null"}]:
            del plain["anyOf"]
            plain.update(when_given)
    return plain


def _rename_schemas(generated: Spec) -> None:
    schemas = generated["components"]["schemas"]
    for model, name in _SCHEMA_NAMES.items():
        schemas[name] = schemas.pop(model.__name__) | {"title": name}
        old_reference = schema_ref(model.__name__)["$ref"]
        for node in _objects_in(generated):
            if node.get("$ref") == old_reference:
                node.update(schema_ref(name))


def _model_schemas(generated: Spec) -> Spec:
    """Take the models' schemas, without those of the 422 that the archive never sends."""
    schemas: Spec = generated["components"]["schemas"]
    del schemas["HTTPValidationError"], schemas["ValidationError"]
    for node in _objects_in(schemas):
        for bound in ("minimum", "maximum"):
            if node.get("type") == "integer" and bound in node:
                node[bound] = int(node[bound])  # FastAPI has made it a float
    return schemas


def _add_schemas(schemas: Spec, more: Spec) -> None:
    if clashes := schemas.keys() & more.keys():
        raise ValueError(f"Two schemas have the same name: {', '.join(sorted(clashes))}")
    schemas.update(more)


def _name_enums(document: Spec) -> None:
    """Replace each set of choices in `_ENUMS` with a reference, wherever it is written out."""
    schemas = document["components"]["schemas"]
    for name, values in _ENUMS.items():
        named = schemas.setdefault(name, {"type": "string", "enum": values})
        for node in _objects_in(document):
            if node.get("enum") == values and node is not named:
                del node["enum"], node["type"]
                node.pop("title", None)
                node.update(schema_ref(name))


def _offer_as_bytes(response: Spec) -> None:
    """List octet-stream in a binary response, since a generator knows no other binary type.

    It takes the first type that it knows, so this goes before any text.
    """
    content = response.get("content", {})
    if content and all(form == BINARY for form in content.values()):
        not_text = {name: BINARY for name in content if not name.startswith("text/")}
        response["content"] = not_text | {OCTET_STREAM: BINARY} | content


def _objects_in(node: Any) -> Iterator[Spec]:
    """Yield each JSON object in a document, the outer ones first."""
    if isinstance(node, dict):
        yield node
        node = list(node.values())
    if isinstance(node, list):
        for child in node:
            yield from _objects_in(child)


def _deep_copy(node: Spec) -> Any:
    """Copy a document so that no two places in it share an object, as the tables' rows do."""
    return orjson.loads(orjson.dumps(node))
