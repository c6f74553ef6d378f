"""Print films on a DICOM printer, by Basic Grayscale Print Management (PS3.4 H)."""

import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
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
from app.services.exchange.printing import PrinterNotReady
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
# What each Event Type ID says of the printer's status, and of a job's (PS3.4 H.4.6 and H.4.5).
_PRINTER_STATUS_BY_EVENT = {1: "NORMAL", 2: "WARNING", 3: "FAILURE"}
_JOB_END_BY_EVENT = {3: "DONE", 4: "FAILURE"}
_REFERENCED_PRINT_JOB_SEQUENCE = 0x21000500  # the dictionary gives this keyword to another tag
_MAX_CODE_STRING_LENGTH = 16
_JOB_TIMEOUT_SECONDS = 120
_JOB_POLL_SECONDS = 0.5

# A full queue, or no room just now.
_TRANSIENT_STATUSES = (0x0213, 0xC601, 0xC602, 0xC605)
# Warnings by their class, but they say that the images have not been printed.
_EMPTY_PAGE_STATUSES = (0xB602, 0xB603)
_STATUS_MEANINGS = {
    0x0106: "a value is not one that it supports",
    0x0107: "it ignored an attribute",
    0x0110: "it failed to process the request",
    0x0116: "it replaced a value with its own",
    0x0120: "it needs an attribute that was not given",
    0xB600: "it does not allocate memory",
    0xB601: "it does not collate films",
    0xB604: "it shrank an image",
    0xB605: "it limited a density to its range",
    0xB609: "it cropped an image",
    0xB60A: "it decimated an image",
    0xC600: "the film session has no film",
    0xC603: "an image is larger than its box",
    0xC613: "the combined image is larger than its box",
    0xC616: "an earlier film has not been printed",
    **dict.fromkeys(_EMPTY_PAGE_STATUSES, "it finds the page empty"),
    **dict.fromkeys(_TRANSIENT_STATUSES, "it has no room just now"),
}


def print_films(
    archive: Archive, to: Destination, film: Film, pages: Sequence[Iterator[Hardcopy]]
) -> Iterator[list[str]]:
    """Print a film for each page of images, and after each yield the printer's warnings so far.

    The printer is told to print a film only once its images have run out. After that,
    `PeerRefused` and `PrinterNotReady` say that the film was not printed, and any other error
    leaves that open.
    """
    with requestor.open_association(archive, to, _PROPOSALS) as association:
        if _PRINT_CONTEXT_ID not in association.contexts:
            raise PeerRefused(f"{to.title} associates, but does not accept grayscale printing")
        printer = _Printer(archive, association, film)
        printer.check_status()
        film_session_uid = printer.create_film_session()
        for number, images in enumerate(pages, start=1):
            film_box_uid, jobs = printer.print_film(film_session_uid, images)
            printer.wait_for_jobs(jobs)
            yield printer.warnings
            if number < len(pages):
                printer.delete(_FILM_BOX, film_box_uid)
                printer.check_status()
            else:
                with suppress(PeerFailed):  # every film is printed, so the printer may hang up
                    printer.delete(_FILM_BOX, film_box_uid)
                    printer.delete(_FILM_SESSION, film_session_uid)


class _PrintedFilm(NamedTuple):
    film_box_uid: str
    jobs: list[Header]
    """The items of Referenced Print Job Sequence."""


class _Status(NamedTuple):
    """The status of the printer or of a print job, and its Status Info."""

    value: str
    cause: str


class _Printer:
    """The print management requests of one association."""

    def __init__(self, archive: Archive, association: Association, film: Film) -> None:
        self.warnings: list[str] = []
        self._archive = archive
        self._association = association
        self._film = film
        self._ended_jobs: dict[str, _Status] = {}
        """How each print job has ended, by its UID, as far as events have told."""
        self._unconfirmed_jobs: set[str] = set()
        self._status = _Status("", "")
        association.on_peer_request = self._on_event_report

    def check_status(self) -> None:
        """Raise if the printer reports a failure. One that tells no status may still print."""
        response = self._request(Command.N_GET, _PRINTER, _PRINTER_INSTANCE)
        printer = self._read_data_set(response)
        if status := printer.text("PrinterStatus"):
            self._note_status(_Status(status, _code(printer, "PrinterStatusInfo")))
        self._raise_if_failed()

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
        film_box_uid = film_box.sop_instance
        if not film_box_uid:
            raise PeerRefused("The printer made a film box, but did not give its UID")
        image_boxes = self._read_data_set(film_box).items("ReferencedImageBoxSequence")
        for position, image in enumerate(images, start=1):
            if position > len(image_boxes):
                raise PeerRefused(
                    f"The printer made {len(image_boxes)} image boxes for {self._film.layout}"
                )
            self._set_image_box(image_boxes[position - 1], position, image)
            self._raise_if_failed()
        response = self._request(
            Command.N_ACTION, _FILM_BOX, film_box_uid, ActionTypeID=_PRINT_ACTION
        )
        self._check_response(response, "to print")
        jobs = self._read_data_set(response).items(_REFERENCED_PRINT_JOB_SEQUENCE)
        return _PrintedFilm(film_box_uid, jobs)

    def wait_for_jobs(self, jobs: list[Header]) -> None:
        """Wait until print jobs are done, if the printer can tell. Raise if a job has failed.

        A job that stays in the printer's queue is left there, with a warning.
        """
        if _JOB_CONTEXT_ID not in self._association.contexts:
            return
        deadline = time.monotonic() + _JOB_TIMEOUT_SECONDS
        for job in jobs:
            job_uid = job.text("ReferencedSOPInstanceUID")
            status = self._job_status(job_uid)
            while status.value in ("PENDING", "PRINTING") and time.monotonic() < deadline:
                time.sleep(_JOB_POLL_SECONDS)
                status = self._job_status(job_uid)
            if status.value == "FAILURE":
                raise PeerRefused(f"The printer's job has failed: {status.cause}")
            if status.value != "DONE":
                self._unconfirmed_jobs.add(job_uid)
                said = " ".join(status).strip() or "nothing"
                self.warnings.append(
                    f"The printer took a film, but has not confirmed it. It says: {said}"
                )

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

    def _job_status(self, job_uid: str) -> _Status:
        """Ask for a job's status. An event outranks the answer, as an ended job is deleted."""
        if not job_uid:
            return _Status("", "")
        if job_uid in self._ended_jobs:
            return self._ended_jobs[job_uid]
        try:
            response = self._request(Command.N_GET, _PRINT_JOB, job_uid)
        except PeerFailed:
            if job_uid in self._ended_jobs:
                return self._ended_jobs[job_uid]
            raise
        job = self._read_data_set(response)
        answer = _Status(_code(job, "ExecutionStatus"), _code(job, "ExecutionStatusInfo"))
        return self._ended_jobs.get(job_uid, answer)

    def _on_event_report(self, report: Message) -> None:
        """Note what an N-EVENT-REPORT says of the printer or of a job, and acknowledge it."""
        event = report.number("EventTypeID")
        if report.sop_class == _PRINTER and event in _PRINTER_STATUS_BY_EVENT:
            cause = _code(self._read_data_set(report), "PrinterStatusInfo")
            self._note_status(_Status(_PRINTER_STATUS_BY_EVENT[event], cause))
        elif report.sop_class == _PRINT_JOB and event in _JOB_END_BY_EVENT:
            cause = _code(self._read_data_set(report), "ExecutionStatusInfo")
            end = self._ended_jobs[report.sop_instance] = _Status(_JOB_END_BY_EVENT[event], cause)
            if end.value == "FAILURE" and report.sop_instance in self._unconfirmed_jobs:
                self.warnings.append(f"A film that was left in the printer's queue failed: {cause}")
        self._association.respond(report, statuses.SUCCESS)

    def _note_status(self, status: _Status) -> None:
        self._status = status
        if status.value in ("WARNING", "FAILURE"):
            self.warnings.append(f"The printer reports: {status.cause}")

    def _raise_if_failed(self) -> None:
        if self._status.value == "FAILURE":
            raise PrinterNotReady(f"The printer reports a failure: {self._status.cause}")

    def _check_response(self, response: Message, what: str) -> None:
        """Note a warning status, and raise for a failure. `what` names the request in the error."""
        status = response.status
        description = f"status {status:04X}"
        if status in _STATUS_MEANINGS:
            description += f", {_STATUS_MEANINGS[status]}"
        if statuses.is_warning(status) and status not in _EMPTY_PAGE_STATUSES:
            self.warnings.append(f"The printer warns: {description}")
        elif status != statuses.SUCCESS:
            error_type = PrinterNotReady if status in _TRANSIENT_STATUSES else PeerRefused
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


def _code(data_set: Header, keyword: str) -> str:
    """Return a code string from the printer, cut to the length that one may have."""
    return data_set.text(keyword)[:_MAX_CODE_STRING_LENGTH]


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
