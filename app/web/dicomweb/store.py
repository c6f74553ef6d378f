"""Store instances by STOW-RS (PS3.18 10.5)."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import chain

import orjson
from starlette.responses import Response

from app.catalog.records import Target
from app.dicom import statuses, xml_model
from app.dicom.json_model import Attributes, by_keyword
from app.dicom.transfer_syntaxes import OCTET_STREAM
from app.errors import BadRequest, LimitExceeded, NotAcceptable, NotDicom, Skipped, UnsupportedMedia
from app.services.ingestion import decompression, media_files, unpack
from app.services.ingestion.assemble import Assembler, RequestPart
from app.services.ingestion.ingest import REFUSALS, Ingest
from app.services.ingestion.media_form import MediaForm
from app.services.ingestion.media_instances import MediaWrapper
from app.services.ingestion.outcomes import Outcome, Result
from app.web import multipart, negotiation, problems, responses
from app.web.context import RequestContext
from app.web.dicomweb import paths
from app.web.multipart import Part
from app.web.negotiation import DICOM, DICOM_JSON, DICOM_XML, Offer
from app.web.routes import BINARY, WARNING_HEADER, Route, describe_response, schema_ref
from app.wording import counted

_METADATA_TYPES = (DICOM_JSON, DICOM_XML)
_OBJECT_TYPES = (
    DICOM,
    negotiation.ZIP,
    "application/gzip",
    OCTET_STREAM,
    "application/x-zip-compressed",
    "application/x-gzip",
    "application/x-tar",
    "application/x-gtar",
    "application/x-compressed-tar",
    "application/x-bzip2",
    "application/x-xz",
    "application/x-iso9660-image",
    "application/x-cd-image",
    "application/vnd.efi.iso",
    # What curl sends when it is given no Content-Type.
    "application/x-www-form-urlencoded",
    "",
)
# A part of such a type may be metadata, or a bulk value that happens to be JSON or XML.
_AMBIGUOUS_TYPES = ("", negotiation.JSON, "application/xml", "text/xml")
_RESULT_FORMS = (Offer(DICOM_JSON), Offer(DICOM_XML), Offer(DICOM_XML, multipart=True))


def store_instances(context: RequestContext) -> Response:
    """Takes Part 10 files as `multipart/related`, as a form (`curl -F`), or bare; ZIPs, tar files
    and ISO images of them; and DICOM JSON or XML metadata with bulk parts. `Content-Encoding: gzip`
    works with any of these. A disc's DICOMDIR and viewer are skipped, and counted in a Warning.

    A JPEG, PNG, PDF or MP4 file in a form becomes an instance of the study in the URL, or of a new
    one for the fields `PatientID` and `PatientName`. Other fields set other attributes, by keyword.

    An instance is listed as stored only once it is on disk and in the catalog. Sending it again
    is harmless. Each failure has its reason in Text Value (0040,A160).
    """
    outcomes: list[Outcome] = []
    with Ingest(context.archive, context.caller, outcomes.append, context.target) as ingest:
        root_type, parts = _split_request(context)
        wrapper = MediaWrapper(ingest, context.caller, context.target.study)
        assembler = Assembler(ingest, wrapper)
        form = MediaForm(ingest, wrapper)
        try:
            _add_parts(ingest, assembler, form, parts, root_type)
            assembler.finish()
            form.finish()
        finally:
            assembler.discard()
            form.discard()
    outcomes = _without_skipped(context, outcomes)
    if not outcomes:
        raise BadRequest("The request holds no instances")
    return _respond(context, outcomes)


def _split_request(context: RequestContext) -> tuple[str, Iterable[Part]]:
    """Return the media type of a request's main parts, and its parts. A bare body is one part."""
    content_type = context.headers.get("content-type", "")
    media_type, parameters = negotiation.parse_media_type(content_type)
    is_multipart = media_type.startswith("multipart/")
    root_type = media_type
    if is_multipart:
        root_type, _ = negotiation.parse_media_type(parameters.get("type", ""))
    if root_type not in (*_OBJECT_TYPES, *_METADATA_TYPES):
        raise UnsupportedMedia(
            f"Cannot store {root_type}; send {DICOM}, {DICOM_JSON} or {DICOM_XML}, "
            f"bare or as {negotiation.MULTIPART}, or {negotiation.ZIP}. "
            "Send a JPEG, PNG, PDF or MP4 file in a form, as `curl -F file=@wound.jpg` does"
        )
    body = _decoded_body(context, media_type)
    if is_multipart:
        return root_type, multipart.split(body, parameters.get("boundary"), context.archive.limits)
    return root_type, [Part({"content-type": content_type}, body)]


def _decoded_body(context: RequestContext, media_type: str) -> Iterable[bytes]:
    """Return the body without its Content-Encoding. A bare file that is too long is refused."""
    limits = context.archive.limits
    encoding = context.headers.get("content-encoding", "").strip().lower()
    if encoding in ("gzip", "x-gzip"):
        return decompression.inflate(context.stream_body(), limits.inflated_size)
    if encoding not in ("", "identity"):
        raise UnsupportedMedia(f"Cannot read the Content-Encoding {encoding}; use gzip or none")
    if media_type == DICOM and int(context.headers.get("content-length", 0)) > limits.instance_size:
        raise LimitExceeded("The instance", "instance_size", limits.instance_size)
    return context.stream_body()


def _add_parts(
    ingest: Ingest, assembler: Assembler, form: MediaForm, parts: Iterable[Part], root_type: str
) -> None:
    """Add each part in turn. A refused part is reported, and does not stop the parts after it."""
    max_parts = ingest.archive.limits.parts
    try:
        for number, part in enumerate(parts, 1):
            if number > max_parts:
                raise LimitExceeded("The part count", "parts", max_parts)
            _, disposition = _disposition_of(part)
            source = disposition.get("filename") or f"part {number}"
            try:
                _add_part(ingest, assembler, form, part, source, root_type)
            except REFUSALS as error:
                ingest.refuse(source, error)
                form.note_lost_part()
    except REFUSALS as error:
        ingest.refuse("the rest of the request", error)
        form.note_lost_part()


def _disposition_of(part: Part) -> tuple[str, dict[str, str]]:
    return negotiation.parse_media_type(part.headers.get("content-disposition", ""))


def _add_part(
    ingest: Ingest, assembler: Assembler, form: MediaForm, part: Part, source: str, root_type: str
) -> None:
    """Ingest a part that holds whole objects, or keep a part that an object is to be made of."""
    location = part.headers.get("content-location")
    media_type, parameters = negotiation.parse_media_type(part.headers.get("content-type", ""))
    request_has_metadata = root_type in _METADATA_TYPES or assembler.has_metadata
    if request_has_metadata and media_type in _AMBIGUOUS_TYPES:
        is_metadata = not location  # only bulk data has a location
        if not media_type:
            media_type = root_type if is_metadata else OCTET_STREAM
    else:
        is_metadata = media_type in _METADATA_TYPES
    is_bulk_data = request_has_metadata and bool(location) and media_type != DICOM
    if not is_metadata and not is_bulk_data:
        _add_file_or_field(ingest, form, part, source)
        return
    spooled_part = RequestPart(
        ingest.spool(part.body), source, media_type, parameters.get("transfer-syntax")
    )
    if is_metadata:
        assembler.add_metadata(spooled_part)
    else:
        assembler.add_bulk(location or "", spooled_part)


def _add_file_or_field(ingest: Ingest, form: MediaForm, part: Part, source: str) -> None:
    """Ingest a part, unless it is a field or a media file of a form. Its first bytes tell."""
    kind, disposition = _disposition_of(part)
    if kind != "form-data":
        unpack.ingest_stream(ingest, part.body, source)
        return
    rest = iter(part.body)
    head = unpack.read_head(rest)
    body = chain([head], rest)
    # A file may lack a name too, as from `curl -F 'file=<image.dcm'`.
    is_field = "filename" not in disposition and b"\0" not in head
    if unpack.may_hold_objects(head):
        unpack.ingest_stream(ingest, body, source)
    elif media_type := media_files.media_type_of(head):
        form.add_file(body, source, media_type)
    elif media_files.needs_converting(head):
        ingest.refuse(source, NotDicom("Convert HEIC and AVIF to JPEG, and QuickTime to MP4"))
    elif is_field:
        form.add_field(disposition.get("name", ""), body)
    elif head or disposition.get("filename") != "":  # a browser sends an unused input so
        unpack.ingest_stream(ingest, body, source)


def _without_skipped(context: RequestContext, outcomes: list[Outcome]) -> list[Outcome]:
    """Leave out a disc's files that are not objects, and count them in a Warning."""
    kept = [outcome for outcome in outcomes if not isinstance(outcome.error, Skipped)]
    if skipped_count := len(outcomes) - len(kept):
        context.warn(f"Skipped {counted(skipped_count, 'file')} with no DICOM object to store")
    return kept


def _respond(context: RequestContext, outcomes: Sequence[Outcome]) -> Response:
    form = _RESULT_FORMS[0]
    with suppress(NotAcceptable):  # the sender has to learn what was stored, whatever it accepts
        form = negotiation.choose_offer(context.accepted_types, _RESULT_FORMS)
    result = _store_response(context, outcomes)
    status = _http_status(outcomes)
    if form.media_type == DICOM_XML:
        response = responses.stream_document(context, [xml_model.encode(result)], DICOM_XML, status)
    else:
        response = responses.stream_document(context, [orjson.dumps(result)], DICOM_JSON, status)
    if status == 503:
        response.headers["Retry-After"] = problems.RETRY_AFTER_SECONDS
    return response


def _http_status(outcomes: Sequence[Outcome]) -> int:
    """Return 200 or 202 if anything was stored, and otherwise the status of the failures."""
    failures = [problems.status_of(outcome.error) for outcome in outcomes if outcome.error]
    if len(failures) < len(outcomes):
        has_warnings = any(outcome.warning_status for outcome in outcomes)
        return 202 if failures or has_warnings else 200
    worst = max(failures)
    # A fault of the archive's comes first, as it tells the sender to try again.
    if worst >= 500 or len(set(failures)) == 1:
        return worst
    return 409


def _store_response(context: RequestContext, outcomes: Sequence[Outcome]) -> Attributes:
    """Build the Store Instances Response Module, which lists what was stored and what failed."""
    stored = [outcome for outcome in outcomes if not outcome.error]
    failed = [outcome for outcome in outcomes if outcome.error]
    studies = {outcome.target.study for outcome in stored} - {None}
    study_url = context.retrieve_url(Target(studies.pop())) if len(studies) == 1 else None
    outcomes_by_sequence = {
        "ReferencedSOPSequence": stored,
        "FailedSOPSequence": [outcome for outcome in failed if outcome.target.instance],
        "OtherFailuresSequence": [outcome for outcome in failed if not outcome.target.instance],
    }
    sequences = {}
    for keyword, members in outcomes_by_sequence.items():
        if members:
            sequences[keyword] = [_response_item(context, outcome) for outcome in members]
    return by_keyword(RetrieveURL=study_url, **sequences)


def _response_item(context: RequestContext, outcome: Outcome) -> Attributes:
    values: dict[str, object] = {}
    if outcome.target.instance:
        values["ReferencedSOPClassUID"] = outcome.sop_class
        values["ReferencedSOPInstanceUID"] = outcome.target.instance
    if outcome.error:
        values["FailureReason"] = statuses.status_of(outcome.error)
        values["TextValue"] = f"{outcome.source}: {outcome.error}"
    else:
        values["RetrieveURL"] = context.retrieve_url(outcome.target)
    if outcome.warning_status:
        values["WarningReason"] = outcome.warning_status
    if outcome.result in (Result.REPLACED, Result.MENDED, Result.IGNORED):
        values["TextValue"] = f"{outcome.source}: {outcome.result.value}"
    if outcome.is_hidden:
        values["TextValue"] = f"{outcome.source}: it is kept, and is hidden; see /api/v1/rejections"
    if outcome.pixel_fault:
        values["TextValue"] = f"{outcome.source}: {outcome.result.value}. {outcome.pixel_fault}"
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
_RESULT = {DICOM_JSON: {"schema": schema_ref("DataSet")}}
_PROBLEM = {problems.PROBLEM_JSON: {"schema": schema_ref("Problem")}}
_RESPONSES = {
    200: describe_response("All were stored.", DICOM_XML, content=_RESULT, headers=WARNING_HEADER),
    202: describe_response(
        "Some failed, and are listed with reasons; or their study has been corrected (B000); "
        "or they lack pixels (B007).",
        DICOM_XML,
        content={DICOM_JSON: {"schema": schema_ref("DataSet"), "example": _EXAMPLE}},
    ),
    400: describe_response("The body is malformed, or holds no DICOM.", content=_RESULT | _PROBLEM),
    409: describe_response(
        "None was stored; each is listed with its reason.", DICOM_XML, content=_RESULT
    ),
    413: describe_response(
        "A limit was passed, which the reason names.", content=_RESULT | _PROBLEM
    ),
    503: describe_response(
        "The catalog or the disk cannot serve just now.", content=_RESULT | _PROBLEM
    ),
    507: describe_response("The disk is full, or down to `limits.free_disk`.", content=_RESULT),
}
_BODY = {
    DICOM: BINARY,
    "multipart/form-data": {"schema": schema_ref("DicomFiles")},
    negotiation.ZIP: BINARY,
    **{str(Offer(name, multipart=True)): BINARY for name in (DICOM, *_METADATA_TYPES)},
}

ROUTES = tuple(
    Route(
        "POST",
        path,
        store_instances,
        summary=summary,
        tag="Store",
        responses=_RESPONSES,
        errors=[403, 415],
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
