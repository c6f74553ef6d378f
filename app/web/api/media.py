"""/api/v1/media."""

from collections.abc import Iterator

from starlette.responses import Response

from app.dicom import part10
from app.dicom.dataset import Bulk
from app.services.exchange import media
from app.web import responses
from app.web.api import shapes
from app.web.api.shapes import API
from app.web.context import Call
from app.web.dicomweb.retrieve import ANONYMIZE
from app.web.negotiation import ZIP
from app.web.routes import WARNING, Route, answer, parameter

_FORMATS = {"zip": ZIP, "iso": "application/x-iso9660-image"}
_FORMAT = parameter("format", "A ZIP or a disc image.", enum=list(_FORMATS), default="zip")


def download(call: Call) -> Response:
    """A General Purpose file-set with a DICOMDIR. It is built before the answer starts. A Warning
    names each instance that is left out, or could not be converted as the profile demands.
    """
    form, study = shapes.filters(call, [_FORMAT]).get("format", "zip"), call.path["study"]
    with media.file_set(call.archive, call.caller, [study], call.flag("anonymize")) as made:
        file = call.archive.incoming.scratch()
        (made.to_iso if form == "iso" else made.to_zip)(file)
    for warning in made.warnings:
        call.warn(warning)
    size = file.seek(0, 2)

    def read() -> Iterator[bytes]:
        with file:
            yield from part10.read_bulk(file, Bulk(0, size))

    name = "study" if call.flag("anonymize") else study
    headers = {"Content-Disposition": f'attachment; filename="{name}.{form}"'}
    status = 206 if made.unavailable else 200
    return responses.Streamed(read(), _FORMATS[form], status, headers, size)


ROUTE = Route(
    "GET",
    API + "/media/{study}",
    download,
    "Export a study as media",
    "Media",
    {
        200: answer("The file-set.", *_FORMATS.values(), headers=WARNING),
        206: answer("Those instances that could be read.", *_FORMATS.values(), headers=WARNING),
    },
    [406],
    (_FORMAT, ANONYMIZE),
    role="reader",
)
