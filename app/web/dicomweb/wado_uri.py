"""Retrieve or render one instance by WADO-URI (PS3.18 9)."""

import re
from collections.abc import Sequence

from starlette.responses import Response

from app.catalog.records import StoredInstance, Target
from app.dicom import charsets, transfer_syntaxes
from app.errors import BadRequest, NotAcceptable
from app.imaging.greyscale import Window
from app.imaging.rendering import MAX_SIDE, Region, View
from app.imaging.transcode import DEFAULT_QUALITY
from app.services.retrieval import derived_objects, outgoing, retrieve
from app.services.retrieval.derived_objects import Derivation
from app.services.retrieval.outgoing import Retrieval, RetrievalOptions
from app.services.retrieval.render import Kind, Options, Renderable
from app.web import negotiation, responses
from app.web.context import RequestContext
from app.web.dicomweb import rendered, rendered_header, rendered_instance, rendering_parameters
from app.web.dicomweb import retrieve as dicomweb_retrieve
from app.web.negotiation import DICOM, Offer
from app.web.routes import (
    IF_NONE_MATCH,
    INCLUDE_REJECTED_PARAMETER,
    NOT_MODIFIED,
    RANGE,
    WARNING_HEADER,
    Route,
    describe_parameter,
    describe_response,
)

_UID_PARAMETERS = ("studyUID", "seriesUID", "objectUID")
_RENDERING_ONLY_PARAMETERS = ("region", "windowCenter", "windowWidth", "annotation")
_PICTURE_PARAMETERS = ("rows", "columns", "frameNumber", *_RENDERING_ONLY_PARAMETERS)
_ZERO_IF_NOT_GIVEN = (*_PICTURE_PARAMETERS, "imageQuality", "transferSyntax", "charset")
_ZEROS = re.compile(r"\s*0+(\.0*)?\s*(,\s*0+(\.0*)?\s*)*")


def retrieve_by_uri(context: RequestContext) -> Response:
    """One object, by a plain link. With no `contentType`, a single frame comes as JPEG, a report
    as HTML, and anything else as `application/dicom`. An unsupported parameter gets a Warning.

    With `application/dicom`, `frameNumber`, `rows` and `columns` give a new instance of one frame
    or of another size. An image as `text/html` or `text/xml` gives its header. A parameter that is
    0 counts as not given.
    """
    if (context.query_text("requestType") or "").upper() != "WADO":
        raise BadRequest("requestType=WADO is required")
    missing = [name for name in _UID_PARAMETERS if not context.query_text(name)]
    if missing:
        raise BadRequest(f"{missing[0]} is required")
    context.warn_of_unknown_parameters(spec["name"] for spec in _PARAMETERS)
    _forget_zeros(context)
    study, series, instance = map(context.query_text, _UID_PARAMETERS)
    (stored,) = context.locate(Target(study, series, instance))
    frame_number = context.query_integer("frameNumber", 1)
    subject = Renderable(context.archive, stored)
    if frame_number and subject.numbers:  # links carry one even to a report
        subject = Renderable(context.archive, stored, [frame_number])
    media_type = _choose_media_type(context, subject)

    def respond() -> Response:
        if media_type == DICOM:
            return _respond_with_file(context, stored)
        if context.query_flag("anonymize"):
            _refuse_parameters(context, ["anonymize"], media_type)
        _refuse_parameters(context, ["transferSyntax"], media_type)
        options = _parse_options(context)
        if media_type not in subject.media_types:
            return rendered_header.respond(context, stored, media_type, options.charset)
        return rendered_instance.single_part_response(context, subject, media_type, options)

    fingerprint = retrieve.fingerprint([stored], str(context.query), media_type)
    return responses.with_etag(context, fingerprint, respond)


def _forget_zeros(context: RequestContext) -> None:
    """Remove the parameters that are 0, which is how many clients say that they give none."""
    zeros = {
        name for name in _ZERO_IF_NOT_GIVEN if _ZEROS.fullmatch(context.query_text(name) or "")
    }
    if context.query_text("windowWidth") and "windowWidth" not in zeros:
        zeros.discard("windowCenter")  # a window may well be centred on 0
    for name in zeros:
        del context.query[name]


def _choose_media_type(context: RequestContext, subject: Renderable) -> str:
    """Choose the response's media type by `contentType`, or without that by the Accept header."""
    if _is_rendered_by_default(context, subject):
        media_types = [*subject.media_types, DICOM]
    else:
        media_types = [DICOM, *subject.media_types]
    # A `+` that was not escaped, as in dicom+xml, has been decoded as a space.
    content_types = re.sub(r"(?<=\w) (?=\w)", "+", context.query_text("contentType") or "")
    if content_types:  # this list is in order of preference
        accepted = negotiation.parse_accept(content_types)
        ranks = {media_range.media_type: rank for rank, media_range in enumerate(accepted)}
        media_types.sort(key=lambda media_type: ranks.get(media_type, len(ranks)))
    else:
        accepted = context.accepted_types
    if as_header := rendered_header.choose_media_type(accepted, subject):
        return as_header
    offers = [Offer(media_type) for media_type in media_types]
    return negotiation.choose_offer(accepted, offers).media_type


def _is_rendered_by_default(context: RequestContext, subject: Renderable) -> bool:
    """Tell whether a client that accepts anything gets a rendering, and not the DICOM file."""
    is_image = subject.kind == Kind.IMAGE
    is_one_picture = is_image and len(subject.numbers) == 1
    asks_for_picture = is_image and any(context.query_text(name) for name in _PICTURE_PARAMETERS)
    if context.query_flag("anonymize") or context.query_text("transferSyntax"):
        return False
    return is_one_picture or asks_for_picture or subject.kind == Kind.REPORT


def _refuse_parameters(context: RequestContext, names: Sequence[str], media_type: str) -> None:
    """Refuse a request that has any of these parameters, which do not apply to its media type."""
    present = [name for name in names if context.query_text(name)]
    if present:
        raise BadRequest(f"{present[0]} does not go with contentType={media_type}")


def _respond_with_file(context: RequestContext, stored: StoredInstance) -> Response:
    """Respond with an instance as a Part 10 file, converted as the parameters ask."""
    _refuse_parameters(context, _RENDERING_ONLY_PARAMETERS, DICOM)
    charset = _specific_character_set(context)
    quality = context.query_integer("imageQuality", 1, 100) or DEFAULT_QUALITY
    options = RetrievalOptions(
        anonymize=context.query_flag("anonymize"), charset=charset, quality=quality
    )
    derivation = Derivation(
        frame_number=context.query_integer("frameNumber", 1),
        max_rows=context.query_integer("rows", 1, MAX_SIDE),
        max_columns=context.query_integer("columns", 1, MAX_SIDE),
    )
    options = derived_objects.options_for(context.archive, stored, derivation, options)
    syntax_uid = context.query_text("transferSyntax")
    if not syntax_uid:
        syntaxes = derived_objects.with_fallback(outgoing.default_syntaxes(stored), options)
    elif syntax_uid == negotiation.AS_STORED:
        syntaxes = derived_objects.with_fallback([stored.file.syntax], options)
    else:
        syntaxes = [transfer_syntaxes.by_uid(syntax_uid)]
    copy = Retrieval(context.archive, options).prepare(stored, syntaxes)
    return dicomweb_retrieve.file_response(context, copy, DICOM)


def _specific_character_set(context: RequestContext) -> str | None:
    """Return DICOM's term for the first requested charset that has one; None if none is named."""
    names = rendering_parameters.charset_names(context)
    if not names:
        return None
    labels = [charsets.label_for(name) for name in names]
    for label in labels:
        if label is not None:
            return label
    raise NotAcceptable(
        f"charset={context.query_text('charset')} names no character set that DICOM has"
    )


def _parse_options(context: RequestContext) -> Options:
    window = _parse_window(context)
    view = View(
        width=context.query_integer("columns", 1, MAX_SIDE),
        height=context.query_integer("rows", 1, MAX_SIDE),
        region=_parse_region(context.query_text("region")),
        window=window,
        annotations=rendering_parameters.parse_annotations(context),
    )
    quality = context.query_integer("imageQuality", 1, 100)
    return Options(view, quality, rendering_parameters.choose_text_charset(context))


def _parse_window(context: RequestContext) -> Window | None:
    center = _parse_decimal(context, "windowCenter")
    width = _parse_decimal(context, "windowWidth")
    if center is None and width is None:
        return None
    if center is None or width is None or width <= 0:
        raise BadRequest("windowCenter and windowWidth go together, with a width above 0")
    return Window(center, width)


def _parse_decimal(context: RequestContext, name: str) -> float | None:
    value, *others = rendering_parameters.parse_numbers(name, context.query_text(name) or "")
    if others:
        raise BadRequest(f"{name} is not valid: expected one number")
    return value


def _parse_region(text: str | None) -> Region | None:
    """Parse `left,top,right,bottom`, which are fractions of the frame."""
    if not text:
        return None
    match rendering_parameters.parse_numbers("region", text):
        case [float(left), float(top), float(right), float(bottom)] if (
            0 <= left < right <= 1 and 0 <= top < bottom <= 1
        ):
            return Region(left, top, right - left, bottom - top, relative=True)
    raise BadRequest(f"region={text} is not valid: expected left,top,right,bottom from 0 to 1")


_REQUIRED = (
    describe_parameter("requestType", "Always `WADO`.", enum=["WADO"]),
    describe_parameter("studyUID", "Study Instance UID"),
    describe_parameter("seriesUID", "Series Instance UID"),
    describe_parameter("objectUID", "SOP Instance UID"),
)
_PARAMETERS = (
    *(parameter | {"required": True} for parameter in _REQUIRED),
    describe_parameter(
        "contentType", "Media types, the most wanted first.", examples=[DICOM, "image/png"]
    ),
    describe_parameter("transferSyntax", "For `application/dicom`: a UID, or `*` for as stored."),
    dicomweb_retrieve.ANONYMIZE,
    INCLUDE_REJECTED_PARAMETER,
    describe_parameter("rows", "The height to fit the image into.", "integer", minimum=0),
    describe_parameter("columns", "The width to fit the image into.", "integer", minimum=0),
    describe_parameter("region", "`left,top,right,bottom`, from 0 to 1.", examples=["0,0,0.5,0.5"]),
    describe_parameter("windowCenter", "Goes with `windowWidth`.", "number"),
    describe_parameter("windowWidth", "Goes with `windowCenter`.", "number"),
    describe_parameter("frameNumber", "The one frame to give, from 1.", "integer", minimum=0),
    describe_parameter(
        "imageQuality", "For a lossy type or syntax.", "integer", minimum=0, maximum=100
    ),
    rendering_parameters.ANNOTATION,
    rendering_parameters.CHARSET,
    IF_NONE_MATCH,
    RANGE,
)
_RESPONSES = {
    200: describe_response(
        "The object, or its rendering.", DICOM, *rendered.RENDERED_TYPES, headers=WARNING_HEADER
    ),
    304: NOT_MODIFIED,
}

ROUTE = Route(
    "GET",
    "/wado",
    retrieve_by_uri,
    summary="Retrieve by URI",
    tag="WADO-URI",
    responses=_RESPONSES,
    errors=[400, 404, 406],
    parameters=_PARAMETERS,
    role="reader",
    is_by_study=True,
)
