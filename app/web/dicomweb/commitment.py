"""Request storage commitment over HTTP, and fetch its result (PS3.18 13)."""

import orjson
from starlette.responses import Response

from app.dicom import xml_model
from app.dicom.json_model import by_keyword
from app.services.preservation import commitment, commitment_data_sets
from app.web import multipart, negotiation, responses
from app.web.context import DICOMWEB, RequestContext
from app.web.dicomweb import data_sets
from app.web.negotiation import DICOM_JSON, DICOM_XML, Offer
from app.web.routes import BINARY, Route, describe_response, schema_ref

_FORMS = (
    Offer(DICOM_JSON),
    Offer(DICOM_XML),
    Offer(DICOM_XML, multipart=True),
    Offer(DICOM_JSON, multipart=True),
)


def request_commitment(context: RequestContext) -> Response:
    """Reads each instance's stored bytes and checks their hash. Name the instances in Referenced
    SOP Sequence, or by study in Referenced Study Sequence; the result has the same shape.

    Failure reasons are 0110 (damaged), 0112 (not held), 0119 (held as another class) and 0122
    (not a storage class).
    """
    # An Accept that cannot be met is refused before any work is done.
    negotiation.choose_offer(context.accepted_types, _FORMS)
    references = commitment_data_sets.read_references(data_sets.read_body(context))
    commitment.accept_web_request(
        context.archive, context.caller, context.path["transaction"], references
    )
    return check_result(context)


def check_result(context: RequestContext) -> Response:
    """What was true when the request was worked out. It is kept for `jobs.keep_days`."""
    form = negotiation.choose_offer(context.accepted_types, _FORMS)
    report = commitment.get_report(context.archive, context.caller, context.path["transaction"])
    if report is None:
        return Response(status_code=202, headers={"Retry-After": "2"})
    body = xml_model.encode(report) if form.media_type == DICOM_XML else orjson.dumps(report)
    if not form.multipart:
        return responses.stream_document(context, [body], form.media_type)
    part = multipart.Part({"Content-Type": form.media_type}, [body])
    chunks, content_type = responses.multipart_related([part], form.media_type)
    return responses.stream_document(context, chunks, content_type)


_EXAMPLE = by_keyword(
    ReferencedSOPSequence=by_keyword(
        ReferencedSOPClassUID="1.2.840.10008.5.1.4.1.1.2",
        ReferencedSOPInstanceUID="1.2.840.99999.1.1.1",
    )
)
_CONTENT = {DICOM_JSON: {"schema": schema_ref("DataSet"), "example": _EXAMPLE}, DICOM_XML: BINARY}
_RESPONSES = {
    200: describe_response(
        "The committed instances, and the failed ones with reasons.", content=_CONTENT
    ),
    202: describe_response("It is being worked out; GET this URL after `Retry-After` seconds."),
}
_PATH, _TAG = DICOMWEB + "/commitment-requests/{transaction}", "Storage commitment"

ROUTES = (
    Route(
        "POST",
        _PATH,
        request_commitment,
        summary="Request commitment",
        tag=_TAG,
        responses=_RESPONSES,
        errors=[400, 403, 409],
        body=_CONTENT,
        role="writer",
    ),
    Route(
        "GET",
        _PATH,
        check_result,
        summary="Check a commitment result",
        tag=_TAG,
        responses=_RESPONSES,
        errors=[404],
        role="writer",
    ),
)
