"""The OpenAPI document, from the routes."""

import re
from collections.abc import Iterable
from typing import Any

from app import __version__
from app.dicom import sop_classes, tags
from app.web.problems import PROBLEM
from app.web.routes import RANGE, Route, Spec, parameter, schema

_DESCRIPTION = """\
A medical image archive. Its DICOMweb service (DICOM PS3.18) is rooted at `/dicomweb`.

An error is an RFC 9457 problem whose `detail` names the cause. `HEAD` works wherever `GET` does,
and `OPTIONS` on a DICOMweb resource gives its capabilities."""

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
    "study": parameter("study", "Study Instance UID", examples=["1.2.840.99999.1"]),
    "series": parameter("series", "Series Instance UID", examples=["1.2.840.99999.1.1"]),
    "instance": parameter("instance", "SOP Instance UID", examples=["1.2.840.99999.1.1.1"]),
    "frames": parameter("frames", "Frame numbers from 1, with commas.", examples=["1", "3,1"]),
    "element": parameter(
        "element",
        "The end of a BulkDataURI: a tag, after each enclosing sequence's tag and item number.",
        examples=["7FE00010", "54000100/1/54001010"],
    ),
    "title": parameter("title", "The peer's AE title.", examples=["CT1"]),
    "id": parameter("id", "Its ID in the list.", "integer", minimum=1),
    "transaction": parameter("transaction", "A new UID that the client makes for the request."),
    "patient": parameter("patient", "Patient ID"),
    "step": parameter("step", "The step's SOP Instance UID."),
    "category": parameter(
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
        "additionalProperties": schema("Attribute"),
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
                        schema("PersonName"),
                        schema("DataSet"),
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
}


def document(routes: Iterable[Route]) -> Spec:
    paths: Spec = {}
    for route in routes:
        paths.setdefault(route.template, {})[route.method.lower()] = operation(route)
    problem = {PROBLEM: {"schema": schema("Problem")}}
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
        "paths": _worked_out(paths),
        "components": {"schemas": _SCHEMAS, "responses": errors, "securitySchemes": _SECURITY},
    }


def _worked_out(node: Any) -> Any:
    """With each function in it replaced by its result."""
    if isinstance(node, dict):
        return {key: _worked_out(value) for key, value in node.items()}
    if isinstance(node, list):
        return [_worked_out(each) for each in node]
    return node() if callable(node) else node


def operation(route: Route) -> Spec:
    names = re.findall(r"{(\w+)", route.path)
    in_path = [_PATH_PARAMETERS[name] | {"in": "path", "required": True} for name in names]
    codes = (*route.errors, *([400, 401, 403, 503] if route.role else []), *[404] * bool(names))
    codes += (416,) * (RANGE in route.parameters)
    errors = {code: {"$ref": f"#/components/responses/{code}"} for code in codes}
    responses = {**errors, **route.responses}
    first, *others = re.findall(r"\w+", route.summary.replace("'s", "").lower())
    described = {
        "operationId": first + "".join(w.title() for w in others if w not in ("a", "an", "the")),
        "summary": route.summary,
        "description": route.description + (f"\n\nRole: `{route.role}`." if route.role else ""),
        "security": [{"bearer": []}, {"basic": []}] if route.role else [],
        "x-role": route.role or "none",
        "tags": [route.tag],
        "parameters": [*in_path, *route.parameters],
        "responses": {str(code): responses[code] for code in sorted(responses)},
    }
    body = {"requestBody": {"required": True, "content": dict(route.body)}} if route.body else {}
    return described | body
