"""Read a data set, and answer with a list of data sets, as DICOM JSON or as multipart XML."""

from codecs import BOM_UTF8
from collections.abc import Iterable, Iterator

import orjson
from starlette.responses import Response

from app.dicom import document_limits, json_model, xml_model
from app.dicom.header import Header
from app.dicom.json_model import Attributes
from app.errors import BadRequest, Unreadable
from app.web import negotiation, responses
from app.web.context import RequestContext
from app.web.multipart import Part
from app.web.negotiation import DICOM_JSON, DICOM_XML, Offer
from app.web.routes import Spec, describe_response, schema_ref

AS_JSON = Offer(DICOM_JSON)
AS_XML_PARTS = Offer(DICOM_XML, multipart=True)
AS_ONE_XML = Offer(DICOM_XML)


def choose_form(context: RequestContext, *others: Offer) -> Offer:
    """Choose the form of a list of data sets: DICOM JSON, XML, or one of `others`."""
    is_one_instance = context.target.instance is not None
    form = negotiation.choose_offer(
        context.accepted_types, [AS_JSON, AS_XML_PARTS, AS_ONE_XML, *others]
    )
    if form == AS_ONE_XML and not is_one_instance:  # an XML document holds only one data set
        return AS_XML_PARTS
    return form


def respond_with(context: RequestContext, form: Offer, encoded: Iterable[bytes]) -> Response:
    """Stream data sets in the chosen form. `encoded` gives the JSON text of each data set."""
    if form == AS_JSON:
        return responses.stream_document(context, _json_array(encoded), DICOM_JSON)
    documents = (xml_model.encode(orjson.loads(data_set)) for data_set in encoded)
    if form == AS_ONE_XML:
        return responses.stream_document(context, documents, DICOM_XML)
    parts = (Part({"Content-Type": DICOM_XML}, [document]) for document in documents)
    body, content_type = responses.multipart_related(parts, DICOM_XML)
    return responses.stream_document(context, body, content_type)


def read_body(context: RequestContext) -> Header:
    """Parse the request's body as exactly one data set, in DICOM JSON or XML."""
    body = context.read_single_part().removeprefix(BOM_UTF8).lstrip()
    limits = context.archive.limits
    try:
        if body.startswith(b"<"):
            document_limits.check_xml(body, limits)
            parsed = xml_model.decode(body, limits.sequence_depth)
        else:
            document_limits.check_json(body, limits)
            parsed = orjson.loads(body)
        (attributes,) = parsed if isinstance(parsed, list) else [parsed]
        data_set = json_model.decode_within(limits, attributes)  # this checks their form
    except (Unreadable, ValueError) as error:
        raise BadRequest(f"The body is not one data set in DICOM JSON or XML: {error}") from error
    return Header(orjson.loads(json_model.encode(data_set, context.archive.charset)))


def describe_list_response(description: str, example: Attributes, **more: object) -> Spec:
    """Describe a response that is a list of data sets, for OpenAPI."""
    listed = {"schema": {"type": "array", "items": schema_ref("DataSet")}, "example": [example]}
    return describe_response(description, AS_XML_PARTS, content={DICOM_JSON: listed}, **more)


def _json_array(items: Iterable[bytes]) -> Iterator[bytes]:
    yield b"["
    for index, item in enumerate(items):
        if index > 0:
            yield b","
        yield item
    yield b"]"
