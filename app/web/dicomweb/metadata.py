"""Retrieve the metadata of instances by WADO-RS (PS3.18 10.4)."""

import orjson
from starlette.responses import Response

from app.catalog.records import StoredInstance
from app.dicom import dump, json_model
from app.services.retrieval import retrieve
from app.web import responses
from app.web.context import RequestContext
from app.web.dicomweb import data_sets, paths
from app.web.negotiation import Offer
from app.web.routes import (
    ACCEPT,
    IF_NONE_MATCH,
    INCLUDE_REJECTED_PARAMETER,
    NOT_MODIFIED,
    WARNING_HEADER,
    Route,
)

_AS_TEXT = Offer("text/plain")


def retrieve_metadata(context: RequestContext) -> Response:
    """Each instance's whole header. Pixel data, and binary values over 1 KB, have a BulkDataURI.
    `text/plain` gives the same for people to read.
    """
    form = data_sets.choose_form(context, _AS_TEXT)
    instances = context.locate()
    stored_headers = retrieve.metadata(context.archive, instances)
    headers = (
        with_bulk_urls(context, instance, header)
        for instance, header in zip(instances, stored_headers, strict=True)
    )
    hidden_uids = [instance.uid for instance in instances if instance.hidden]
    fingerprint = retrieve.fingerprint(instances, str(form), context.root_url, *hidden_uids)

    def respond() -> Response:
        if form != _AS_TEXT:
            cached_headers = context.archive.cache.get_or_stream(fingerprint, headers)
            return data_sets.respond_with(context, form, cached_headers)
        dumps = (f"{dump.dump(orjson.loads(header))}\n".encode() for header in headers)
        return responses.stream_document(context, dumps, f"{form}; charset=utf-8")

    response = responses.with_etag(context, fingerprint, respond)
    if context.has_left_out and response.status_code == 200:
        response.status_code = 206
    return response


def with_bulk_urls(context: RequestContext, instance: StoredInstance, header: bytes) -> bytes:
    """Make a header's BulkDataURIs absolute, with `includerejected` if the instance is hidden."""
    query = context.view_query if instance.hidden else ""
    return json_model.with_bulk_base(
        header, f"{context.retrieve_url(instance.target)}/bulkdata/", query
    )


_EXAMPLE = json_model.by_keyword(SOPInstanceUID="1.2.840.99999.1.1.1", Rows=512) | {
    "7FE00010": {"vr": "OW", "BulkDataURI": "http://127.0.0.1:8080/dicomweb/.../bulkdata/7FE00010"}
}
_RESPONSES = {
    200: data_sets.describe_list_response("The headers.", _EXAMPLE),
    206: data_sets.describe_list_response(
        "Some of them, as a spanned peer did not give the rest.", _EXAMPLE, headers=WARNING_HEADER
    ),
    304: NOT_MODIFIED,
}

ROUTES = tuple(
    Route(
        "GET",
        f"{path}/metadata",
        retrieve_metadata,
        summary=f"Retrieve the metadata of {what}",
        tag="Metadata",
        responses=_RESPONSES,
        errors=[404, 406, 502],
        parameters=(ACCEPT, IF_NONE_MATCH, INCLUDE_REJECTED_PARAMETER),
        role="reader",
        is_by_study=True,
    )
    for path, what in paths.RESOURCES.items()
)
