"""Read a data set, and answer with a list of data sets, as DICOM JSON or as multipart XML."""

from collections.abc import Iterable, Iterator

import orjson
from starlette.responses import Response

from app.dicom import json_model, xml_model
from app.dicom.header import Header
from app.dicom.json_model import Attributes
from app.errors import BadRequest, Unreadable
from app.web import negotiation, responses
from app.web.context import Call
from app.web.multipart import Part
from app.web.negotiation import DICOM_JSON, DICOM_XML, Offer
from app.web.routes import Spec, answer, schema

AS_JSON = Offer(DICOM_JSON)
AS_XML_PARTS = Offer(DICOM_XML, multipart=True)
AS_ONE_XML = Offer(DICOM_XML)


def negotiate(call: Call, *others: Offer) -> Offer:
    is_one = call.target.instance is not None
    chosen = negotiation.best(call.wishes, [AS_JSON, AS_XML_PARTS, AS_ONE_XML, *others])
    # One XML document holds only one data set.
    return AS_XML_PARTS if chosen == AS_ONE_XML and not is_one else chosen


def respond(call: Call, form: Offer, encoded: Iterable[bytes]) -> Response:
    """`encoded` is each data set's JSON text."""
    if form == AS_JSON:
        return responses.document(call, _array(encoded), DICOM_JSON)
    documents = (xml_model.encode(orjson.loads(each)) for each in encoded)
    if form == AS_ONE_XML:
        return responses.document(call, documents, DICOM_XML)
    parts = (Part({"Content-Type": DICOM_XML}, [document]) for document in documents)
    return responses.document(call, *responses.related(parts, DICOM_XML))


def read(call: Call) -> Header:
    """The request's one data set."""
    body = call.only_part().removeprefix(b"\xef\xbb\xbf").lstrip()
    depth = call.archive.limits.sequence_depth
    try:
        parsed = xml_model.decode(body, depth) if body.startswith(b"<") else orjson.loads(body)
        (only,) = parsed if isinstance(parsed, list) else [parsed]
        data_set = json_model.decode(only, max_depth=depth)  # which checks its form
    except (Unreadable, ValueError) as error:
        raise BadRequest(f"The body is not one data set in DICOM JSON or XML: {error}") from error
    return Header(orjson.loads(json_model.encode(data_set, call.archive.charset)))


def described(description: str, example: Attributes, **more: object) -> Spec:
    listed = {"schema": {"type": "array", "items": schema("DataSet")}, "example": [example]}
    return answer(description, AS_XML_PARTS, content={DICOM_JSON: listed}, **more)


def _array(encoded: Iterable[bytes]) -> Iterator[bytes]:
    yield b"["
    for number, each in enumerate(encoded):
        yield b"," if number else b""
        yield each
    yield b"]"
