"""The capabilities document: WADL for a resource and those below it (PS3.18 8.9, annexes G, H)."""

from collections.abc import Iterator, Sequence
from typing import Any
from xml.etree import ElementTree

import orjson
from starlette.responses import Response

from app.dicom import sop_classes
from app.errors import NotFound
from app.web import negotiation, openapi, responses
from app.web.context import DICOMWEB, Call
from app.web.negotiation import Offer
from app.web.routes import Route, Spec, answer

_WADL = "application/vnd.sun.wadl+xml"
_NAMESPACE = "http://wadl.dev.java.net/2009/02"
_FORMS = (Offer(_WADL), Offer(negotiation.JSON), Offer("application/xml"))


def route(routes: Sequence[Route]) -> Route:
    def capabilities(call: Call) -> Response:
        """The methods, parameters and media types of this resource and of those below it.
        Every DICOMweb resource answers `OPTIONS` in the same way.
        """
        form = negotiation.best(call.wishes, _FORMS)
        asked = call.path["below"].split("/") if "below" in call.path else []
        below = [(steps, each) for steps, each in _resources(routes) if _leads(asked, steps)]
        if not below:
            raise NotFound("There is no such resource")
        root: Spec = {"@base": call.root_url + DICOMWEB}
        for steps, each in below:
            _node_at(root, steps).setdefault("method", []).append(_method(each))
        document = {"resources": root}
        if form.media_type == negotiation.JSON:
            body = orjson.dumps({"application": document})
        else:
            tree = _element("application", {"@xmlns": _NAMESPACE} | document)
            body = ElementTree.tostring(tree, "utf-8", xml_declaration=True)
        response = responses.document(call, [body], form.media_type)
        methods = {each.method for steps, each in below if len(steps) == len(asked)}
        response.headers["Allow"] = ", ".join(sorted({*methods, "OPTIONS"}))
        return response

    described = {
        200: answer("The capabilities, in WADL or its JSON form.", _WADL, negotiation.JSON)
    }
    return Route(
        "OPTIONS",
        DICOMWEB,
        capabilities,
        "Retrieve capabilities",
        "Operations",
        described,
        [404, 406],
        role="reader",
        is_by_study=True,
    )


def _resources(routes: Sequence[Route]) -> Iterator[tuple[list[str], Route]]:
    for each in routes:
        first, *rest = each.template.removeprefix(DICOMWEB + "/").split("/")
        names = [c.name for c in sop_classes.CATEGORIES] if first == "{category}" else [first]
        yield from (([name, *rest], each) for name in names)


def _leads(asked: list[str], steps: list[str]) -> bool:
    pairs = zip(asked, steps, strict=False)
    return len(asked) <= len(steps) and all(a == step or step[0] == "{" for a, step in pairs)


def _node_at(node: Spec, steps: list[str]) -> Spec:
    for step in steps:
        children = node.setdefault("resource", [])
        if not any(child["@path"] == step for child in children):
            children.append({"@path": step})
        node = next(child for child in children if child["@path"] == step)
    return node


def _method(described: Route) -> Spec:
    operation = openapi.operation(described)
    success = described.responses[min(described.responses)]
    accepted = [{"@value": name} for name in success.get("content", ())]
    parameters = [{"@name": each["name"], "@style": each["in"]} for each in described.parameters]
    return {
        "@name": described.method,
        "@id": operation["operationId"],
        "request": {
            "param": [{"@name": "Accept", "@style": "header", "option": accepted}, *parameters],
            "representation": [{"@mediaType": name} for name in described.body],
        },
        "response": [
            {
                "@status": status,
                "representation": [{"@mediaType": name} for name in response.get("content", ())],
            }
            for status, response in operation["responses"].items()
        ],
    }


def _element(name: str, node: dict[str, Any]) -> ElementTree.Element:
    element = ElementTree.Element(name)
    for key, value in node.items():
        if key.startswith("@"):
            element.set(key[1:], value)
        else:
            element.extend(
                _element(key, each) for each in (value if isinstance(value, list) else [value])
            )
    return element
