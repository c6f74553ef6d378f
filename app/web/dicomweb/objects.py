"""WADO-RS studies, series and instances (PS3.18 10.4)."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from starlette.responses import Response
from zipstream import ZipStream

from app.catalog.records import StoredInstance
from app.dicom import syntaxes
from app.dicom.syntaxes import Syntax
from app.errors import NotAcceptable
from app.services import retrieve
from app.services.retrieve import Content
from app.web import media, responses
from app.web.call import Call
from app.web.dicomweb import paths
from app.web.media import AS_STORED, DICOM, Offer, Wish
from app.web.multipart import Part
from app.web.routes import (
    ACCEPT,
    IF_NONE_MATCH,
    NOT_MODIFIED,
    RANGE,
    WARNING,
    Route,
    answer,
    parameter,
)

_PARTS, _ONE_FILE, _ZIP = Offer(DICOM, multipart=True), Offer(DICOM), Offer(media.ZIP)


@dataclass(frozen=True)
class _Item:
    stored: StoredInstance
    content: Content

    @property
    def content_type(self) -> str:
        return f"{DICOM}; transfer-syntax={self.content.syntax.uid}"


def objects(call: Call) -> Response:
    """Part 10 files. `transfer-syntax=*`, or a wildcard type, gives them as stored; a UID converts
    them. A DICOM type with no syntax means Explicit VR Little Endian, where an instance allows it.
    """
    instances = retrieve.locate(call.archive, call.caller, call.target)
    offers = [_PARTS, _ONE_FILE, _ZIP] if call.target.instance else [_PARTS, _ZIP]
    form = media.best(call.wishes, offers)
    wanted = [wish for wish in call.wishes if wish.covers(form)]
    is_original = call.flag("original")
    if is_original:
        items = [_Item(stored, retrieve.original(call.archive, stored)) for stored in instances]
    else:
        items = [item for stored in instances if (item := _choose(call, stored, form, wanted))]
    held = ", ".join(sorted({stored.file.syntax.uid for stored in instances}))
    if not items:
        raise NotAcceptable(f"Cannot convert from {held} as asked; transfer-syntax=* always works")
    status = 200
    if left_out := len(instances) - len(items):
        status = 206
        call.warn(f"{left_out} of {len(instances)} instances cannot be converted and are left out")
    variant = [str(form), str(is_original), *(item.content.syntax.uid for item in items)]
    fingerprint = retrieve.fingerprint(instances, *variant)
    return responses.validated(call, fingerprint, lambda: _respond(call, form, items, status))


def _choose(call: Call, stored: StoredInstance, form: Offer, wanted: list[Wish]) -> _Item | None:
    """The most wanted syntax that the instance can have; among equals, the one it has."""

    def syntax_of(wish: Wish) -> Syntax:
        if wish.syntax == AS_STORED or (wish.syntax is None and form == _ZIP):
            return stored.file.syntax
        return syntaxes.by_uid(wish.syntax) if wish.syntax else retrieve.default_syntax(stored)

    rated = [(wish.quality, syntax_of(wish)) for wish in wanted]
    barred = {wish.syntax for wish in wanted if not wish.quality}
    for quality, syntax in sorted(
        rated, key=lambda each: (-each[0], each[1] != stored.file.syntax)
    ):
        if quality and syntax.uid not in barred and retrieve.can_encode(stored, syntax):
            return _Item(stored, retrieve.encoded(call.archive, stored, syntax))
    return None


def _respond(call: Call, form: Offer, items: Sequence[_Item], status: int) -> Response:
    if form == _PARTS:
        return responses.Streamed(*responses.related(_parts(call, items), DICOM), status)
    if form == _ONE_FILE:
        response = responses.single(call, items[0].content, items[0].content_type)
    else:
        bundle = _zip(items)
        size = len(bundle) if bundle.sized else None
        response = responses.Streamed(bundle, media.ZIP, status, size=size)
    target = call.target
    name = f"{target.instance or target.series or target.study}.{'zip' if form == _ZIP else 'dcm'}"
    response.headers["Content-Disposition"] = f'attachment; filename="{name}"'
    return response


def _parts(call: Call, items: Sequence[_Item]) -> Iterator[Part]:
    for item in items:
        headers = {
            "Content-Type": item.content_type,
            "Content-Location": call.url(item.stored.target),
        }
        if item.content.size is not None:
            headers["Content-Length"] = str(item.content.size)
        yield Part(headers, item.content.read())


def _zip(items: Sequence[_Item]) -> ZipStream:
    bundle = ZipStream(sized=all(item.content.size is not None for item in items))
    for item in items:
        target = item.stored.target
        name = "/".join(filter(None, (target.study, target.series, target.instance)))
        bundle.add(item.content.read(), f"{name}.dcm", size=item.content.size)
    return bundle


_ORIGINAL = parameter(
    "original", "The very bytes that were received, even if they are not Part 10.", "boolean"
)


def _route(path: str, what: str) -> Route:
    is_one = path.endswith("{instance}")
    forms = (_PARTS, _ONE_FILE, _ZIP) if is_one else (_PARTS, _ZIP)
    partial = "A byte range." if is_one else "Those instances that could be converted."
    answers = {
        200: answer("The instances, by series number and instance number.", *forms),
        206: answer(partial, *forms, headers=WARNING),
        304: NOT_MODIFIED,
    }
    parameters = (ACCEPT, _ORIGINAL, IF_NONE_MATCH, *[RANGE] * is_one)
    errors = [404, 406, *[416] * is_one]
    return Route("GET", path, objects, f"Retrieve {what}", "Retrieve", answers, errors, parameters)


ROUTES = tuple(_route(path, what) for path, what in paths.NAMES.items())
