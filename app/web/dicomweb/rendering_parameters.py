"""What WADO-RS and WADO-URI share when they render: parameters, and one instance's response."""

import codecs
import math
import re

from starlette.responses import Response

from app.errors import BadRequest, NotAcceptable
from app.imaging import formats, lettering
from app.services.retrieval import render
from app.services.retrieval.instance_files import Content, Trial
from app.services.retrieval.render import Options, Subject
from app.web import responses
from app.web.context import Call
from app.web.routes import parameter

ANNOTATION = parameter(
    "annotation", "Text to burn in: `patient`, `technique`, or both with a comma."
)
CHARSET = parameter("charset", "The character set of text.", examples=["utf-8", "iso-8859-1"])


def numbers(name: str, written: str) -> list[float | None]:
    """Decimals with commas between them; None for one that is left empty."""
    try:
        found = [float(each) if each.strip() else None for each in written.split(",")]
    except ValueError:
        found = [math.nan]
    if not all(each is None or abs(each) < 1e30 for each in found):
        raise BadRequest(f"{name}={written} is not valid: expected numbers")
    return found


def annotations(call: Call) -> frozenset[str]:
    asked = {each.strip() for each in ",".join(call.query.get("annotation", ())).split(",")} - {""}
    if unknown := sorted(asked - lettering.ANNOTATIONS.keys()):
        call.warn(f"The following annotation values are not supported: {','.join(unknown)}")
    return frozenset(asked & lettering.ANNOTATIONS.keys())


def charset_names(call: Call) -> list[str]:
    """Those asked for, in the order given."""
    names = (each.partition(";")[0].strip() for each in (call.text("charset") or "").split(","))
    return [name for name in names if name and name != "*"]


def text_charset(call: Call) -> str:
    asked = charset_names(call)
    for name in asked or ["utf-8"]:
        if re.fullmatch(r"[\w-]+", name, re.ASCII) and _is_text_encoding(name):
            return name.lower()
    raise NotAcceptable(f"charset={','.join(asked)} names no known character set")


def _is_text_encoding(name: str) -> bool:
    try:
        return codecs.lookup(name).name.startswith(_ENCODINGS)
    except LookupError:
        return False


_ENCODINGS = ("utf-", "iso", "cp", "ascii", "euc", "gb", "big5", "shift_jis", "koi8", "tis")


def content_type(subject: Subject, media_type: str, options: Options) -> str:
    is_own_text = subject.kind == render.Kind.REPORT or media_type == render.TEXT
    return f"{media_type}; charset={options.charset}" if is_own_text else media_type


def alone(call: Call, subject: Subject, media_type: str, options: Options) -> Response:
    """A single-part answer. As a still picture, several frames are represented by the first."""
    if not subject.is_painted_as(media_type):
        content = subject.unpainted(media_type, options)
    elif media_type in render.MOVING and (media_type != formats.GIF or len(subject.numbers) > 1):
        subject.check(Trial())
        content = render.moving(call.archive, [subject], media_type, options)
    else:
        content = Content.of(next(subject.stills(media_type, options, count=1)))
    return responses.single(call, content, content_type(subject, media_type, options))
