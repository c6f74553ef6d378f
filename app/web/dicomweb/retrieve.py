"""WADO-RS studies, series and instances (PS3.18 10.4)."""

from collections.abc import Iterator, Sequence

from starlette.responses import Response
from zipstream import ZipStream

from app.catalog.records import StoredInstance
from app.dicom import transfer_syntaxes
from app.dicom.transfer_syntaxes import Syntax
from app.errors import BadRequest, Unconvertible
from app.services.retrieval import instance_files, retrieve
from app.services.retrieval.retrieve import Changes, Copy, Retrieval
from app.web import negotiation, responses
from app.web.context import Call
from app.web.dicomweb import paths
from app.web.multipart import Part
from app.web.negotiation import AS_STORED, DICOM, Offer, Wish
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

_PARTS, _ONE_FILE, _ZIP = Offer(DICOM, multipart=True), Offer(DICOM), Offer(negotiation.ZIP)


def objects(call: Call) -> Response:
    """Part 10 files. `transfer-syntax=*`, or a wildcard type, gives them as stored; a UID converts
    them. A DICOM type with no syntax means Explicit VR Little Endian, unless an instance is held
    in a lossy syntax or cannot be decoded.
    """
    instances = call.locate()
    call.ignore_others(each["name"] for each in (ACCEPT, ANONYMIZE, _ORIGINAL, _VERSION, REJECTED))
    if number := call.integer("version", 1):
        instances = [retrieve.version_of(call.archive, each, number) for each in instances]
    offers = [_PARTS, _ONE_FILE, _ZIP] if call.target.instance else [_PARTS, _ZIP]
    form = negotiation.best(call.wishes, offers)
    wanted = [wish for wish in call.wishes if wish.covers(form)]
    is_original, is_anonymous = call.flag("original"), call.flag("anonymize")
    if is_original and is_anonymous:
        raise BadRequest("original and anonymize exclude each other")

    total = len(instances)
    instances, unavailable = instance_files.sort_out(call.archive, instances)

    def respond() -> Response:
        retrieval = Retrieval(call.archive, Changes(anonymize=is_anonymous))
        copies, refusals = [], [*unavailable]
        for stored in instances:
            try:
                if is_original:
                    copies.append(retrieve.original(call.archive, stored))
                else:
                    copies.append(retrieval.copy(stored, _syntaxes(stored, form, wanted)))
            except Unconvertible as refusal:
                refusals.append(refusal)
        status = responses.status_leaving_out(call, refusals, total, "instances")
        if form == _ONE_FILE:
            return one_file(call, copies[0], _content_type(copies[0]))
        if form == _ZIP:
            return _zip(call, copies, status)
        return responses.Streamed(
            *responses.related(_parts(call, instances, copies), DICOM), status
        )

    variant = map(str, (form, wanted, is_original, is_anonymous))
    return responses.validated(call, retrieve.fingerprint(instances, *variant), respond)


def one_file(call: Call, copy: Copy, content_type: str) -> Response:
    response = responses.single(call, copy.file, content_type)
    response.headers["Content-Disposition"] = f'attachment; filename="{copy.target.instance}.dcm"'
    return response


def _syntaxes(stored: StoredInstance, form: Offer, wanted: list[Wish]) -> list[Syntax]:
    """The most wanted first. Among equals: the stored one, and then those that lose nothing."""
    held = stored.file.syntax

    def meant_by(wish: Wish) -> list[Syntax]:
        if wish.syntax == AS_STORED or (wish.syntax is None and form == _ZIP):
            return [held]
        return (
            [transfer_syntaxes.by_uid(wish.syntax)]
            if wish.syntax
            else retrieve.default_syntaxes(stored)
        )

    barred = {wish.syntax for wish in wanted if not wish.quality}
    rated = [(wish.quality, meant_by(wish)) for wish in wanted if wish.quality]
    rated.sort(key=lambda each: (-each[0], each[1][0] != held, each[1][0].lossy))
    return [syntax for _, meant in rated for syntax in meant if syntax.uid not in barred]


def _content_type(copy: Copy) -> str:
    return f"{DICOM}; transfer-syntax={copy.file.syntax.uid}"


def _parts(
    call: Call, instances: Sequence[StoredInstance], copies: Sequence[Copy]
) -> Iterator[Part]:
    held = {stored.uid for stored in instances}
    for copy in copies:
        headers = {"Content-Type": _content_type(copy)}
        if copy.target.instance in held:
            headers["Content-Location"] = call.url(copy.target)
        if copy.file.size is not None:
            headers["Content-Length"] = str(copy.file.size)
        yield Part(headers, copy.file.read())


def _zip(call: Call, copies: Sequence[Copy], status: int) -> Response:
    bundle = ZipStream(sized=all(copy.file.size is not None for copy in copies))
    for copy in copies:
        uids = [uid for uid in (copy.target.study, copy.target.series, copy.target.instance) if uid]
        bundle.add(copy.file.read(), "/".join(uids) + ".dcm", size=copy.file.size)
    name = uids[len(call.path.keys() - {"category"}) - 1]
    headers = {"Content-Disposition": f'attachment; filename="{name}.zip"'}
    return responses.Streamed(
        bundle, negotiation.ZIP, status, headers, len(bundle) if bundle.sized else None
    )


ANONYMIZE = parameter(
    "anonymize", "`yes` applies the basic confidentiality profile of PS3.15.", enum=["yes", "no"]
)
_VERSION = parameter(
    "version", "An earlier version of the instance; the first is 1.", "integer", minimum=1
)
_ORIGINAL = parameter(
    "original", "The very bytes that were received, without corrections.", "boolean"
)


def _route(path: str, what: str) -> Route:
    is_one = path.endswith("{instance}")
    forms = (_PARTS, _ONE_FILE, _ZIP) if is_one else (_PARTS, _ZIP)
    partial = "A byte range." if is_one else "Those instances that could be read and converted."
    answers = {
        200: answer("The instances, by series number and instance number.", *forms),
        206: answer(partial, *forms, headers=WARNING),
        304: NOT_MODIFIED,
    }
    parameters = (
        ACCEPT,
        ANONYMIZE,
        _ORIGINAL,
        IF_NONE_MATCH,
        *[_VERSION, RANGE] * is_one,
        REJECTED,
    )
    return Route(
        "GET",
        path,
        objects,
        f"Retrieve {what}",
        "Retrieve",
        answers,
        [400, 404, 406],
        parameters,
        role="reader",
        is_by_study=True,
    )


ROUTES = tuple(_route(path, what) for path, what in paths.NAMES.items())
