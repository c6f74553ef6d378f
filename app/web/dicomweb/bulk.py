"""WADO-RS frames, pixel data and bulk data (PS3.18 10.4)."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from starlette.responses import Response

from app.catalog.records import StoredInstance
from app.dicom import syntaxes
from app.dicom.syntaxes import OCTET_STREAM, Syntax
from app.errors import BadRequest, NotAcceptable, NotFound
from app.services import retrieve
from app.services.retrieve import Content
from app.web import responses
from app.web.call import Call
from app.web.dicomweb import paths
from app.web.media import AS_STORED, Offer, Wish
from app.web.multipart import Part
from app.web.routes import ACCEPT, IF_NONE_MATCH, NOT_MODIFIED, RANGE, WARNING, Route, answer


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
    """One part for each frame, in the order asked for. `transfer-syntax=*` gives them as stored.
    Uncompressed frames are little endian and start at bit 0. A lone frame can be single-part.
    """
    numbers = frame_numbers(call)
    (stored,) = retrieve.locate(call.archive, call.caller, call.target)
    contents = retrieve.frames(call.archive, stored, numbers)
    form = _choose(call.wishes, contents[0].syntax, len(contents))
    url = call.url(stored.target)
    values = [_Value(c, f"{url}/frames/{n}", form) for c, n in zip(contents, numbers, strict=False)]
    return _respond(call, [stored], values)


def frame_numbers(call: Call) -> list[int]:
    listed = call.path["frames"].split(",")
    if not all(re.fullmatch(r"0*[1-9]\d{0,9}", each.strip(), re.ASCII) for each in listed):
        raise BadRequest("The frame list is not valid: expected numbers from 1, with commas")
    return [int(each) for each in listed]


def one_value(call: Call) -> Response:
    """What a BulkDataURI names, little endian; compressed pixel data has a part for each frame."""
    (stored,) = retrieve.locate(call.archive, call.caller, call.target)
    return _respond(call, [stored], _values(call, stored, call.path["element"], alone=True))


def all_values(call: Call) -> Response:
    """Every value that has a BulkDataURI, which is each part's Content-Location."""
    return _gather(call, only_pixels=False)


def pixel_data(call: Call) -> Response:
    """Each instance's pixel data; where it is compressed, a part for each frame."""
    return _gather(call, only_pixels=True)


def _gather(call: Call, only_pixels: bool) -> Response:
    instances = retrieve.locate(call.archive, call.caller, call.target)
    wanted = [
        (stored, path)
        for stored in instances
        for path in retrieve.bulk_paths(call.archive, stored, only_pixels)
    ]
    if not wanted:
        raise NotFound(f"There is no {'pixel' if only_pixels else 'bulk'} data in {call.target}")
    values: list[_Value] = []
    refusals = []
    for stored, path in wanted:
        try:
            values += _values(call, stored, path, alone=len(wanted) == 1)
        except NotAcceptable as refusal:
            refusals.append(refusal)
    if not values:
        raise refusals[0]
    if refusals:
        call.warn(f"{len(refusals)} of {len(wanted)} values cannot be converted and are left out")
    return _respond(call, instances, values, 206 if refusals else 200)


def _values(call: Call, stored: StoredInstance, path: str, alone: bool) -> list[_Value]:
    contents = retrieve.bulk(call.archive, stored, path)
    form = _choose(call.wishes, contents[0].syntax, len(contents) if alone else 2)
    location = f"{call.url(stored.target)}/bulkdata/{path.upper()}"
    return [_Value(content, location, form) for content in contents]


def _choose(wishes: Sequence[Wish], held: Syntax, count: int) -> Offer:
    for wish in wishes:
        form = Offer(held.media_type, wish.multipart is not False)
        if wish.media_type == OCTET_STREAM and wish.syntax in (AS_STORED, held.uid):
            form = form._replace(media_type=OCTET_STREAM)
        elif wish.media_type == OCTET_STREAM and not held.native:
            continue
        fits = wish.covers(form) and wish.syntax in (None, AS_STORED, held.uid)
        if wish.quality and fits and (form.multipart or count == 1):
            return form
    raise NotAcceptable(
        f"This comes as {Offer(held.media_type, multipart=True)}; transfer-syntax={held.uid}"
    )


def _respond(
    call: Call, instances: Sequence[StoredInstance], values: Sequence[_Value], status: int = 200
) -> Response:
    first = values[0]

    def respond() -> Response:
        if not first.form.multipart:
            return responses.single(call, first.content, first.content_type)
        if len(values) > 1:
            return responses.Streamed(
                *responses.related(_parts(values), first.form.media_type), status
            )
        chunks, size, headers = responses.ranged(call, first.content)
        span = {name: text for name, text in headers.items() if name == "Content-Range"}
        part = Part(_headers(first, size) | span, chunks)
        body, content_type = responses.related([part], first.form.media_type)
        return responses.Streamed(body, content_type, 206 if span else status)

    variant = dict.fromkeys(f"{each.form} {each.content.syntax.uid}" for each in values)
    return responses.validated(call, retrieve.fingerprint(instances, *variant), respond)


def _parts(values: Sequence[_Value]) -> Iterator[Part]:
    return (Part(_headers(each, each.content.size), each.content.read()) for each in values)


def _headers(value: _Value, size: int | None) -> dict[str, str]:
    length = {} if size is None else {"Content-Length": str(size)}
    return {"Content-Type": value.content_type, "Content-Location": value.location, **length}


_TYPES = dict.fromkeys(syntax.media_type for syntax in syntaxes.SYNTAXES)
_FORMS = [Offer(media_type, multipart) for multipart in (True, False) for media_type in _TYPES]
_RESPONSES = {
    200: answer("The values. Each Content-Type names its transfer syntax.", *_FORMS),
    206: answer(
        "A byte range of one value, or the values that could be converted.", headers=WARNING
    ),
    304: NOT_MODIFIED,
}
_PARAMETERS = (ACCEPT, IF_NONE_MATCH, RANGE)
_ONE = "/bulkdata/{element:path}"

ROUTES = tuple(
    Route(
        "GET", path, handler, f"Retrieve {what}", "Frames and bulk data",
        _RESPONSES, [400, 404, 406, 416], _PARAMETERS,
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
