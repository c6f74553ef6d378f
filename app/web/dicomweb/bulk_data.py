"""Retrieve frames, pixel data and bulk data by WADO-RS (PS3.18 10.4)."""

import re
from collections.abc import Sequence
from functools import partial

from starlette.responses import Response

from app.catalog.records import StoredInstance
from app.dicom.transfer_syntaxes import TransferSyntax
from app.errors import BadRequest, NotAcceptable, NotFound
from app.imaging import mpeg_2
from app.services.retrieval import cine_video, instance_files, render
from app.services.retrieval.bulk_data import BulkData
from app.services.retrieval.decode_check import DecodeCheck
from app.services.retrieval.instance_files import Content
from app.web import responses
from app.web.context import RequestContext
from app.web.dicomweb import bulk_values, paths, rendered_instance
from app.web.dicomweb.bulk_values import Payload, Value
from app.web.negotiation import MediaRange, Offer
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


def retrieve_frames(context: RequestContext) -> Response:
    """One part for each frame, in the order asked for. `transfer-syntax=*` gives them as stored;
    otherwise they are converted, with loss only if a lossy syntax is named.
    Uncompressed frames are little endian and start at bit 0. A lone frame can be single-part.
    """
    numbers = parse_frame_numbers(context)
    (stored,) = context.locate()
    source = BulkData(context.archive, stored, DecodeCheck())
    return _respond_with_frames(context, source, numbers, context.retrieve_url(stored.target))


def _respond_with_frames(
    context: RequestContext, source: BulkData, numbers: Sequence[int], url: str
) -> Response:
    """Respond with some frames of the instance or the pixel data that is at `url`."""

    def load() -> Payload:
        form, contents = bulk_values.read_in_best_form(
            context,
            context.accepted_types,
            source.stored_syntax(source.pixel_path),
            partial(source.frames, numbers),
            is_only_value=True,
        )
        query = _query_for(context, source.stored)
        values = [
            Value(content, f"{url}/frames/{number}{query}", form)
            for content, number in zip(contents, numbers, strict=False)
        ]
        return Payload(values)

    return bulk_values.respond(context, [source.stored], load)


def parse_frame_numbers(context: RequestContext) -> list[int]:
    """Parse the list of frame numbers in the request's path."""
    return _parse_frame_list(context.path["frames"])


def _parse_frame_list(frame_list: str) -> list[int]:
    texts = frame_list.split(",")
    if not all(_FRAME_NUMBER.fullmatch(text.strip()) for text in texts):
        raise BadRequest("The frame list is not valid: expected numbers from 1, with commas")
    return [int(text) for text in texts]


def retrieve_bulk_value(context: RequestContext) -> Response:
    """What a BulkDataURI names, little endian; compressed pixel data has a part for each frame.
    An encapsulated document also comes in its own media type. Pixel data can be followed by
    `/frames/` and a list of frames.
    """
    (stored,) = context.locate()
    path, _, frame_list = context.path["element"].upper().partition("/FRAMES/")
    document_types = render.DOCUMENT_TYPES.get(stored.sop_class, ())
    preferred = context.accepted_types[0]
    wants_document = preferred.media_type in document_types and preferred.quality > 0
    if path == render.DOCUMENT_KEY and wants_document and not (preferred.multipart or frame_list):
        subject = render.Renderable(context.archive, stored)
        return rendered_instance.single_part_response(
            context, subject, preferred.media_type, render.Options()
        )
    reader = _ElementReader(context, context.accepted_types)
    source = reader.source_of(stored)
    if not frame_list:
        return bulk_values.respond(
            context, [stored], lambda: Payload(reader.read(source, path, is_only_value=True))
        )
    if path != source.pixel_path:
        raise NotFound(f"Instance {stored.uid} has no frames at {path}")
    url = f"{context.retrieve_url(stored.target)}/bulkdata/{path}"
    return _respond_with_frames(context, source, _parse_frame_list(frame_list), url)


def retrieve_bulk_data(context: RequestContext) -> Response:
    """Every value that has a BulkDataURI, which is each part's Content-Location."""
    reader = _ElementReader(context, context.accepted_types)
    return _respond_with_many(context, context.locate(), reader)


def retrieve_pixel_data(context: RequestContext) -> Response:
    """Each instance's pixel data; where it is compressed, a part for each frame."""
    reader = _ElementReader(context, context.accepted_types)
    return _respond_with_many(context, context.locate(), reader, only_pixels=True)


def respond_in_place_of_files(
    context: RequestContext, instances: Sequence[StoredInstance]
) -> Response:
    """Respond with the bulk data that is asked for at a study's, series' or instance's own URL.

    As the editions that defined this have it, the answer is multipart, and the Content-Location of
    a compressed frame names the frame (PS3.18 2014c 6.5.3.2.2).
    """
    accepted = tuple(each for each in context.accepted_types if each.multipart is not False)
    reader = _ElementReader(context, accepted, names_frames=True)
    try:
        return _respond_with_many(context, instances, reader)
    except _NoBulkData as error:  # 404 would say that the study itself is not here
        raise NotAcceptable(f"{error}; ask for application/dicom") from error


class _NoBulkData(NotFound):
    """None of the instances has a value of the kind that was asked for."""


class _ElementReader:
    """Reads the bulk data elements of one response, each in the best form that is accepted."""

    def __init__(
        self, context: RequestContext, accepted: tuple[MediaRange, ...], names_frames: bool = False
    ) -> None:
        self._context = context
        self._accepted = accepted
        self._names_frames = names_frames
        self._decode_check = DecodeCheck()

    def source_of(self, stored: StoredInstance) -> BulkData:
        return BulkData(self._context.archive, stored, self._decode_check)

    def read(self, source: BulkData, path: str, is_only_value: bool) -> list[Value]:
        """Read one element. Compressed pixel data gives a value for each frame."""
        form, contents = bulk_values.read_in_best_form(
            self._context,
            self._accepted,
            source.stored_syntax(path),
            partial(self._read_as, source, path),
            is_only_value,
        )
        url = f"{self._context.retrieve_url(source.stored.target)}/bulkdata/{path}"
        query = _query_for(self._context, source.stored)
        if not self._names_frames or len(contents) == 1:
            return [Value(content, url + query, form) for content in contents]
        return [
            Value(content, f"{url}/frames/{number}{query}", form)
            for number, content in enumerate(contents, 1)
        ]

    def _read_as(self, source: BulkData, path: str, syntax: TransferSyntax) -> list[Content]:
        stored = source.stored
        needs_encoding = syntax in mpeg_2.SYNTAXES and syntax != stored.file.syntax
        if needs_encoding and path == source.pixel_path:
            return [cine_video.as_mpeg_2(self._context.archive, stored, syntax, self._decode_check)]
        return source.bulk(path, syntax)


def _respond_with_many(
    context: RequestContext,
    located: Sequence[StoredInstance],
    reader: _ElementReader,
    only_pixels: bool = False,
) -> Response:
    """Respond with the bulk values of some instances, but for those that cannot be had."""
    instances, unavailable = instance_files.split_by_readability(context.archive, located)

    def load() -> Payload:
        elements = [
            (source, path)
            for source in map(reader.source_of, instances)
            for path in source.paths
            if path == source.pixel_path or not only_pixels
        ]
        total = len(elements) + len(unavailable)
        if total == 0:
            kind = "pixel" if only_pixels else "bulk"
            raise _NoBulkData(f"There is no {kind} data in {context.target}")
        values: list[Value] = []
        refusals = list(unavailable)
        for source, path in elements:
            try:
                values += reader.read(source, path, is_only_value=total == 1)
            except NotAcceptable as refusal:
                refusals.append(NotAcceptable(f"{path} of instance {source.stored.uid}: {refusal}"))
        return Payload(values, responses.partial_content_status(context, refusals, total, "values"))

    return bulk_values.respond(context, instances, load)


def _query_for(context: RequestContext, stored: StoredInstance) -> str:
    """Return what a URL of an instance has to end in, as its BulkDataURIs do if it is hidden."""
    return context.view_query if stored.hidden else ""


_FORMS = [
    Offer(media_type, multipart)
    for multipart in (True, False)
    for media_type in bulk_values.MEDIA_TYPES
]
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
