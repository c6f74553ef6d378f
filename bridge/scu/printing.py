"""Print films on a DICOM printer, by Basic Grayscale Print Management (PS3.4 H)."""

import time
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from app.config import Film
from app.dicom import json_model, statuses, tags, transfer_syntaxes, writer
from app.dicom.dataset import DataSet, Element
from app.dicom.header import Header
from app.dicom.json_model import by_keyword
from app.errors import PeerFailed, PeerRefused
from app.imaging.film import Hardcopy
from app.services.archive import Archive
from app.services.exchange.network import Destination
from bridge import data_sets
from bridge.scu import requestor
from bridge.scu.requestor import FIRST_CONTEXT_ID, Proposal
from bridge.upper_layer.association import Association
from bridge.upper_layer.messages import Command, CommandElements, Message

# The SOP classes, and the printer's well-known SOP instance.
_FILM_SESSION = "1.2.840.10008.5.1.1.1"
_FILM_BOX = "1.2.840.10008.5.1.1.2"
_IMAGE_BOX = "1.2.840.10008.5.1.1.4"
_GRAYSCALE_PRINT_MANAGEMENT = "1.2.840.10008.5.1.1.9"
_PRINT_JOB = "1.2.840.10008.5.1.1.14"
_PRINTER = "1.2.840.10008.5.1.1.16"
_PRINTER_INSTANCE = "1.2.840.10008.5.1.1.17"

_LITTLE_ENDIAN = (transfer_syntaxes.EXPLICIT, transfer_syntaxes.IMPLICIT)
_PROPOSALS = (
    Proposal(_GRAYSCALE_PRINT_MANAGEMENT, _LITTLE_ENDIAN),
    Proposal(_PRINT_JOB, _LITTLE_ENDIAN),
)
_PRINT_CONTEXT_ID = FIRST_CONTEXT_ID
_JOB_CONTEXT_ID = FIRST_CONTEXT_ID + 2

_PRINT_ACTION = 1
_JOB_FAILURE_EVENT = 4
_REFERENCED_PRINT_JOB_SEQUENCE = 0x21000500  # the dictionary gives this keyword to another tag
_MAX_CODE_STRING_LENGTH = 16
_JOB_TIMEOUT_SECONDS = 120
_JOB_POLL_SECONDS = 0.5

# A full queue, or no room just now.
_TRANSIENT_STATUSES = (0x0213, 0xC601, 0xC602, 0xC605)
_STATUS_MEANINGS = {
    0x0106: "a value is not one that it supports",
    0x0107: "it ignored an attribute",
    0x0116: "it replaced a value with its own",
    0xB604: "it shrank an image",
    0xB605: "it limited a density to its range",
    0xB609: "it cropped an image",
    0xB60A: "it decimated an image",
    0xC603: "an image is larger than its box",
    **dict.fromkeys(_TRANSIENT_STATUSES, "it has no room just now"),
}


def print_films(
    archive: Archive, to: Destination, film: Film, pages: Sequence[Iterator[Hardcopy]]
) -> Iterator[list[str]]:
    """Print a film for each page of images, and after each yield the printer's warnings so far."""
    with requestor.open_association(archive, to, _PROPOSALS) as association:
        if _PRINT_CONTEXT_ID not in association.contexts:
            raise PeerRefused(f"{to.title} associates, but does not accept grayscale printing")
        printer = _Printer(archive, association, film)
        printer.check_status()
        film_session_uid = printer.create_film_session()
        for images in pages:
            film_box_uid, jobs = printer.print_film(film_session_uid, images)
            try:
                printer.wait_for_jobs(jobs)
            except PeerRefused:
                raise
            except PeerFailed as error:
                printer.warnings.append(f"The film's fate is not known: {error}")
            yield printer.warnings
            printer.delete(_FILM_BOX, film_box_uid)
        printer.delete(_FILM_SESSION, film_session_uid)


class _PrintedFilm(NamedTuple):
    film_box_uid: str
    jobs: list[Header]
    """The items of Referenced Print Job Sequence."""


class _Printer:
    """The print management requests of one association."""

    def __init__(self, archive: Archive, association: Association, film: Film) -> None:
        self.warnings: list[str] = []
        self._archive = archive
        self._association = association
        self._film = film
        self._failed_jobs: dict[str, Header] = {}
        association.on_peer_request = self._on_event_report

    def check_status(self) -> None:
        """Raise if the printer reports a failure. One that tells no status may still print."""
        response = self._request(Command.N_GET, _PRINTER, _PRINTER_INSTANCE)
        printer = self._read_data_set(response)
        status = printer.text("PrinterStatus")
        cause = printer.text("PrinterStatusInfo")[:_MAX_CODE_STRING_LENGTH]
        if status == "FAILURE":
            raise PeerFailed(f"The printer reports a failure: {cause}")
        if status == "WARNING":
            self.warnings.append(f"The printer reports: {cause}")

    def create_film_session(self) -> str:
        """Create a film session, and return its SOP Instance UID."""
        film = self._film
        attributes = _elements_with_values(
            NumberOfCopies=film.copies,
            PrintPriority=film.priority,
            MediumType=film.medium,
            FilmDestination=film.destination,
        )
        response = self._request(Command.N_CREATE, _FILM_SESSION, data_set=attributes)
        self._check_response(response, "the film session")
        return response.sop_instance

    def print_film(self, film_session_uid: str, images: Iterator[Hardcopy]) -> _PrintedFilm:
        """Create a film box, fill its image boxes, and have it printed."""
        film_box = self._create_film_box(film_session_uid)
        image_boxes = self._read_data_set(film_box).items("ReferencedImageBoxSequence")
        for position, image in enumerate(images, start=1):
            if position > len(image_boxes):
                raise PeerRefused(
                    f"The printer made {len(image_boxes)} image boxes for {self._film.layout}"
                )
            self._set_image_box(image_boxes[position - 1], position, image)
        film_box_uid = film_box.sop_instance
        response = self._request(
            Command.N_ACTION, _FILM_BOX, film_box_uid, ActionTypeID=_PRINT_ACTION
        )
        self._check_response(response, "to print")
        jobs = self._read_data_set(response).items(_REFERENCED_PRINT_JOB_SEQUENCE)
        return _PrintedFilm(film_box_uid, jobs)

    def wait_for_jobs(self, jobs: list[Header]) -> None:
        """Wait until print jobs are done, if the printer can tell. Raise if a job has failed."""
        if _JOB_CONTEXT_ID not in self._association.contexts:
            return
        deadline = time.monotonic() + _JOB_TIMEOUT_SECONDS
        for job in jobs:
            job_uid = job.text("ReferencedSOPInstanceUID")
            while self._is_job_running(job_uid):
                if time.monotonic() > deadline:
                    raise PeerFailed("it is still in the printer's queue")
                time.sleep(_JOB_POLL_SECONDS)

    def delete(self, sop_class: str, uid: str) -> None:
        """Delete a film box or a film session. The status is ignored, as the film is printed."""
        self._request(Command.N_DELETE, sop_class, uid)

    def _create_film_box(self, film_session_uid: str) -> Message:
        film = self._film
        trim = None
        if film.trim is not None:
            trim = "YES" if film.trim else "NO"
        attributes = _elements_with_values(
            ImageDisplayFormat=film.layout,
            FilmOrientation=film.orientation,
            FilmSizeID=film.size,
            MagnificationType=film.magnification,
            SmoothingType=film.smoothing,
            BorderDensity=film.border_density,
            EmptyImageDensity=film.empty_density,
            MinDensity=film.min_density,
            MaxDensity=film.max_density,
            Trim=trim,
            ReferencedFilmSessionSequence=by_keyword(
                ReferencedSOPClassUID=_FILM_SESSION, ReferencedSOPInstanceUID=film_session_uid
            ),
        )
        response = self._request(Command.N_CREATE, _FILM_BOX, data_set=attributes)
        self._check_response(response, "the film box")
        return response

    def _set_image_box(self, image_box: Header, position: int, image: Hardcopy) -> None:
        film = self._film
        attributes = _elements_with_values(ImageBoxPosition=position, Polarity=film.polarity)
        item = _image_item(image, film.bits)
        attributes[tags.tag("BasicGrayscaleImageSequence")] = Element("SQ", [item])
        uid = image_box.text("ReferencedSOPInstanceUID")
        response = self._request(Command.N_SET, _IMAGE_BOX, uid, attributes)
        self._check_response(response, f"an image of {film.bits} bits")

    def _is_job_running(self, job_uid: str) -> bool:
        """Ask for a job's status, and raise if it has failed. A job that is gone counts as done."""
        response = self._request(Command.N_GET, _PRINT_JOB, job_uid)
        job = self._failed_jobs.get(job_uid) or self._read_data_set(response)
        status = job.text("ExecutionStatus")
        if status == "FAILURE":
            cause = job.text("ExecutionStatusInfo")[:_MAX_CODE_STRING_LENGTH]
            raise PeerRefused(f"The printer's job has failed: {cause}")
        return status in ("PENDING", "PRINTING")

    def _on_event_report(self, report: Message) -> None:
        """Acknowledge an N-EVENT-REPORT, and remember it if it says that a job has failed."""
        if report.sop_class == _PRINT_JOB and report.number("EventTypeID") == _JOB_FAILURE_EVENT:
            job = self._read_data_set(report).attributes | by_keyword(ExecutionStatus="FAILURE")
            self._failed_jobs[report.sop_instance] = Header(job)
        self._association.respond(report, statuses.SUCCESS)

    def _check_response(self, response: Message, what: str) -> None:
        """Note a warning status, and raise for a failure. `what` names the request in the error."""
        status = response.status
        description = f"status {status:04X}"
        if status in _STATUS_MEANINGS:
            description += f", {_STATUS_MEANINGS[status]}"
        if statuses.is_warning(status):
            self.warnings.append(f"The printer warns: {description}")
        elif status != statuses.SUCCESS:
            error_type = PeerFailed if status in _TRANSIENT_STATUSES else PeerRefused
            raise error_type(f"The printer refused {what}: {description}")

    def _request(
        self,
        command: Command,
        sop_class: str,
        uid: str | None = None,
        data_set: DataSet | None = None,
        **more: int,
    ) -> Message:
        """Send a request about the SOP instance `uid` or, with no UID, about a new instance."""
        context_id = _JOB_CONTEXT_ID if sop_class == _PRINT_JOB else _PRINT_CONTEXT_ID
        context = self._association.contexts[context_id]
        fields: CommandElements = {"AffectedSOPClassUID": None if uid else sop_class, **more}
        if uid:
            fields |= {"RequestedSOPClassUID": sop_class, "RequestedSOPInstanceUID": uid}
        data = None if data_set is None else writer.encode(data_set, context.syntax)
        return self._association.request(context, command, data, **fields)

    def _read_data_set(self, message: Message) -> Header:
        return data_sets.read_from_peer(message, self._archive, self._archive.charset)


def _elements_with_values(**values: object) -> DataSet:
    """Build a data set from keywords, leaving out those whose value is None."""
    return json_model.elements_by_keyword(
        **{keyword: value for keyword, value in values.items() if value is not None}
    )


def _image_item(image: Hardcopy, bits: int) -> DataSet:
    """Build the item of Basic Grayscale Image Sequence that holds an image."""
    image_pixel_module = json_model.elements_by_keyword(
        SamplesPerPixel=1,
        PhotometricInterpretation="MONOCHROME2",
        Rows=image.words.shape[0],
        Columns=image.words.shape[1],
        PixelAspectRatio=[1, 1] if image.aspect == 1 else [round(image.aspect * 1000), 1000],
        BitsAllocated=image.words.itemsize * 8,
        BitsStored=bits,
        HighBit=bits - 1,
        PixelRepresentation=0,
    )
    return image_pixel_module | {tags.PIXEL_DATA: Element("OW", image.words.tobytes())}
