"""WADO-RS rendered resources and thumbnails (PS3.18 8.3.5, 10.4)."""

from collections.abc import Iterator, Sequence
from itertools import chain
from typing import cast, get_args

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
from app.web.dicomweb import bulk_data, paths, rendering_parameters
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


def rendered(call: Call) -> Response:
    """Images as pictures, reports as HTML, text or XML, and documents and videos as themselves.
    Any other object, and any as `text/plain`, gives its header as text.

    A study, a series or a list of frames gives a part for each frame. GIF and video give one
    animation instead. An instance asked for as one still picture gives its first frame.
    """
    options, (located, numbers) = _options(call), _locate(call)
    instances, unavailable = instance_files.sort_out(call.archive, located)
    if not instances:
        raise unavailable[0]

    def respond() -> Response:
        subjects = [Subject(call.archive, stored, numbers) for stored in instances]
        if call.target.instance:
            form = _form(call, subjects[0])
            is_several = len(numbers or ()) > 1 and form.media_type in formats.STILLS
            if not form.multipart and not (is_several and form.media_type != formats.GIF):
                return rendering_parameters.alone(call, subjects[0], form.media_type, options)
        return _several(call, subjects, unavailable, options)

    return responses.validated(call, _fingerprint(call, instances), respond)


def thumbnail(call: Call) -> Response:
    """The middle frame of the longest series, within 128 by 128 pixels unless `viewport` says
    otherwise. What has no picture gets an icon.
    """
    options, (instances, numbers) = _options(call), _locate(call, audit.PREVIEWED)
    media_type = negotiation.best(call.wishes, [Offer(each) for each in formats.STILLS]).media_type

    def respond() -> Response:
        made = thumbnails.thumbnail(call.archive, instances, numbers, media_type, options)
        if made.obstacle:
            call.warn(f"This is an icon. {made.obstacle}")
        if made.unavailable:
            call.warn(f"Some instances were passed over. The first: {made.unavailable}")
        return Response(made.data, media_type=media_type)

    return responses.validated(call, _fingerprint(call, instances), respond)


def _locate(
    call: Call, kind: audit.Kind = audit.SENT
) -> tuple[list[StoredInstance], list[int] | None]:
    numbers = bulk_data.frame_numbers(call) if "frames" in call.path else None
    return call.locate(kind=kind), numbers


def _fingerprint(call: Call, instances: Sequence[StoredInstance]) -> str:
    return retrieve.fingerprint(instances, str(call.query), str(call.wishes))


def _form(call: Call, subject: Subject) -> Offer:
    offers = [Offer(each, multipart) for multipart in (False, True) for each in subject.media_types]
    try:
        return negotiation.best(call.wishes, offers)
    except NotAcceptable as error:
        lack = "" if subject.kind in (Kind.IMAGE, Kind.VIDEO) else "has no pixel data, and "
        forms = ", ".join(subject.media_types)
        raise NotAcceptable(f"Instance {subject.stored.uid} {lack}renders as {forms}") from error


def _several(
    call: Call, subjects: Sequence[Subject], unavailable: Sequence[FilmroomError], options: Options
) -> Response:
    chosen: list[tuple[Subject, Offer]] = []
    refusals, trial = [*unavailable], Trial()
    for subject in subjects:
        try:
            form = _form(call, subject)
            if subject.is_painted_as(form.media_type):
                subject.check(trial)
            chosen.append((subject, form))
        except NotAcceptable as refusal:
            refusals.append(refusal)
    total = len(subjects) + len(unavailable)
    status = responses.status_leaving_out(call, refusals, total, "instances")
    first, form = chosen[0]
    if not form.multipart and len(chosen) == 1 and len(first.numbers) <= 1 and status == 200:
        return rendering_parameters.alone(call, first, form.media_type, options)
    is_one_film = all(each.is_painted_as(f.media_type) and f == form for each, f in chosen)
    if is_one_film and not form.multipart and form.media_type in render.MOVING:
        film = render.moving(call.archive, [each for each, _ in chosen], form.media_type, options)
        return responses.Streamed(film.read(), form.media_type, status)
    parts = chain.from_iterable(_parts(call, each, f.media_type, options) for each, f in chosen)
    return responses.Streamed(*responses.related(parts, form.media_type), status)


def _parts(call: Call, subject: Subject, media_type: str, options: Options) -> Iterator[Part]:
    url = call.url(subject.stored.target)
    label = {"Content-Type": rendering_parameters.content_type(subject, media_type, options)}
    if media_type in formats.STILLS:
        for number, still in zip(subject.numbers, subject.stills(media_type, options), strict=True):
            yield Part(label | {"Content-Location": f"{url}/frames/{number}/rendered"}, [still])
        return
    if subject.is_painted_as(media_type):
        content = render.moving(call.archive, [subject], media_type, options)
    else:
        content = subject.unpainted(media_type, options)
    yield Part(label | {"Content-Location": f"{url}/rendered"}, content.read())


def _options(call: Call) -> Options:
    call.ignore_others(each["name"] for each in _RENDERING)
    width, height, region = _viewport(call.text("viewport") or "")
    view = View(
        width, height, region, _window(call.text("window")), rendering_parameters.annotations(call)
    )
    return Options(view, call.integer("quality", 1, 100), rendering_parameters.text_charset(call))


def _viewport(written: str) -> tuple[int | None, int | None, Region | None]:
    given = rendering_parameters.numbers("viewport", written)
    width, height, left, top, *sizes = [*given, *[None] * 6][:6]
    is_sound = all(
        side is None or (1 <= side <= LARGEST_SIDE and side % 1 == 0) for side in (width, height)
    )
    if not is_sound or 0 in sizes or (written and not 2 <= len(given) <= 6):
        raise BadRequest(
            f"viewport={written} is not valid: expected width,height from 1 to {LARGEST_SIDE}, "
            "and then perhaps a region as left,top,width,height"
        )
    region = Region(left or 0, top or 0, sizes[0], sizes[1]) if len(given) > 2 else None
    return int(width) if width else None, int(height) if height else None, region


def _window(written: str | None) -> Window | None:
    if not written:
        return None
    parts = written.split(",")
    function = ",".join(parts[2:]).strip().lower().replace("_", "-") or "linear"
    center, width = [*rendering_parameters.numbers("window", ",".join(parts[:2])), None][:2]
    if center is None or width is None or width <= 0 or function not in get_args(Function):
        raise BadRequest(
            f"window={written} is not valid: expected center,width,function with a width above 0, "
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
