"""WADO-RS frames, pixel data and bulk data (PS3.18 10.4)."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial

from starlette.responses import Response

from app.catalog.records import StoredInstance
from app.dicom import transfer_syntaxes
from app.dicom.transfer_syntaxes import OCTET_STREAM, Syntax
from app.errors import BadRequest, NotAcceptable, NotFound, Unconvertible
from app.imaging import transcode
from app.services.retrieval import instance_files, render, retrieve
from app.services.retrieval.bulk_data import Values
from app.services.retrieval.instance_files import Content, Trial
from app.web import responses
from app.web.context import Call
from app.web.dicomweb import paths, rendering_parameters
from app.web.multipart import Part
from app.web.negotiation import AS_STORED, Offer, Wish
from app.web.routes import (
    ACCEPT,
    IF_NONE_MATCH,
    NOT_MODIFIED,
    RANGE,
    REJECTED,
    WARNING,
    Route,
    answer,
)

_LOSSLESS = [
    s for s in transcode.TARGETS if s == transfer_syntaxes.EXPLICIT or not (s.native or s.lossy)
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


def frames(call: Call) -> Response:
    """One part for each frame, in the order asked for. `transfer-syntax=*` gives them as stored;
    otherwise they are converted, with loss only if a lossy syntax is named.
    Uncompressed frames are little endian and start at bit 0. A lone frame can be single-part.
    """
    numbers = frame_numbers(call)
    (stored,) = call.locate()

    def choose() -> tuple[list[_Value], int]:
        source, url = Values(call.archive, stored, Trial()), call.url(stored.target)
        held = source.held_syntax(source.pixel_path)
        form, contents = _first_possible(call, held, partial(source.frames, numbers), alone=True)
        pairs = zip(contents, numbers, strict=False)
        return [_Value(content, f"{url}/frames/{number}", form) for content, number in pairs], 200

    return _respond(call, [stored], choose)


def frame_numbers(call: Call) -> list[int]:
    listed = call.path["frames"].split(",")
    if not all(re.fullmatch(r"0*[1-9]\d{0,9}", each.strip(), re.ASCII) for each in listed):
        raise BadRequest("The frame list is not valid: expected numbers from 1, with commas")
    return [int(each) for each in listed]


def one_value(call: Call) -> Response:
    """What a BulkDataURI names, little endian; compressed pixel data has a part for each frame.
    An encapsulated document also comes in its own media type.
    """
    (stored,) = call.locate()
    path = call.path["element"].upper()
    own = render.DOCUMENT_TYPES.get(stored.sop_class, ()) if path == render.DOCUMENT else ()
    asked = call.wishes[0]
    if asked.media_type in own and asked.quality and not asked.multipart:
        return rendering_parameters.alone(
            call, render.Subject(call.archive, stored), asked.media_type, render.Options()
        )
    source = Values(call.archive, stored, Trial())
    return _respond(call, [stored], lambda: (_values(call, source, path, alone=True), 200))


def all_values(call: Call) -> Response:
    """Every value that has a BulkDataURI, which is each part's Content-Location."""
    return _gather(call, only_pixels=False)


def pixel_data(call: Call) -> Response:
    """Each instance's pixel data; where it is compressed, a part for each frame."""
    return _gather(call, only_pixels=True)


def _gather(call: Call, only_pixels: bool) -> Response:
    located = call.locate()
    instances, unavailable = instance_files.sort_out(call.archive, located)

    def choose() -> tuple[list[_Value], int]:
        trial = Trial()
        sources = [Values(call.archive, stored, trial) for stored in instances]
        wanted = [
            (s, path)
            for s in sources
            for path in s.paths
            if path == s.pixel_path or not only_pixels
        ]
        if not (wanted or unavailable):
            raise NotFound(
                f"There is no {'pixel' if only_pixels else 'bulk'} data in {call.target}"
            )
        values: list[_Value] = []
        refusals, total = [*unavailable], len(wanted) + len(unavailable)
        for source, path in wanted:
            try:
                values += _values(call, source, path, alone=total == 1)
            except NotAcceptable as refusal:
                refusals.append(refusal)
        return values, responses.status_leaving_out(call, refusals, total, "values")

    return _respond(call, instances, choose)


def _values(call: Call, source: Values, path: str, alone: bool) -> list[_Value]:
    form, contents = _first_possible(
        call, source.held_syntax(path), partial(source.bulk, path), alone
    )
    location = f"{call.url(source.stored.target)}/bulkdata/{path}"
    return [_Value(content, location, form) for content in contents]


def _first_possible(
    call: Call, held: Syntax, make: Callable[[Syntax], list[Content]], alone: bool
) -> tuple[Offer, list[Content]]:
    refusals: list[NotAcceptable] = []
    for form, syntax in _choices(call.wishes, held):
        try:
            contents = make(syntax)
        except Unconvertible as refusal:
            refusals.append(refusal)
            continue
        if form.multipart or (alone and len(contents) == 1):
            return form, contents
    as_stored = f"{Offer(held.media_type, multipart=True)}; transfer-syntax={held.uid}"
    raise refusals[0] if refusals else NotAcceptable(f"As stored, this comes as {as_stored}")


@lru_cache(maxsize=256)
def _choices(wishes: tuple[Wish, ...], held: Syntax) -> list[tuple[Offer, Syntax]]:
    """The most wanted first. Among equals: the stored syntax, and then those that lose nothing."""
    rated = []
    for wish in wishes:
        is_raw = wish.media_type == OCTET_STREAM  # under which viewers ask for any syntax
        if wish.syntax not in (None, AS_STORED):
            meant = [transfer_syntaxes.by_uid(wish.syntax)]
        elif is_raw:
            meant = [held if wish.syntax else transfer_syntaxes.EXPLICIT]
        else:
            meant = [held, *_LOSSLESS]
        for syntax in meant:
            form = Offer(OCTET_STREAM if is_raw else syntax.media_type, wish.multipart is not False)
            if wish.quality and wish.covers(form) and not (syntax.big_endian or syntax.deflated):
                rated.append(((-wish.quality, syntax != held, syntax.lossy), form, syntax))
    return [(form, syntax) for _, form, syntax in sorted(rated, key=lambda each: each[0])]


def _respond(
    call: Call, instances: Sequence[StoredInstance], choose: Callable[[], tuple[list[_Value], int]]
) -> Response:
    def respond() -> Response:
        values, status = choose()
        first = values[0]
        if not first.form.multipart:
            return responses.single(call, first.content, first.content_type)
        if len(values) > 1:
            parts = _parts(values)
            return responses.Streamed(*responses.related(parts, first.form.media_type), status)
        chunks, size, headers = responses.ranged(call, first.content)
        span = {name: text for name, text in headers.items() if name == "Content-Range"}
        part = Part(_headers(first, size) | span, chunks)
        body, content_type = responses.related([part], first.form.media_type)
        return responses.Streamed(body, content_type, 206 if span else status)

    return responses.validated(call, retrieve.fingerprint(instances, str(call.wishes)), respond)


def _parts(values: Sequence[_Value]) -> Iterator[Part]:
    return (Part(_headers(each, each.content.size), each.content.read()) for each in values)


def _headers(value: _Value, size: int | None) -> dict[str, str]:
    length = {} if size is None else {"Content-Length": str(size)}
    return {"Content-Type": value.content_type, "Content-Location": value.location, **length}


_TYPES = dict.fromkeys(syntax.media_type for syntax in transfer_syntaxes.SYNTAXES)
_FORMS = [Offer(media_type, multipart) for multipart in (True, False) for media_type in _TYPES]
_RESPONSES = {
    200: answer("The values. Each Content-Type names its transfer syntax.", *_FORMS),
    206: answer(
        "A byte range of one value, or the values that could be converted.", headers=WARNING
    ),
    304: NOT_MODIFIED,
}
_PARAMETERS = (ACCEPT, IF_NONE_MATCH, RANGE, REJECTED)
_ONE = "/bulkdata/{element:path}"

ROUTES = tuple(
    Route(
        "GET", path, handler, f"Retrieve {what}", "Frames and bulk data",
        _RESPONSES, [400, 404, 406], _PARAMETERS, role="reader", is_by_study=True,
    )
    for path, handler, what in (
        (paths.FRAMES, frames, "frames"),
        (paths.INSTANCE + _ONE, one_value, "one bulk value"),
        (paths.NON_PATIENT + _ONE, one_value, "one non-patient bulk value"),
        *((f"{p}/bulkdata", all_values, f"the bulk data of {n}") for p, n in paths.NAMES.items()),
        *(
            (f"{path}/pixeldata", pixel_data, f"the pixel data of {name}")
            for path, name in paths.OF_PATIENTS.items()
        ),
    )
)  # fmt: skip
