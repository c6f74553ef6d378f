"""Render instances and thumbnails by WADO-RS (PS3.18 8.3.5, 10.4)."""

from collections.abc import Iterator, Sequence
from itertools import chain
from typing import NamedTuple, cast, get_args

from starlette.responses import Response

from app.catalog.records import StoredInstance
from app.errors import BadRequest, FilmroomError, NotAcceptable
from app.imaging import rendered_formats, video
from app.imaging.greyscale import VoiFunction, Window
from app.imaging.rendering import MAX_SIDE, Region, View
from app.services import audit
from app.services.retrieval import instance_files, render, retrieve, thumbnails
from app.services.retrieval.decode_check import DecodeCheck
from app.services.retrieval.render import Kind, Options, Renderable
from app.web import negotiation, responses
from app.web.context import RequestContext
from app.web.dicomweb import (
    bulk_data,
    paths,
    rendered_header,
    rendered_instance,
    rendering_parameters,
)
from app.web.multipart import Part
from app.web.negotiation import Offer
from app.web.routes import (
    ACCEPT,
    IF_NONE_MATCH,
    INCLUDE_REJECTED_PARAMETER,
    NOT_MODIFIED,
    RANGE,
    WARNING_HEADER,
    Route,
    describe_parameter,
    describe_response,
)

_VIEWPORT_VALUES = 6  # width, height, and the region's left, top, width and height


class _Viewport(NamedTuple):
    """The size to fit a picture into, and the region of the frame to show."""

    width: int | None
    height: int | None
    region: Region | None


def retrieve_rendered(context: RequestContext) -> Response:
    """Images as pictures, reports as HTML, text or XML, and documents and videos as themselves.
    Any other object, and any as `text/plain`, gives its header as text. One image gives its header
    as HTML or XML to a client that accepts no picture.

    A study, a series or a list of frames gives a part for each frame. GIF and video give one
    animation instead. An instance asked for as one still picture gives its first frame.
    """
    options = _parse_options(context)
    numbers = _requested_frames(context)
    located = context.locate()
    instances, unavailable = instance_files.split_by_readability(context.archive, located)
    if not instances:
        raise unavailable[0]

    def respond() -> Response:
        subjects = [Renderable(context.archive, stored, numbers) for stored in instances]
        if context.target.instance:
            if as_header := rendered_header.choose_media_type(context.accepted_types, subjects[0]):
                return rendered_header.respond(context, instances[0], as_header, options.charset)
            form = _negotiate(context, subjects[0])
            has_several_frames = numbers is not None and len(numbers) > 1
            holds_one_frame = (
                form.media_type in rendered_formats.STILL_MEDIA_TYPES
                and form.media_type != rendered_formats.GIF
            )
            needs_parts = form.multipart or (has_several_frames and holds_one_frame)
            if not needs_parts:
                return rendered_instance.single_part_response(
                    context, subjects[0], form.media_type, options
                )
        return _render_several(context, subjects, unavailable, options)

    return responses.with_etag(context, _fingerprint(context, instances), respond)


def retrieve_thumbnail(context: RequestContext) -> Response:
    """The middle frame of the longest series, within 128 by 128 pixels unless `viewport` says
    otherwise. What has no picture gets an icon.
    """
    options = _parse_options(context)
    numbers = _requested_frames(context)
    instances = context.locate(kind=audit.PREVIEWED)
    offers = [Offer(media_type) for media_type in rendered_formats.STILL_MEDIA_TYPES]
    media_type = negotiation.choose_offer(context.accepted_types, offers).media_type

    def respond() -> Response:
        picture = thumbnails.thumbnail(context.archive, instances, numbers, media_type, options)
        if picture.obstacle:
            context.warn(f"This is an icon. {picture.obstacle}")
        if picture.unavailable:
            context.warn(f"Some instances were passed over. The first: {picture.unavailable}")
        return Response(picture.data, media_type=media_type)

    return responses.with_etag(context, _fingerprint(context, instances), respond)


def _requested_frames(context: RequestContext) -> list[int] | None:
    """Return the frame numbers in the request's path, or None if it names no frames."""
    return bulk_data.parse_frame_numbers(context) if "frames" in context.path else None


def _fingerprint(context: RequestContext, instances: Sequence[StoredInstance]) -> str:
    return retrieve.fingerprint(instances, str(context.query), str(context.accepted_types))


def _negotiate(context: RequestContext, subject: Renderable) -> Offer:
    """Choose among the media types that an instance renders as, preferring a single part."""
    offers = [Offer(media_type) for media_type in subject.media_types]
    offers += [Offer(media_type, multipart=True) for media_type in subject.media_types]
    try:
        return negotiation.choose_offer(context.accepted_types, offers)
    except NotAcceptable as error:
        reason = "" if subject.kind in (Kind.IMAGE, Kind.VIDEO) else "has no pixel data, and "
        media_types = ", ".join(subject.media_types)
        raise NotAcceptable(
            f"Instance {subject.stored.uid} {reason}renders as {media_types}"
        ) from error


def _render_several(
    context: RequestContext,
    subjects: Sequence[Renderable],
    unavailable: Sequence[FilmroomError],
    options: Options,
) -> Response:
    """Render instances or frames as parts or as one animation, leaving out what cannot be rendered.

    What comes down to a single picture is sent as a single part, if the client accepts that.
    """
    renderable, refusals = _negotiate_each(context, subjects)
    total = len(subjects) + len(unavailable)
    status = responses.partial_content_status(
        context, [*unavailable, *refusals], total, "instances"
    )
    first, first_form = renderable[0]
    media_type = first_form.media_type
    if (
        not first_form.multipart
        and len(renderable) == 1
        and len(first.numbers) <= 1
        and status == 200
    ):
        return rendered_instance.single_part_response(context, first, media_type, options)
    are_all_alike = all(
        subject.needs_decoding_for(form.media_type) and form == first_form
        for subject, form in renderable
    )
    if are_all_alike and not first_form.multipart and media_type in render.ANIMATED_TYPES:
        animation = render.animate(
            context.archive, [subject for subject, _ in renderable], media_type, options
        )
        return responses.StreamedResponse(animation.read(), media_type, status)
    parts = chain.from_iterable(
        _parts(context, subject, form.media_type, options) for subject, form in renderable
    )
    body, content_type = responses.multipart_related(parts, media_type)
    return responses.StreamedResponse(body, content_type, status)


def _negotiate_each(
    context: RequestContext, subjects: Sequence[Renderable]
) -> tuple[list[tuple[Renderable, Offer]], list[NotAcceptable]]:
    """Return the instances that can be rendered, each with its form, and why the others cannot."""
    renderable = []
    refusals = []
    decode_check = DecodeCheck()
    for subject in subjects:
        try:
            form = _negotiate(context, subject)
            if subject.needs_decoding_for(form.media_type):
                subject.check_decodable(decode_check)
            renderable.append((subject, form))
        except NotAcceptable as refusal:
            refusals.append(refusal)
    return renderable, refusals


def _parts(
    context: RequestContext, subject: Renderable, media_type: str, options: Options
) -> Iterator[Part]:
    """Render one instance as a part for each still frame, or else as one part."""
    url = context.retrieve_url(subject.stored.target)
    headers = {"Content-Type": rendered_instance.content_type_of(subject, media_type, options)}
    if media_type in rendered_formats.STILL_MEDIA_TYPES:
        for number, still in zip(subject.numbers, subject.stills(media_type, options), strict=True):
            yield Part(headers | {"Content-Location": f"{url}/frames/{number}/rendered"}, [still])
        return
    if subject.needs_decoding_for(media_type):
        content = render.animate(context.archive, [subject], media_type, options)
    else:
        content = subject.render_without_decoding(media_type, options)
    yield Part(headers | {"Content-Location": f"{url}/rendered"}, content.read())


def _parse_options(context: RequestContext) -> Options:
    """Parse the rendering parameters, and warn of any other parameter."""
    context.warn_of_unknown_parameters(spec["name"] for spec in _RENDERED_PARAMETERS)
    width, height, region = _parse_viewport(context.query_text("viewport") or "")
    window = _parse_window(context.query_text("window"))
    view = View(width, height, region, window, rendering_parameters.parse_annotations(context))
    quality = context.query_integer("quality", 1, 100)
    return Options(view, quality, rendering_parameters.choose_text_charset(context))


def _parse_viewport(text: str) -> _Viewport:
    """Parse `width,height` or `width,height,left,top,width,height`. Any value may be empty."""
    values = rendering_parameters.parse_numbers("viewport", text)
    width, height, left, top, region_width, region_height = _padded(values, _VIEWPORT_VALUES)
    has_valid_count = not text or 2 <= len(values) <= _VIEWPORT_VALUES
    has_valid_size = _is_valid_side(width) and _is_valid_side(height)
    if not has_valid_count or not has_valid_size or region_width == 0 or region_height == 0:
        raise BadRequest(
            f"viewport={text} is not valid: expected width,height from 1 to {MAX_SIDE}, "
            "and then perhaps a region as left,top,width,height"
        )
    region = Region(left or 0, top or 0, region_width, region_height) if len(values) > 2 else None
    return _Viewport(int(width) if width else None, int(height) if height else None, region)


def _is_valid_side(pixels: float | None) -> bool:
    return pixels is None or (1 <= pixels <= MAX_SIDE and pixels.is_integer())


def _padded(values: list[float | None], length: int) -> list[float | None]:
    """Return exactly `length` values, by cutting the list or by filling it up with None."""
    return [values[index] if index < len(values) else None for index in range(length)]


def _parse_window(text: str | None) -> Window | None:
    """Parse `center,width` or `center,width,function`."""
    if not text:
        return None
    fields = text.split(",")
    function = ",".join(fields[2:]).strip().lower().replace("_", "-") or "linear"
    center, width = _padded(rendering_parameters.parse_numbers("window", ",".join(fields[:2])), 2)
    if center is None or width is None or width <= 0 or function not in get_args(VoiFunction):
        raise BadRequest(
            f"window={text} is not valid: expected center,width,function with a width above 0, "
            f"and one of {', '.join(get_args(VoiFunction))}"
        )
    return Window(center, width, cast(VoiFunction, function))


_VIEWPORT = describe_parameter(
    "viewport",
    "`width,height` to fit the picture into; then, to show a region, its `left,top,width,height` "
    "in pixels. A negative size flips it.",
    examples=["512,512", "256,256,100,100,64,64"],
)
_WINDOW = describe_parameter(
    "window",
    "`center,width,function`, where the function is `linear`, `linear-exact` or `sigmoid`.",
    examples=["40,400,linear"],
)
_QUALITY = describe_parameter(
    "quality", "For JPEG, JPEG 2000 and video.", "integer", minimum=1, maximum=100
)
_THUMBNAIL_PARAMETERS = (
    ACCEPT,
    _VIEWPORT,
    _WINDOW,
    _QUALITY,
    IF_NONE_MATCH,
    INCLUDE_REJECTED_PARAMETER,
)
_RENDERED_PARAMETERS = (
    *_THUMBNAIL_PARAMETERS,
    rendering_parameters.ANNOTATION,
    rendering_parameters.CHARSET,
    RANGE,
)
RENDERED_TYPES = (
    *rendered_formats.STILL_MEDIA_TYPES,
    video.MP4,
    video.MPEG,
    render.HTML,
    render.TEXT,
    render.XML,
    "application/pdf",
)
_RENDERED_RESPONSES = {
    200: describe_response(
        "The rendering.",
        *RENDERED_TYPES,
        Offer(rendered_formats.JPEG, multipart=True),
        headers=WARNING_HEADER,
    ),
    206: describe_response(
        "A byte range, or those instances that could be rendered.", headers=WARNING_HEADER
    ),
    304: NOT_MODIFIED,
}
_THUMBNAIL_RESPONSES = {
    200: describe_response(
        "The thumbnail.", *rendered_formats.STILL_MEDIA_TYPES, headers=WARNING_HEADER
    ),
    304: NOT_MODIFIED,
}


def _routes() -> Iterator[Route]:
    for path, what in (paths.PATIENT_RESOURCES | {paths.FRAMES: "frames"}).items():
        yield Route(
            "GET",
            f"{path}/rendered",
            retrieve_rendered,
            summary=f"Render {what}",
            tag="Rendered",
            responses=_RENDERED_RESPONSES,
            errors=[400, 404, 406],
            parameters=_RENDERED_PARAMETERS,
            role="reader",
            is_by_study=True,
        )
        yield Route(
            "GET",
            f"{path}/thumbnail",
            retrieve_thumbnail,
            summary=f"Retrieve a thumbnail of {what}",
            tag="Rendered",
            responses=_THUMBNAIL_RESPONSES,
            errors=[400, 404, 406],
            parameters=_THUMBNAIL_PARAMETERS,
            role="reader",
            is_by_study=True,
        )


ROUTES = tuple(_routes())
