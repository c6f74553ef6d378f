"""/api/v1/media: studies as a file-set, for a disc or a stick."""

import os
from collections.abc import Iterator
from typing import Annotated, Any, Literal

from fastapi import Query, Response
from pydantic import WithJsonSchema

from app.dicom import part10
from app.dicom.dataset import Bulk
from app.errors import BadRequest
from app.services.archive import Archive
from app.services.callers import Caller
from app.services.exchange import media
from app.web import responses
from app.web.api.dependencies import Context, CurrentArchive, Reader
from app.web.api.parameters import StudyUid
from app.web.api.route import check_unknown_parameters, management_router, problem_responses
from app.web.context import RequestContext
from app.web.dicomweb.retrieve import ANONYMIZE
from app.web.negotiation import ZIP
from app.web.routes import WARNING_HEADER, describe_response

router = management_router("/media", "Media")

MAX_STUDIES = 100
"""The most studies in one request. Their UIDs then fit the 8 KiB that proxies allow a URL."""

MediaFormat = Literal["zip", "iso"]

_MEDIA_TYPES: dict[MediaFormat, str] = {"zip": ZIP, "iso": "application/x-iso9660-image"}

_Anonymize = Annotated[
    bool | None, Query(description=ANONYMIZE["description"]), WithJsonSchema(ANONYMIZE["schema"])
]
_Format = Annotated[MediaFormat, Query(description="A ZIP or a disc image.")]

_STUDIES_PARAMETER = {
    "name": "study",
    "in": "query",
    "required": True,
    "description": "A Study Instance UID. Repeat it, or put commas between several.",
    "schema": {
        "type": "array",
        "items": {"type": "string"},
        "minItems": 1,
        "maxItems": MAX_STUDIES,
    },
}
_RESPONSES: dict[int | str, dict[str, Any]] = {
    200: describe_response("The file-set.", *_MEDIA_TYPES.values(), headers=WARNING_HEADER),
    206: describe_response(
        "Those instances that could be read.", *_MEDIA_TYPES.values(), headers=WARNING_HEADER
    ),
    **problem_responses(406),
}


@router.get(
    "",
    operation_id="exportStudiesAsMedia",
    summary="Export several studies as media",
    response_class=Response,
    responses=_RESPONSES | problem_responses(404),
    # Any other parameter has one value, so this one is read by hand.
    openapi_extra={"parameters": [_STUDIES_PARAMETER]},
)
def export_studies_as_media(
    context: Context,
    archive: CurrentArchive,
    caller: Reader,
    format: _Format = "zip",
    anonymize: _Anonymize = None,
) -> Response:
    """One file-set of up to 100 studies, made as that of one study is. If any of them is unknown,
    the request fails and names it. A Warning says so if the studies are of several patients.
    """
    check_unknown_parameters(context, "GET", ("study", "format", "anonymize"))
    studies = _read_studies(context)
    return _export(context, archive, caller, studies, format, bool(anonymize), "studies")


@router.get(
    "/{study}",
    operation_id="exportStudyAsMedia",
    summary="Export a study as media",
    response_class=Response,
    responses=_RESPONSES,
)
def export_study_as_media(
    context: Context,
    archive: CurrentArchive,
    caller: Reader,
    study: StudyUid,
    format: _Format = "zip",
    anonymize: _Anonymize = None,
) -> Response:
    """A General Purpose file-set with a DICOMDIR. It is built before the answer starts. A Warning
    names each instance that is left out, or could not be converted as the profile demands.
    """
    name = "study" if anonymize else study
    return _export(context, archive, caller, [study], format, bool(anonymize), name)


def _read_studies(context: RequestContext) -> list[str]:
    listed = ",".join(context.query.get("study", ())).split(",")
    studies = list(dict.fromkeys(uid.strip() for uid in listed))
    if "" in studies:  # such as a script's variable that was not set
        raise BadRequest("study is missing or empty; give study=UID for each study")
    if len(studies) > MAX_STUDIES:
        raise BadRequest(f"That is {len(studies)} studies; a request takes up to {MAX_STUDIES}")
    return studies


def _export(
    context: RequestContext,
    archive: Archive,
    caller: Caller,
    studies: list[str],
    format: MediaFormat,
    anonymize: bool,
    name: str,
) -> Response:
    """Answer with a file-set, as a download of this name."""
    with media.build_file_set(archive, caller, studies, anonymize) as file_set:
        file = archive.incoming.scratch()
        if format == "iso":
            file_set.to_iso(file)
        else:
            file_set.to_zip(file)
    if len(studies) > 1 and file_set.patient_count > 1:
        context.warn(f"The studies are of {file_set.patient_count} patients")
    for warning in file_set.warnings:
        context.warn(warning)
    size = file.seek(0, os.SEEK_END)

    def read_and_close() -> Iterator[bytes]:
        with file:
            yield from part10.read_bulk(file, Bulk(0, size))

    headers = {"Content-Disposition": f'attachment; filename="{name}.{format}"'}
    status = 206 if file_set.unavailable or file_set.studies_left_out else 200
    return responses.StreamedResponse(read_and_close(), _MEDIA_TYPES[format], status, headers, size)
