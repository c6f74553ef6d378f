"""Describe the table routes in OpenAPI, with the errors and the security that all routes share.

`app.web.api.openapi` adds the management API, and gives the whole document.
"""

import re
from collections.abc import Iterable

from app import __version__
from app.catalog.repositories.tokens import Role
from app.dicom import sop_classes, tags
from app.web.problems import PROBLEM_JSON
from app.web.routes import BINARY, RANGE, Route, Spec, describe_parameter, schema_ref

_DESCRIPTION = """\
A medical image archive. Its DICOMweb service (DICOM PS3.18) is rooted at `/dicomweb`.

An error is an RFC 9457 problem whose `detail` names the cause. `HEAD` works wherever `GET` does,
and `OPTIONS` on a DICOMweb resource gives its capabilities.

Each binary response lists `application/octet-stream`, so that a generated client takes it as bytes.
The Content-Type that is sent is one of the others, except for frames and bulk data."""

_ERRORS = {
    400: "The request is malformed; `detail` names the parameter or the fault.",
    401: "The archive has credentials, and the request has none that is good.",
    403: "The role is too weak, the token is for other studies, or the origin may not write.",
    404: "The archive holds no such thing.",
    406: "Nothing that `Accept` allows is available; `detail` lists what is.",
    409: "The name is taken, or the thing's state does not allow this.",
    502: "The peer cannot be reached, or turned the archive away.",
    413: "A limit was passed; `detail` names its setting.",
    415: "The body's type or encoding is not one that this route takes.",
    416: "The range starts past the end of the value.",
    503: "The catalog or the disk cannot serve just now. Try again.",
}

_PATH_PARAMETERS = {
    "study": describe_parameter("study", "Study Instance UID", examples=["1.2.840.99999.1"]),
    "series": describe_parameter("series", "Series Instance UID", examples=["1.2.840.99999.1.1"]),
    "instance": describe_parameter(
        "instance", "SOP Instance UID", examples=["1.2.840.99999.1.1.1"]
    ),
    "frames": describe_parameter(
        "frames", "Frame numbers from 1, with commas.", examples=["1", "3,1"]
    ),
    "element": describe_parameter(
        "element",
        "The end of a BulkDataURI: a tag, after each enclosing sequence's tag and item number.",
        examples=["7FE00010", "54000100/1/54001010"],
    ),
    "title": describe_parameter("title", "The peer's AE title.", examples=["CT1"]),
    "id": describe_parameter("id", "Its ID in the list.", "integer", minimum=1),
    "transaction": describe_parameter(
        "transaction", "A new UID that the client makes for the request."
    ),
    "patient": describe_parameter("patient", "Patient ID"),
    "step": describe_parameter("step", "The step's SOP Instance UID."),
    "category": describe_parameter(
        "category",
        "A kind of object that belongs to no patient.",
        enum=[category.name for category in sop_classes.CATEGORIES],
    ),
}

_SECURITY = {
    "bearer": {"type": "http", "scheme": "bearer", "description": "A token, or the issuer's JWT."},
    "basic": {
        "type": "http",
        "scheme": "basic",
        "description": "Any user, and a token as the password.",
    },
}

_SCHEMAS: Spec = {
    "Problem": {
        "type": "object",
        "required": ["title", "status", "detail"],
        "properties": {
            "type": {"type": "string"},
            "title": {"type": "string"},
            "status": {"type": "integer"},
            "detail": {"type": "string"},
        },
        "examples": [
            {
                "type": "about:blank",
                "title": "Bad Request",
                "status": 400,
                "detail": "PatinetID is not a DICOM keyword or tag; did you mean PatientID?",
            }
        ],
    },
    "DataSet": {
        "description": "The DICOM JSON model (PS3.18 F.2), keyed by tag. Text is always UTF-8.",
        "type": "object",
        "propertyNames": {"pattern": "^[0-9A-F]{8}$"},
        "additionalProperties": schema_ref("Attribute"),
    },
    "Attribute": {
        "description": "An attribute with no value has `vr` alone.",
        "type": "object",
        "required": ["vr"],
        "properties": {
            "vr": {"type": "string", "enum": sorted(tags.VRS)},
            "Value": {
                "type": "array",
                "items": {
                    "anyOf": [
                        {"type": ["string", "number", "null"]},
                        # A generated client takes the first that parses, and anything is a name.
                        schema_ref("DataSet"),
                        schema_ref("PersonName"),
                    ]
                },
            },
            "InlineBinary": {"type": "string", "contentEncoding": "base64"},
            "BulkDataURI": {"type": "string", "format": "uri"},
        },
    },
    "PersonName": {
        "type": "object",
        "properties": {
            group: {"type": "string"} for group in ("Alphabetic", "Ideographic", "Phonetic")
        },
    },
    "DicomFiles": {
        "type": "object",
        "properties": {"file": {"type": "array", "items": BINARY["schema"]}},
        "additionalProperties": {"type": "string", "description": "An attribute, by keyword."},
    },
    "MatchCount": {"type": "object", "properties": {"count": {"type": "integer"}}},
    "Health": {"type": "object", "properties": {"status": {"type": "string"}}},
}


def describe_table(routes: Iterable[Route]) -> Spec:
    """Make a document of table routes."""
    paths: Spec = {}
    for route in routes:
        paths.setdefault(route.template, {})[route.method.lower()] = describe_operation(route)
    problem = {PROBLEM_JSON: {"schema": schema_ref("Problem")}}
    errors = {
        str(code): {"description": text, "content": problem} for code, text in _ERRORS.items()
    }
    return {
        "openapi": "3.1.0",
        "info": {
            "title": "Filmroom",
            "version": __version__,
            "description": _DESCRIPTION,
            "license": {"name": "MIT", "identifier": "MIT"},
        },
        "paths": paths,
        "components": {"schemas": _SCHEMAS, "responses": errors, "securitySchemes": _SECURITY},
    }


def describe_operation(route: Route) -> Spec:
    """Describe one table route."""
    in_path = [
        _PATH_PARAMETERS[name] | {"in": "path", "required": True}
        for name in re.findall(r"{(\w+)", route.path)
    ]
    error_statuses = set(route.errors)
    if RANGE in route.parameters:
        error_statuses.add(416)
    spec = {
        "operationId": _operation_id(route.summary),
        "summary": route.summary,
        "description": route.description,
        "tags": [route.tag],
        "parameters": [*in_path, *route.parameters],
        "responses": {str(status): response for status, response in route.responses.items()},
    }
    if route.body:
        spec["requestBody"] = {"required": True, "content": dict(route.body)}
    return with_role_and_errors(spec, route.role, error_statuses)


def with_role_and_errors(spec: Spec, role: Role | None, error_statuses: Iterable[int]) -> Spec:
    """Add to an operation its role, these errors, and those that follow from its role and path."""
    statuses = set(error_statuses)
    description = spec.get("description", "")
    if role:
        statuses |= {400, 401, 403, 503}
        description += f"\n\nRole: `{role}`."
    if any(declared["in"] == "path" for declared in spec["parameters"]):
        statuses.add(404)
    errors = {str(status): {"$ref": f"#/components/responses/{status}"} for status in statuses}
    return spec | {
        "description": description,
        "responses": dict(sorted((errors | spec["responses"]).items())),
        "security": [{"bearer": []}, {"basic": []}] if role else [],
        "x-role": role or "none",
    }


def _operation_id(summary: str) -> str:
    """Turn "Search for a study's series" into `searchForStudySeries`."""
    words: list[str] = re.findall(r"\w+", summary.replace("'s", "").lower())
    verb, *others = words
    return verb + "".join(word.title() for word in others if word not in ("a", "an", "the"))
