"""Respond with one rendered instance as a single part, for both WADO-RS and WADO-URI."""

from starlette.responses import Response

from app.imaging import formats
from app.services.retrieval import render
from app.services.retrieval.instance_files import Content, Trial
from app.services.retrieval.render import Options, Subject
from app.web import responses
from app.web.context import Call


def content_type(subject: Subject, media_type: str, options: Options) -> str:
    """Return a rendering's Content-Type, with a charset for text that the archive has written."""
    if subject.kind == render.Kind.REPORT or media_type == render.TEXT:
        return f"{media_type}; charset={options.charset}"
    return media_type


def alone(call: Call, subject: Subject, media_type: str, options: Options) -> Response:
    """Render an instance as a single-part response. A still picture shows its first frame."""
    if not subject.is_painted_as(media_type):
        content = subject.unpainted(media_type, options)
    elif _is_animation(subject, media_type):
        subject.check(Trial())
        content = render.moving(call.archive, [subject], media_type, options)
    else:
        content = Content.of(next(subject.stills(media_type, options, count=1)))
    return responses.single(call, content, content_type(subject, media_type, options))


def _is_animation(subject: Subject, media_type: str) -> bool:
    """Tell whether a rendering moves. A video always does, and a GIF if it has several frames."""
    return media_type in render.MOVING and (media_type != formats.GIF or len(subject.numbers) > 1)
