"""STOW-RS (PS3.18 10.5)."""

from collections.abc import Iterable, Sequence
from contextlib import suppress

import orjson
from starlette.responses import Response

from app.catalog.records import Target
from app.dicom import statuses, xml_model
from app.dicom.json_model import Attributes, by_keyword
from app.dicom.transfer_syntaxes import OCTET_STREAM
from app.errors import BadRequest, LimitExceeded, NotAcceptable, UnsupportedMedia
from app.services.ingestion import unpack
from app.services.ingestion.assemble import Assembly, Piece
from app.services.ingestion.batch import Outcome, Result
from app.services.ingestion.ingest import REFUSALS, Intake
from app.web import multipart, negotiation, problems, responses
from app.web.context import Call
from app.web.dicomweb import paths
from app.web.multipart import Part
from app.web.negotiation import DICOM, DICOM_JSON, DICOM_XML, Offer
from app.web.routes import BINARY, Route, answer, schema

_METADATA_TYPES = (DICOM_JSON, DICOM_XML)
_OBJECT_TYPES = (
    *(DICOM, negotiation.ZIP, "application/gzip", OCTET_STREAM),
    *("application/x-zip-compressed", "application/x-gzip"),
    *("application/x-www-form-urlencoded", ""),  # what curl says when it is told nothing
)
_RESULT_FORMS = (Offer(DICOM_JSON), Offer(DICOM_XML), Offer(DICOM_XML, True))


def store(call: Call) -> Response:
    """Takes Part 10 files as `multipart/related`, as a form (`curl -F`), or bare; ZIP and gzip
    files of them; and DICOM JSON or XML metadata with bulk parts. `Content-Encoding: gzip` works
    with any of these.

    An instance is listed as stored only once it is on disk and in the catalog. Sending it again
    is harmless. Each failure has its reason in Text Value (0040,A160).
    """
    outcomes: list[Outcome] = []
    with Intake(call.archive, call.caller, outcomes.append, call.target) as intake:
        root_type, parts = _parts(call)
        assembly = Assembly(intake)
        try:
            _add_parts(intake, assembly, parts, root_type)
            assembly.finish()
        finally:
            assembly.discard()
    if not outcomes:
        raise BadRequest("The request holds no instances")
    return _respond(call, outcomes)


def _parts(call: Call) -> tuple[str, Iterable[Part]]:
    """The type of the request's main parts, and all its parts; a bare body counts as one."""
    content_type = call.headers.get("content-type", "")
    name, parameters = negotiation.parse(content_type)
    is_multipart = name.startswith("multipart/")
    root_type = negotiation.parse(parameters.get("type", ""))[0] if is_multipart else name
    if root_type not in (*_OBJECT_TYPES, *_METADATA_TYPES):
        raise UnsupportedMedia(
            f"Cannot store {root_type}; send {DICOM}, {DICOM_JSON} or {DICOM_XML}, "
            f"bare or as {negotiation.MULTIPART}, or {negotiation.ZIP}"
        )
    limits, body = call.archive.limits, call.body()
    encoding = call.headers.get("content-encoding", "").strip().lower()
    if encoding in ("gzip", "x-gzip"):
        body = unpack.inflated(body, limits.inflated_size)
    elif encoding not in ("", "identity"):
        raise UnsupportedMedia(f"Cannot read the Content-Encoding {encoding}; use gzip or none")
    elif name == DICOM and int(call.headers.get("content-length", 0)) > limits.instance_size:
        raise LimitExceeded("The instance", "instance_size", limits.instance_size)
    if is_multipart:
        return root_type, multipart.split(body, parameters.get("boundary"))
    return root_type, [Part({"content-type": content_type}, body)]


def _add_parts(intake: Intake, assembly: Assembly, parts: Iterable[Part], root_type: str) -> None:
    try:
        for number, part in enumerate(parts, 1):
            disposition = negotiation.parse(part.headers.get("content-disposition", ""))[1]
            source = disposition.get("filename") or f"part {number}"
            try:
                _add_part(intake, assembly, part, source, root_type)
            except REFUSALS as error:
                intake.refuse(source, error)
    except REFUSALS as error:
        intake.refuse("the rest of the request", error)


def _add_part(intake: Intake, assembly: Assembly, part: Part, source: str, root_type: str) -> None:
    location = part.headers.get("content-location")
    name, parameters = negotiation.parse(part.headers.get("content-type", ""))
    with_metadata = root_type in _METADATA_TYPES or assembly.has_metadata
    if with_metadata and name in ("", negotiation.JSON, "application/xml", "text/xml"):
        name = name or (OCTET_STREAM if location else root_type)
        is_metadata = not location
    else:
        is_metadata = name in _METADATA_TYPES
    is_bulk = with_metadata and location and name != DICOM
    if not is_metadata and not is_bulk:
        unpack.add_stream(intake, part.body, source)
        return
    piece = Piece(intake.spool(part.body), source, name, parameters.get("transfer-syntax"))
    if is_metadata:
        assembly.add_metadata(piece)
    else:
        assembly.add_bulk(location or "", piece)


def _respond(call: Call, outcomes: Sequence[Outcome]) -> Response:
    form = _RESULT_FORMS[0]
    with suppress(NotAcceptable):  # what was stored has to be told, in some form
        form = negotiation.best(call.wishes, _RESULT_FORMS)
    result, status = _result(call, outcomes), _status(outcomes)
    if form.media_type == DICOM_XML:
        return responses.document(call, [xml_model.encode(result)], DICOM_XML, status)
    return responses.document(call, [orjson.dumps(result)], DICOM_JSON, status)


def _status(outcomes: Sequence[Outcome]) -> int:
    failures = [problems.status_of(each.error) for each in outcomes if each.error]
    if len(failures) < len(outcomes):
        return 202 if failures or any(each.is_corrected for each in outcomes) else 200
    # A fault of the archive's comes first, as it tells the sender to try again.
    return max(failures) if len(set(failures)) == 1 or max(failures) >= 500 else 409


def _result(call: Call, outcomes: Sequence[Outcome]) -> Attributes:
    stored = [each for each in outcomes if not each.error]
    failed = [each for each in outcomes if each.error]
    studies = {each.target.study for each in stored} - {None}
    lists = {
        "ReferencedSOPSequence": stored,
        "FailedSOPSequence": [each for each in failed if each.target.instance],
        "OtherFailuresSequence": [each for each in failed if not each.target.instance],
    }
    return by_keyword(
        RetrieveURL=call.url(Target(studies.pop())) if len(studies) == 1 else None,
        **{
            name: [_item(call, each) for each in listed] for name, listed in lists.items() if listed
        },
    )


def _item(call: Call, outcome: Outcome) -> Attributes:
    values: dict[str, object] = {}
    if outcome.target.instance:
        values["ReferencedSOPClassUID"] = outcome.sop_class
        values["ReferencedSOPInstanceUID"] = outcome.target.instance
    if outcome.error:
        values["FailureReason"] = statuses.status_of(outcome.error)
        values["TextValue"] = f"{outcome.source}: {outcome.error}"
    else:
        values["RetrieveURL"] = call.url(outcome.target)
    if outcome.is_corrected:
        values["WarningReason"] = statuses.WARNING
    if outcome.result in (Result.REPLACED, Result.MENDED, Result.IGNORED):
        values["TextValue"] = f"{outcome.source}: {outcome.result.value}"
    if outcome.is_hidden:
        values["TextValue"] = f"{outcome.source}: it is kept, and is hidden; see /api/v1/rejections"
    return by_keyword(**values)


_STUDY_URL = "http://127.0.0.1:8080/dicomweb/studies/1.2.840.99999.1"
_EXAMPLE = by_keyword(
    RetrieveURL=_STUDY_URL,
    ReferencedSOPSequence=by_keyword(
        ReferencedSOPClassUID="1.2.840.10008.5.1.4.1.1.2",
        ReferencedSOPInstanceUID="1.2.840.99999.1.1.1",
        RetrieveURL=f"{_STUDY_URL}/series/1.2.840.99999.1.1/instances/1.2.840.99999.1.1.1",
    ),
    FailedSOPSequence=by_keyword(
        ReferencedSOPClassUID="1.2.840.10008.5.1.4.1.1.2",
        ReferencedSOPInstanceUID="1.2.840.99999.1.1.2",
        FailureReason=0xC000,
        TextValue="part 2: The file is cut short in (7FE0,0010) PixelData",
    ),
)
_RESULT = {DICOM_JSON: {"schema": schema("DataSet")}}
_PROBLEM = {problems.PROBLEM: {"schema": schema("Problem")}}
_RESPONSES = {
    200: answer("All were stored.", DICOM_XML, content=_RESULT),
    202: answer(
        "Some failed, and are listed with reasons; or their study has been corrected (B000).",
        DICOM_XML,
        content={DICOM_JSON: {"schema": schema("DataSet"), "example": _EXAMPLE}},
    ),
    400: answer("The body is malformed, or holds no DICOM.", content=_RESULT | _PROBLEM),
    409: answer("None was stored; each is listed with its reason.", DICOM_XML, content=_RESULT),
    413: answer("A limit was passed, which the reason names.", content=_RESULT | _PROBLEM),
    503: answer("The catalog or the disk cannot serve just now.", content=_RESULT | _PROBLEM),
    507: answer("The disk is full, or down to `limits.free_disk`.", content=_RESULT),
}
_BODY = {
    DICOM: BINARY,
    "multipart/form-data": {"schema": schema("DicomFiles")},
    negotiation.ZIP: BINARY,
    **{str(Offer(name, multipart=True)): BINARY for name in (DICOM, *_METADATA_TYPES)},
}

ROUTES = tuple(
    Route(
        "POST",
        path,
        store,
        summary,
        "Store",
        _RESPONSES,
        [403, 415],
        body=_BODY,
        role="writer",
        is_by_study=True,
    )
    for path, summary in {
        paths.STUDIES: "Store instances",
        paths.STUDY: "Store instances of one study",
        paths.CATEGORY: "Store non-patient instances",
        paths.NON_PATIENT: "Store one non-patient instance",
    }.items()
)
