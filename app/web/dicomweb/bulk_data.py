"""Retrieve frames, pixel data and bulk data by WADO-RS (PS3.18 10.4)."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from operator import itemgetter
from typing import NamedTuple

from starlette.responses import Response

from app.catalog.records import StoredInstance
from app.dicom import transfer_syntaxes
from app.dicom.transfer_syntaxes import OCTET_STREAM, TransferSyntax
from app.errors import BadRequest, NotAcceptable, NotFound, Unconvertible
from app.imaging import transcode
from app.services.retrieval import instance_files, render, retrieve
from app.services.retrieval.bulk_data import BulkData
from app.services.retrieval.decode_check import DecodeCheck
from app.services.retrieval.instance_files import Content
from app.web import responses
from app.web.context import RequestContext
from app.web.dicomweb import paths, rendered_instance
from app.web.multipart import Part
from app.web.negotiation import AS_STORED, MediaRange, Offer
from app.web.routes import (
    ACCEPT,
    IF_NONE_MATCH,
    INCLUDE_REJECTED_PARAMETER,
    NOT_MODIFIED,
    RANGE,
    WARNING_HEADER,
    Route,
    describe_response,
)

_FRAME_NUMBER = re.compile(r"0*[1-9]\d{0,9}", re.ASCII)
# What a value is converted to when the client names a media type but no transfer syntax.
_LOSSLESS = [
    syntax
    for syntax in transcode.TARGET_SYNTAXES
    if syntax == transfer_syntaxes.EXPLICIT or not (syntax.native or syntax.lossy)
]


@dataclass(frozen=True)
class _Value:
    """A frame or a bulk value, in the form that the client chose."""

    content: Content
    location: str
    form: Offer

    @property
    def content_type(self) -> str:
        return f"{self.form.media_type}; transfer-syntax={self.content.syntax.uid}"


class _Payload(NamedTuple):
    """The values of a response, and its status, which is 206 if some were left out."""

    values: list[_Value]
    status: int = 200


def retrieve_frames(context: RequestContext) -> Response:
    """One part for each frame, in the order asked for. `transfer-syntax=*` gives them as stored;
    otherwise they are converted, with loss only if a lossy syntax is named.
    Uncompressed frames are little endian and start at bit 0. A lone frame can be single-part.
    """
    numbers = parse_frame_numbers(context)
    (stored,) = context.locate()

    def load() -> _Payload:
        source = BulkData(context.archive, stored, DecodeCheck())
        url = context.retrieve_url(stored.target)
        stored_syntax = source.stored_syntax(source.pixel_path)
        read_frames = partial(source.frames, numbers)
        form, contents = _read_in_best_form(context, stored_syntax, read_frames, is_only_value=True)
        values = [
            _Value(content, f"{url}/frames/{number}", form)
            for content, number in zip(contents, numbers, strict=False)
        ]
        return _Payload(values)

    return _respond(context, [stored], load)


def parse_frame_numbers(context: RequestContext) -> list[int]:
    """Parse the list of frame numbers in the request's path."""
    texts = context.path["frames"].split(",")
    if not all(_FRAME_NUMBER.fullmatch(text.strip()) for text in texts):
        raise BadRequest("The frame list is not valid: expected numbers from 1, with commas")
    return [int(text) for text in texts]


def retrieve_bulk_value(context: RequestContext) -> Response:
    """What a BulkDataURI names, little endian; compressed pixel data has a part for each frame.
    An encapsulated document also comes in its own media type.
    """
    (stored,) = context.locate()
    path = context.path["element"].upper()
    document_types = render.DOCUMENT_TYPES.get(stored.sop_class, ())
    preferred = context.accepted_types[0]
    wants_document = preferred.media_type in document_types and preferred.quality > 0
    if path == render.DOCUMENT_KEY and wants_document and not preferred.multipart:
        subject = render.Renderable(context.archive, stored)
        return rendered_instance.single_part_response(
            context, subject, preferred.media_type, render.Options()
        )
    source = BulkData(context.archive, stored, DecodeCheck())

    def load() -> _Payload:
        return _Payload(_read_element(context, source, path, is_only_value=True))

    return _respond(context, [stored], load)


def retrieve_bulk_data(context: RequestContext) -> Response:
    """Every value that has a BulkDataURI, which is each part's Content-Location."""
    return _retrieve_many(context, only_pixels=False)


def retrieve_pixel_data(context: RequestContext) -> Response:
    """Each instance's pixel data; where it is compressed, a part for each frame."""
    return _retrieve_many(context, only_pixels=True)


def _retrieve_many(context: RequestContext, only_pixels: bool) -> Response:
    """Respond with the bulk values of the requested instances, but for those that cannot be had."""
    located = context.locate()
    instances, unavailable = instance_files.split_by_readability(context.archive, located)

    def load() -> _Payload:
        decode_check = DecodeCheck()
        sources = [BulkData(context.archive, stored, decode_check) for stored in instances]
        elements = []
        for source in sources:
            for path in source.paths:
                if path == source.pixel_path or not only_pixels:
                    elements.append((source, path))
        total = len(elements) + len(unavailable)
        if total == 0:
            kind = "pixel" if only_pixels else "bulk"
            raise NotFound(f"There is no {kind} data in {context.target}")
        values: list[_Value] = []
        refusals = list(unavailable)
        for source, path in elements:
            try:
                values += _read_element(context, source, path, is_only_value=total == 1)
            except NotAcceptable as refusal:
                refusals.append(refusal)
        return _Payload(
            values, responses.partial_content_status(context, refusals, total, "values")
        )

    return _respond(context, instances, load)


def _read_element(
    context: RequestContext, source: BulkData, path: str, is_only_value: bool
) -> list[_Value]:
    """Read one bulk data element. Compressed pixel data gives a value for each frame."""
    form, contents = _read_in_best_form(
        context, source.stored_syntax(path), partial(source.bulk, path), is_only_value
    )
    location = f"{context.retrieve_url(source.stored.target)}/bulkdata/{path}"
    return [_Value(content, location, form) for content in contents]


def _read_in_best_form(
    context: RequestContext,
    stored_syntax: TransferSyntax,
    read: Callable[[TransferSyntax], list[Content]],
    is_only_value: bool,
) -> tuple[Offer, list[Content]]:
    """Read content in the first acceptable form to which it can be converted.

    A single-part form will do only if the whole response is one piece of content.
    """
    refusals: list[NotAcceptable] = []
    for form, syntax in _acceptable_forms(context.accepted_types, stored_syntax):
        try:
            contents = read(syntax)
        except Unconvertible as refusal:
            refusals.append(refusal)
            continue
        if form.multipart or (is_only_value and len(contents) == 1):
            return form, contents
    if refusals:
        raise refusals[0]
    stored_form = Offer(stored_syntax.media_type, multipart=True)
    raise NotAcceptable(
        f"As stored, this comes as {stored_form}; transfer-syntax={stored_syntax.uid}"
    )


@lru_cache(maxsize=256)
def _acceptable_forms(
    accepted: tuple[MediaRange, ...], stored_syntax: TransferSyntax
) -> list[tuple[Offer, TransferSyntax]]:
    """List the forms and transfer syntaxes that the client accepts, the most wanted first.

    Among equals the stored syntax comes first, and then the lossless ones.
    """
    ranks_and_choices = []
    for media_range in accepted:
        is_octet_stream = media_range.media_type == OCTET_STREAM  # viewers use it for any syntax
        is_multipart = media_range.multipart is not False
        for syntax in _syntaxes_meant_by(media_range, stored_syntax):
            form = Offer(OCTET_STREAM if is_octet_stream else syntax.media_type, is_multipart)
            can_be_sent = not syntax.big_endian and not syntax.deflated
            if media_range.quality and media_range.covers(form) and can_be_sent:
                rank = (-media_range.quality, syntax != stored_syntax, syntax.lossy)
                ranks_and_choices.append((rank, (form, syntax)))
    ranks_and_choices.sort(key=itemgetter(0))
    return [choice for _, choice in ranks_and_choices]


def _syntaxes_meant_by(
    media_range: MediaRange, stored_syntax: TransferSyntax
) -> list[TransferSyntax]:
    if media_range.syntax not in (None, AS_STORED):
        return [transfer_syntaxes.by_uid(media_range.syntax)]
    if media_range.media_type != OCTET_STREAM:
        return [stored_syntax, *_LOSSLESS]
    if media_range.syntax == AS_STORED:
        return [stored_syntax]
    return [transfer_syntaxes.EXPLICIT]


def _respond(
    context: RequestContext, instances: Sequence[StoredInstance], load: Callable[[], _Payload]
) -> Response:
    """Respond with the values that `load` gives. It is not called if the client's ETag matches."""

    def respond() -> Response:
        values, status = load()
        first = values[0]
        if not first.form.multipart:
            return responses.single_part(context, first.content, first.content_type)
        if len(values) == 1:
            return _respond_with_one_part(context, first, status)
        body, content_type = responses.multipart_related(_parts(values), first.form.media_type)
        return responses.StreamedResponse(body, content_type, status)

    return responses.with_etag(
        context, retrieve.fingerprint(instances, str(context.accepted_types)), respond
    )


def _respond_with_one_part(context: RequestContext, value: _Value, status: int) -> Response:
    """Respond with a multipart body of one part, to which a Range header applies."""
    chunks, size, range_headers = responses.select_range(context, value.content)
    headers = _part_headers(value, size)
    if "Content-Range" in range_headers:
        headers["Content-Range"] = range_headers["Content-Range"]
        status = 206
    body, content_type = responses.multipart_related([Part(headers, chunks)], value.form.media_type)
    return responses.StreamedResponse(body, content_type, status)


def _parts(values: Sequence[_Value]) -> Iterator[Part]:
    for value in values:
        yield Part(_part_headers(value, value.content.size), value.content.read())


def _part_headers(value: _Value, size: int | None) -> dict[str, str]:
    headers = {"Content-Type": value.content_type, "Content-Location": value.location}
    if size is not None:
        headers["Content-Length"] = str(size)
    return headers


_TYPES = dict.fromkeys(syntax.media_type for syntax in transfer_syntaxes.SYNTAXES)
_FORMS = [Offer(media_type, multipart) for multipart in (True, False) for media_type in _TYPES]
_RESPONSES = {
    200: describe_response("The values. Each Content-Type names its transfer syntax.", *_FORMS),
    206: describe_response(
        "A byte range of one value, or the values that could be converted.", headers=WARNING_HEADER
    ),
    304: NOT_MODIFIED,
}
_PARAMETERS = (ACCEPT, IF_NONE_MATCH, RANGE, INCLUDE_REJECTED_PARAMETER)
_BULK_VALUE = "/bulkdata/{element:path}"

ROUTES = tuple(
    Route(
        "GET",
        path,
        handler,
        summary=f"Retrieve {what}",
        tag="Frames and bulk data",
        responses=_RESPONSES,
        errors=[400, 404, 406],
        parameters=_PARAMETERS,
        role="reader",
        is_by_study=True,
    )
    for path, handler, what in (
        (paths.FRAMES, retrieve_frames, "frames"),
        (paths.INSTANCE + _BULK_VALUE, retrieve_bulk_value, "one bulk value"),
        (paths.NON_PATIENT + _BULK_VALUE, retrieve_bulk_value, "one non-patient bulk value"),
        *(
            (f"{path}/bulkdata", retrieve_bulk_data, f"the bulk data of {name}")
            for path, name in paths.RESOURCES.items()
        ),
        *(
            (f"{path}/pixeldata", retrieve_pixel_data, f"the pixel data of {name}")
            for path, name in paths.PATIENT_RESOURCES.items()
        ),
    )
)
