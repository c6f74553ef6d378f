"""WADO-URI (PS3.18 9)."""

import re

from starlette.responses import Response

from app.catalog.records import StoredInstance, Target
from app.dicom import charsets, transfer_syntaxes
from app.errors import BadRequest, NotAcceptable
from app.imaging.grey import Window
from app.imaging.picture import LARGEST_SIDE, Region, View
from app.imaging.transcode import DEFAULT_QUALITY
from app.services.retrieval import retrieve
from app.services.retrieval.render import Kind, Options, Subject
from app.services.retrieval.retrieve import Changes, Retrieval
from app.web import negotiation, responses
from app.web.context import Call
from app.web.dicomweb import rendered, rendering_parameters
from app.web.dicomweb import retrieve as dicomweb_retrieve
from app.web.negotiation import DICOM, Offer
from app.web.routes import (
    IF_NONE_MATCH,
    NOT_MODIFIED,
    RANGE,
    REJECTED,
    WARNING,
    Route,
    answer,
    parameter,
)

_UIDS = ("studyUID", "seriesUID", "objectUID")
_OF_PICTURES = (
    "rows",
    "columns",
    "region",
    "windowCenter",
    "windowWidth",
    "frameNumber",
    "annotation",
)


def wado(call: Call) -> Response:
    """One object, by a plain link. With no `contentType`, a single frame comes as JPEG, a report
    as HTML, and anything else as `application/dicom`. An unsupported parameter gets a Warning.
    """
    if (call.text("requestType") or "").upper() != "WADO":
        raise BadRequest("requestType=WADO is required")
    if missing := [name for name in _UIDS if not call.text(name)]:
        raise BadRequest(f"{missing[0]} is required")
    call.ignore_others(each["name"] for each in _PARAMETERS)
    study, series, instance = map(call.text, _UIDS)
    (stored,) = call.locate(Target(study, series, instance))
    number = call.integer("frameNumber", 1)
    subject = Subject(call.archive, stored, [number] if number else None)
    media_type = _media_type(call, subject)

    def respond() -> Response:
        if media_type == DICOM:
            return _object(call, stored)
        _refuse(call, ("anonymize",) if call.flag("anonymize") else (), media_type)
        _refuse(call, ("transferSyntax",), media_type)
        return rendering_parameters.alone(call, subject, media_type, _options(call))

    return responses.validated(
        call, retrieve.fingerprint([stored], str(call.query), media_type), respond
    )


def _media_type(call: Call, subject: Subject) -> str:
    is_one_picture = subject.kind == Kind.IMAGE and len(subject.numbers) == 1
    asks_for_picture = subject.kind == Kind.IMAGE and any(map(call.text, _OF_PICTURES))
    asks_for_object = call.flag("anonymize") or call.text("transferSyntax")
    if (is_one_picture or asks_for_picture or subject.kind == Kind.REPORT) and not asks_for_object:
        offered = [*subject.media_types, DICOM]
    else:
        offered = [DICOM, *subject.media_types]
    listed = re.sub(r"(?<=\w) (?=\w)", "+", call.text("contentType") or "")
    wishes = negotiation.wishes(listed) if listed else call.wishes
    if listed:  # a list is in order of preference
        places = {wish.media_type: place for place, wish in enumerate(wishes)}
        offered.sort(key=lambda each: places.get(each, len(places)))
    return negotiation.best(wishes, [Offer(each) for each in offered]).media_type


def _refuse(call: Call, names: tuple[str, ...], media_type: str) -> None:
    if given := [name for name in names if call.text(name)]:
        raise BadRequest(f"{given[0]} does not go with contentType={media_type}")


def _object(call: Call, stored: StoredInstance) -> Response:
    _refuse(call, _OF_PICTURES, DICOM)
    labels = [charsets.label_for(name) for name in rendering_parameters.charset_names(call)]
    label = next((each for each in labels if each is not None), None)
    if labels and label is None:
        raise NotAcceptable(f"charset={call.text('charset')} names no character set that DICOM has")
    quality = call.integer("imageQuality", 1, 100) or DEFAULT_QUALITY
    named = call.text("transferSyntax")
    if named:
        wanted = [
            stored.file.syntax
            if named == negotiation.AS_STORED
            else transfer_syntaxes.by_uid(named)
        ]
    else:
        wanted = retrieve.default_syntaxes(stored)
    retrieval = Retrieval(call.archive, Changes(call.flag("anonymize"), label, quality))
    return dicomweb_retrieve.one_file(call, retrieval.copy(stored, wanted), DICOM)


def _options(call: Call) -> Options:
    center, width = (_decimal(call, name) for name in ("windowCenter", "windowWidth"))
    if (center is None) != (width is None) or (width is not None and width <= 0):
        raise BadRequest("windowCenter and windowWidth go together, with a width above 0")
    view = View(
        call.integer("columns", 1, LARGEST_SIDE),
        call.integer("rows", 1, LARGEST_SIDE),
        _region(call.text("region")),
        Window(center, width) if center is not None and width else None,
        rendering_parameters.annotations(call),
    )
    return Options(
        view, call.integer("imageQuality", 1, 100), rendering_parameters.text_charset(call)
    )


def _decimal(call: Call, name: str) -> float | None:
    first, *more = rendering_parameters.numbers(name, call.text(name) or "")
    if more:
        raise BadRequest(f"{name} is not valid: expected one number")
    return first


def _region(written: str | None) -> Region | None:
    if not written:
        return None
    match rendering_parameters.numbers("region", written):
        case [float(left), float(top), float(right), float(bottom)] if (
            0 <= left < right <= 1 and 0 <= top < bottom <= 1
        ):
            return Region(left, top, right - left, bottom - top, relative=True)
    raise BadRequest(f"region={written} is not valid: expected left,top,right,bottom from 0 to 1")


_REQUIRED = (
    parameter("requestType", "Always `WADO`.", enum=["WADO"]),
    parameter("studyUID", "Study Instance UID"),
    parameter("seriesUID", "Series Instance UID"),
    parameter("objectUID", "SOP Instance UID"),
)
_PARAMETERS = (
    *(each | {"required": True} for each in _REQUIRED),
    parameter("contentType", "Media types, the most wanted first.", examples=[DICOM, "image/png"]),
    parameter("transferSyntax", "For `application/dicom`: a UID, or `*` for as stored."),
    dicomweb_retrieve.ANONYMIZE,
    REJECTED,
    parameter("rows", "The height to fit the picture into.", "integer", minimum=1),
    parameter("columns", "The width to fit the picture into.", "integer", minimum=1),
    parameter("region", "`left,top,right,bottom`, from 0 to 1.", examples=["0,0,0.5,0.5"]),
    parameter("windowCenter", "Goes with `windowWidth`.", "number"),
    parameter("windowWidth", "Goes with `windowCenter`.", "number"),
    parameter("frameNumber", "The frame to render, from 1.", "integer", minimum=1),
    parameter("imageQuality", "For a lossy type or syntax.", "integer", minimum=1, maximum=100),
    rendering_parameters.ANNOTATION,
    rendering_parameters.CHARSET,
    IF_NONE_MATCH,
    RANGE,
)
_RESPONSES = {
    200: answer("The object, or its rendering.", DICOM, *rendered.RENDERED_TYPES, headers=WARNING),
    304: NOT_MODIFIED,
}

ROUTE = Route(
    "GET",
    "/wado",
    wado,
    "Retrieve by URI",
    "WADO-URI",
    _RESPONSES,
    [400, 404, 406],
    _PARAMETERS,
    role="reader",
    is_by_study=True,
)
