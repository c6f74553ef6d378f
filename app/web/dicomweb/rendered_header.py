"""Respond with an instance's header as an HTML page or as XML, for both WADO-RS and WADO-URI."""

from collections.abc import Sequence

import orjson
from starlette.responses import Response

from app.catalog.records import StoredInstance
from app.dicom import dump, xml_model
from app.services.retrieval import render, retrieve
from app.services.retrieval.instance_files import Content
from app.services.retrieval.render import Kind, Renderable
from app.web import negotiation, responses
from app.web.context import RequestContext
from app.web.dicomweb import metadata
from app.web.negotiation import MediaRange, Offer

MEDIA_TYPES = (render.HTML, render.XML, render.APPLICATION_XML, negotiation.DICOM_XML)


def choose_media_type(accepted: Sequence[MediaRange], subject: Renderable) -> str | None:
    """Return the type in which to give the header, or None if something else is to be given.

    A browser asks for HTML first whatever the link, so a client that also accepts a picture or the
    object gets that. Reports and documents are read as themselves.
    """
    if subject.kind in (Kind.REPORT, Kind.DOCUMENT):
        return None
    others = [Offer(each) for each in subject.media_types if each != render.TEXT]
    others += [Offer(each, multipart=True) for each, _ in others]
    if negotiation.best_offer(accepted, [Offer(negotiation.DICOM), *others]):
        return None
    chosen = negotiation.best_offer(accepted, [Offer(each) for each in (render.TEXT, *MEDIA_TYPES)])
    return chosen.media_type if chosen and chosen.media_type in MEDIA_TYPES else None


def respond(
    context: RequestContext, stored: StoredInstance, media_type: str, charset: str
) -> Response:
    """Respond with the corrected header: as a table, or in the Native DICOM Model of PS3.19."""
    (header,) = retrieve.metadata(context.archive, [stored])
    attributes = orjson.loads(metadata.with_bulk_urls(context, stored, header))
    if media_type == render.HTML:
        document = dump.as_html(attributes)
    else:
        declared = f'encoding="{charset.upper()}"'
        document = xml_model.encode(attributes).decode().replace('encoding="UTF-8"', declared, 1)
    content = Content.of(document.encode(charset, "xmlcharrefreplace"))
    return responses.single_part(context, content, f"{media_type}; charset={charset}")
