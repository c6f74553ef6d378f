"""Describe a DICOMweb resource and those below it in WADL (PS3.18 8.9, annexes G and H).

The document is built in its JSON form, in which a key that starts with `@` is an XML attribute.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple
from xml.etree import ElementTree

import orjson
from starlette.responses import Response

from app.dicom import sop_classes
from app.errors import NotFound
from app.web import negotiation, openapi, responses
from app.web.context import DICOMWEB, RequestContext
from app.web.negotiation import Offer
from app.web.routes import Route, Spec, describe_response

_WADL = "application/vnd.sun.wadl+xml"
_NAMESPACE = "http://wadl.dev.java.net/2009/02"
_FORMS = (Offer(_WADL), Offer(negotiation.JSON), Offer("application/xml"))


class _Resource(NamedTuple):
    """A route, and the segments of its path below the DICOMweb root."""

    segments: list[str]
    route: Route


def build_route(routes: Sequence[Route]) -> Route:
    """Build the OPTIONS route that describes the given routes."""

    def capabilities(context: RequestContext) -> Response:
        """The methods, parameters and media types of this resource and of those below it.
        Every DICOMweb resource answers `OPTIONS` in the same way.
        """
        form = negotiation.choose_offer(context.accepted_types, _FORMS)
        requested = context.path["below"].split("/") if "below" in context.path else []
        resources = [
            resource
            for resource in _resources(routes)
            if _starts_with(resource.segments, requested)
        ]
        if not resources:
            raise NotFound("There is no such resource")
        body = _encode_document(resources, context.root_url + DICOMWEB, form)
        response = responses.stream_document(context, [body], form.media_type)
        methods = {
            resource.route.method
            for resource in resources
            if len(resource.segments) == len(requested)
        }
        response.headers["Allow"] = ", ".join(sorted({*methods, "OPTIONS"}))
        return response

    described = {
        200: describe_response(
            "The capabilities, in WADL or its JSON form.", _WADL, negotiation.JSON
        )
    }
    return Route(
        "OPTIONS",
        DICOMWEB,
        capabilities,
        summary="Retrieve capabilities",
        tag="Operations",
        responses=described,
        errors=[404, 406],
        role="reader",
        is_by_study=True,
    )


def _resources(routes: Sequence[Route]) -> Iterator[_Resource]:
    """Yield each route's resource. A non-patient route has a resource for each category."""
    for dicomweb_route in routes:
        first, *rest = dicomweb_route.template.removeprefix(DICOMWEB + "/").split("/")
        if first == "{category}":
            for category in sop_classes.CATEGORIES:
                yield _Resource([category.name, *rest], dicomweb_route)
        else:
            yield _Resource([first, *rest], dicomweb_route)


def _starts_with(segments: list[str], prefix: list[str]) -> bool:
    """Tell whether a path template starts with a path. A `{variable}` matches any segment."""
    if len(prefix) > len(segments):
        return False
    pairs = zip(segments, prefix, strict=False)
    return all(segment == text or segment[0] == "{" for segment, text in pairs)


def _encode_document(resources: Sequence[_Resource], base_url: str, form: Offer) -> bytes:
    root: Spec = {"@base": base_url}
    for resource in resources:
        node = _node_at(root, resource.segments)
        node.setdefault("method", []).append(_describe_method(resource.route))
    document = {"resources": root}
    if form.media_type == negotiation.JSON:
        return orjson.dumps({"application": document})
    tree = _to_xml("application", {"@xmlns": _NAMESPACE} | document)
    xml: bytes = ElementTree.tostring(tree, "utf-8", xml_declaration=True)
    return xml


def _node_at(node: Spec, segments: list[str]) -> Spec:
    """Return the resource node at a path below `node`, creating the nodes that are missing."""
    for segment in segments:
        children = node.setdefault("resource", [])
        if not any(child["@path"] == segment for child in children):
            children.append({"@path": segment})
        node = next(child for child in children if child["@path"] == segment)
    return node


def _describe_method(method_route: Route) -> Spec:
    """Describe a route as a WADL method."""
    operation = openapi.describe_operation(method_route)
    success = method_route.responses[min(method_route.responses)]
    accept_options = [{"@value": name} for name in success.get("content", ())]
    parameters = [
        {"@name": parameter["name"], "@style": parameter["in"]}
        for parameter in method_route.parameters
    ]
    return {
        "@name": method_route.method,
        "@id": operation["operationId"],
        "request": {
            "param": [
                {"@name": "Accept", "@style": "header", "option": accept_options},
                *parameters,
            ],
            "representation": [{"@mediaType": name} for name in method_route.body],
        },
        "response": [
            {
                "@status": status,
                "representation": [{"@mediaType": name} for name in response.get("content", ())],
            }
            for status, response in operation["responses"].items()
        ],
    }


def _to_xml(name: str, node: dict[str, Any]) -> ElementTree.Element:
    element = ElementTree.Element(name)
    for key, value in node.items():
        if key.startswith("@"):
            element.set(key.removeprefix("@"), value)
        else:
            children = value if isinstance(value, list) else [value]
            element.extend(_to_xml(key, child) for child in children)
    return element
