"""Render instances and thumbnails by WADO-RS (PS3.18 8.3.5, 10.4)."""

from collections.abc import Iterator, Sequence
from itertools import chain
from typing import NamedTuple, cast, get_args

from starlette.responses import Response

from app.catalog.records import StoredInstance
from app.errors import BadRequest, FilmroomError, NotAcceptable
from app.imaging import formats, video
from app.imaging.grey import Function, Window
from app.imaging.picture import LARGEST_SIDE, Region, View
from app.services import audit
from app.services.retrieval import instance_files, render, retrieve, thumbnails
from app.services.retrieval.instance_files import Trial
from app.services.retrieval.render import Kind, Options, Subject
from app.web import negotiation, responses
from app.web.context import Call
from app.web.dicomweb import bulk_data, paths, rendered_instance, rendering_parameters
from app.web.multipart import Part
from app.web.negotiation import Offer
from app.web.routes import (
    ACCEPT,
    IF_NONE_MATCH,
    NOT_MODIFIED,
    RANGE,
    REJECTED,
    WARNING,
    Route,
    answer,
    parameter,
)

_VIEWPORT_VALUES = 6  # width, height, and the region's left, top, width and height


class _Viewport(NamedTuple):
    """The size to fit a picture into, and the region of the frame to show."""

    width: int | None
    height: int | None
    region: Region | None


def rendered(call: Call) -> Response:
    """Images as pictures, reports as HTML, text or XML, and documents and videos as themselves.
    Any other object, and any as `text/plain`, gives its header as text.

    A study, a series or a list of frames gives a part for each frame. GIF and video give one
    animation instead. An instance asked for as one still picture gives its first frame.
    """
    options = _parse_options(call)
    numbers = _requested_frames(call)
    located = call.locate()
    instances, unavailable = instance_files.sort_out(call.archive, located)
    if not instances:
        raise unavailable[0]

    def respond() -> Response:
        subjects = [Subject(call.archive, stored, numbers) for stored in instances]
        if call.target.instance:
            form = _negotiate(call, subjects[0])
            has_several_frames = numbers is not None and len(numbers) > 1
            holds_one_frame = form.media_type in formats.STILLS and form.media_type != formats.GIF
            needs_parts = form.multipart or (has_several_frames and holds_one_frame)
            if not needs_parts:
                return rendered_instance.alone(call, subjects[0], form.media_type, options)
        return _render_several(call, subjects, unavailable, options)

    return responses.validated(call, _fingerprint(call, instances), respond)


def thumbnail(call: Call) -> Response:
    """The middle frame of the longest series, within 128 by 128 pixels unless `viewport` says
    otherwise. What has no picture gets an icon.
    """
    options = _parse_options(call)
    numbers = _requested_frames(call)
    instances = call.locate(kind=audit.PREVIEWED)
    offers = [Offer(media_type) for media_type in formats.STILLS]
    media_type = negotiation.best(call.wishes, offers).media_type

    def respond() -> Response:
        picture = thumbnails.thumbnail(call.archive, instances, numbers, media_type, options)
        if picture.obstacle:
            call.warn(f"This is an icon. {picture.obstacle}")
        if picture.unavailable:
            call.warn(f"Some instances were passed over. The first: {picture.unavailable}")
        return Response(picture.data, media_type=media_type)

    return responses.validated(call, _fingerprint(call, instances), respond)


def _requested_frames(context: Call) -> list[int] | None:
    """Return the frame numbers in the request's path, or None if it names no frames."""
    return bulk_data.frame_numbers(context) if "frames" in context.path else None


def _fingerprint(context: Call, instances: Sequence[StoredInstance]) -> str:
    return retrieve.fingerprint(instances, str(context.query), str(context.wishes))


def _negotiate(context: Call, subject: Subject) -> Offer:
    """Choose among the media types that an instance renders as, preferring a single part."""
    offers = [Offer(media_type) for media_type in subject.media_types]
    offers += [Offer(media_type, multipart=True) for media_type in subject.media_types]
    try:
        return negotiation.best(context.wishes, offers)
    except NotAcceptable as error:
        reason = "" if subject.kind in (Kind.IMAGE, Kind.VIDEO) else "has no pixel data, and "
        media_types = ", ".join(subject.media_types)
        raise NotAcceptable(
            f"Instance {subject.stored.uid} {reason}renders as {media_types}"
        ) from error


def _render_several(
    context: Call,
    subjects: Sequence[Subject],
    unavailable: Sequence[FilmroomError],
    options: Options,
) -> Response:
    """Render instances or frames as parts or as one animation, leaving out what cannot be rendered.

    What comes down to a single picture is sent as a single part, if the client accepts that.
    """
    renderable, refusals = _negotiate_each(context, subjects)
    total = len(subjects) + len(unavailable)
    status = responses.status_leaving_out(context, [*unavailable, *refusals], total, "instances")
    first, first_form = renderable[0]
    media_type = first_form.media_type
    if (
        not first_form.multipart
        and len(renderable) == 1
        and len(first.numbers) <= 1
        and status == 200
    ):
        return rendered_instance.alone(context, first, media_type, options)
    are_all_alike = all(
        subject.is_painted_as(form.media_type) and form == first_form
        for subject, form in renderable
    )
    if are_all_alike and not first_form.multipart and media_type in render.MOVING:
        animation = render.moving(
            context.archive, [subject for subject, _ in renderable], media_type, options
        )
        return responses.Streamed(animation.read(), media_type, status)
    parts = chain.from_iterable(
        _parts(context, subject, form.media_type, options) for subject, form in renderable
    )
    body, content_type = responses.related(parts, media_type)
    return responses.Streamed(body, content_type, status)


def _negotiate_each(
    context: Call, subjects: Sequence[Subject]
) -> tuple[list[tuple[Subject, Offer]], list[NotAcceptable]]:
    """Return the instances that can be rendered, each with its form, and why the others cannot."""
    renderable = []
    refusals = []
    trial = Trial()
    for subject in subjects:
        try:
            form = _negotiate(context, subject)
            if subject.is_painted_as(form.media_type):
                subject.check(trial)
            renderable.append((subject, form))
        except NotAcceptable as refusal:
            refusals.append(refusal)
    return renderable, refusals


def _parts(context: Call, subject: Subject, media_type: str, options: Options) -> Iterator[Part]:
    """Render one instance as a part for each still frame, or else as one part."""
    url = context.url(subject.stored.target)
    headers = {"Content-Type": rendered_instance.content_type(subject, media_type, options)}
    if media_type in formats.STILLS:
        for number, still in zip(subject.numbers, subject.stills(media_type, options), strict=True):
            yield Part(headers | {"Content-Location": f"{url}/frames/{number}/rendered"}, [still])
        return
    if subject.is_painted_as(media_type):
        content = render.moving(context.archive, [subject], media_type, options)
    else:
        content = subject.unpainted(media_type, options)
    yield Part(headers | {"Content-Location": f"{url}/rendered"}, content.read())


def _parse_options(context: Call) -> Options:
    """Parse the rendering parameters, and warn of any other parameter."""
    context.ignore_others(spec["name"] for spec in _RENDERING)
    width, height, region = _parse_viewport(context.text("viewport") or "")
    window = _parse_window(context.text("window"))
    view = View(width, height, region, window, rendering_parameters.annotations(context))
    quality = context.integer("quality", 1, 100)
    return Options(view, quality, rendering_parameters.text_charset(context))


def _parse_viewport(text: str) -> _Viewport:
    """Parse `width,height` or `width,height,left,top,width,height`. Any value may be empty."""
    values = rendering_parameters.numbers("viewport", text)
    width, height, left, top, region_width, region_height = _padded(values, _VIEWPORT_VALUES)
    has_valid_count = not text or 2 <= len(values) <= _VIEWPORT_VALUES
    has_valid_size = _is_valid_side(width) and _is_valid_side(height)
    if not has_valid_count or not has_valid_size or region_width == 0 or region_height == 0:
        raise BadRequest(
            f"viewport={text} is not valid: expected width,height from 1 to {LARGEST_SIDE}, "
            "and then perhaps a region as left,top,width,height"
        )
    region = Region(left or 0, top or 0, region_width, region_height) if len(values) > 2 else None
    return _Viewport(int(width) if width else None, int(height) if height else None, region)


def _is_valid_side(pixels: float | None) -> bool:
    return pixels is None or (1 <= pixels <= LARGEST_SIDE and pixels.is_integer())


def _padded(values: list[float | None], length: int) -> list[float | None]:
    """Return exactly `length` values, by cutting the list or by filling it up with None."""
    return [values[index] if index < len(values) else None for index in range(length)]


def _parse_window(text: str | None) -> Window | None:
    """Parse `center,width` or `center,width,function`."""
    if not text:
        return None
    fields = text.split(",")
    function = ",".join(fields[2:]).strip().lower().replace("_", "-") or "linear"
    center, width = _padded(rendering_parameters.numbers("window", ",".join(fields[:2])), 2)
    if center is None or width is None or width <= 0 or function not in get_args(Function):
        raise BadRequest(
            f"window={text} is not valid: expected center,width,function with a width above 0, "
            f"and one of {', '.join(get_args(Function))}"
        )
    return Window(center, width, cast(Function, function))


_VIEWPORT = parameter(
    "viewport",
    "`width,height` to fit the picture into; then, to show a region, its `left,top,width,height` "
    "in pixels. A negative size flips it.",
    examples=["512,512", "256,256,100,100,64,64"],
)
_WINDOW = parameter(
    "window",
    "`center,width,function`, where the function is `linear`, `linear-exact` or `sigmoid`.",
    examples=["40,400,linear"],
)
_QUALITY = parameter("quality", "For JPEG, JPEG 2000 and video.", "integer", minimum=1, maximum=100)
_PICTURING = (ACCEPT, _VIEWPORT, _WINDOW, _QUALITY, IF_NONE_MATCH, REJECTED)
_RENDERING = (*_PICTURING, rendering_parameters.ANNOTATION, rendering_parameters.CHARSET, RANGE)
RENDERED_TYPES = (
    *formats.STILLS,
    video.MP4,
    video.MPEG,
    render.HTML,
    render.TEXT,
    render.XML,
    "application/pdf",
)
_RENDERED = {
    200: answer("The rendering.", *RENDERED_TYPES, Offer(formats.JPEG, True), headers=WARNING),
    206: answer("A byte range, or those instances that could be rendered.", headers=WARNING),
    304: NOT_MODIFIED,
}
_THUMBNAIL = {200: answer("The thumbnail.", *formats.STILLS, headers=WARNING), 304: NOT_MODIFIED}


def _routes() -> Iterator[Route]:
    for path, what in (paths.OF_PATIENTS | {paths.FRAMES: "frames"}).items():
        yield Route(
            "GET", f"{path}/rendered", rendered, f"Render {what}", "Rendered",
            _RENDERED, [400, 404, 406], _RENDERING, role="reader", is_by_study=True,
        )  # fmt: skip
        yield Route(
            "GET", f"{path}/thumbnail", thumbnail, f"Retrieve a thumbnail of {what}", "Rendered",
            _THUMBNAIL, [400, 404, 406], _PICTURING, role="reader", is_by_study=True,
        )  # fmt: skip


ROUTES = tuple(_routes())
