"""Respond with one rendered instance as a single part, for both WADO-RS and WADO-URI."""

from starlette.responses import Response

from app.imaging import rendered_formats
from app.services.retrieval import render
from app.services.retrieval.decode_check import DecodeCheck
from app.services.retrieval.instance_files import Content
from app.services.retrieval.render import Options, Renderable
from app.web import responses
from app.web.context import RequestContext


def content_type_of(subject: Renderable, media_type: str, options: Options) -> str:
    """Return a rendering's Content-Type, with a charset for text that the archive has written."""
    if subject.kind == render.Kind.REPORT or media_type == render.TEXT:
        return f"{media_type}; charset={options.charset}"
    return media_type


def single_part_response(
    context: RequestContext, subject: Renderable, media_type: str, options: Options
) -> Response:
    """Render an instance as a single-part response. A still picture shows its first frame."""
    if not subject.needs_decoding_for(media_type):
        content = subject.render_without_decoding(media_type, options)
    elif _is_animation(subject, media_type):
        subject.check_decodable(DecodeCheck())
        content = render.animate(context.archive, [subject], media_type, options)
    else:
        content = Content.of(next(subject.stills(media_type, options, count=1)))
    return responses.single_part(context, content, content_type_of(subject, media_type, options))


def _is_animation(subject: Renderable, media_type: str) -> bool:
    """Tell whether a rendering moves. A video always does, and a GIF if it has several frames."""
    return media_type in render.ANIMATED_TYPES and (
        media_type != rendered_formats.GIF or len(subject.numbers) > 1
    )
