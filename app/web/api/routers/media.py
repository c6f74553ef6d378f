"""/api/v1/media: a study as a file-set, for a disc or a stick."""

import os
from collections.abc import Iterator
from typing import Annotated, Literal

from fastapi import Query, Response
from pydantic import WithJsonSchema

from app.dicom import part10
from app.dicom.dataset import Bulk
from app.services.exchange import media
from app.web import responses
from app.web.api.dependencies import Context, CurrentArchive, Reader
from app.web.api.parameters import StudyUid
from app.web.api.route import management_router, problem_responses
from app.web.dicomweb.retrieve import ANONYMIZE
from app.web.negotiation import ZIP
from app.web.routes import WARNING_HEADER, describe_response

router = management_router("/media", "Media")

MediaFormat = Literal["zip", "iso"]

_MEDIA_TYPES: dict[MediaFormat, str] = {"zip": ZIP, "iso": "application/x-iso9660-image"}

_Anonymize = Annotated[
    bool | None, Query(description=ANONYMIZE["description"]), WithJsonSchema(ANONYMIZE["schema"])
]


@router.get(
    "/{study}",
    operation_id="exportStudyAsMedia",
    summary="Export a study as media",
    response_class=Response,
    responses={
        200: describe_response("The file-set.", *_MEDIA_TYPES.values(), headers=WARNING_HEADER),
        206: describe_response(
            "Those instances that could be read.", *_MEDIA_TYPES.values(), headers=WARNING_HEADER
        ),
        **problem_responses(406),
    },
)
def export_study_as_media(
    context: Context,
    archive: CurrentArchive,
    caller: Reader,
    study: StudyUid,
    format: Annotated[MediaFormat, Query(description="A ZIP or a disc image.")] = "zip",
    anonymize: _Anonymize = None,
) -> Response:
    """A General Purpose file-set with a DICOMDIR. It is built before the answer starts. A Warning
    names each instance that is left out, or could not be converted as the profile demands.
    """
    with media.build_file_set(archive, caller, [study], bool(anonymize)) as file_set:
        file = archive.incoming.scratch()
        if format == "iso":
            file_set.to_iso(file)
        else:
            file_set.to_zip(file)
    for warning in file_set.warnings:
        context.warn(warning)
    size = file.seek(0, os.SEEK_END)

    def read_and_close() -> Iterator[bytes]:
        with file:
            yield from part10.read_bulk(file, Bulk(0, size))

    name = "study" if anonymize else study
    headers = {"Content-Disposition": f'attachment; filename="{name}.{format}"'}
    status = 206 if file_set.unavailable else 200
    return responses.StreamedResponse(read_and_close(), _MEDIA_TYPES[format], status, headers, size)
