"""Print films on a DICOM printer, by Basic Grayscale or Color Print Management (PS3.4 H)."""

import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from app.config import Film
from app.dicom import statuses, transfer_syntaxes, writer
from app.dicom.dataset import DataSet
from app.dicom.header import Header
from app.errors import PeerFailed, PeerRefused
from app.imaging.film import Hardcopy
from app.services.archive import Archive
from app.services.exchange.network import Destination
from app.services.exchange.printing import FilmSpoiled, PrinterNotReady
from bridge import data_sets
from bridge.scu import print_data_sets, print_statuses, print_true_size, requestor
from bridge.scu.print_data_sets import FILM_SESSION, PRESENTATION_LUT
from bridge.scu.requestor import Proposal
from bridge.upper_layer.association import Association
from bridge.upper_layer.messages import Command, CommandElements, Message

# The other SOP classes, and the printer's well-known SOP instance.
_FILM_BOX = "1.2.840.10008.5.1.1.2"
_GRAYSCALE_IMAGE_BOX = "1.2.840.10008.5.1.1.4"
_COLOR_IMAGE_BOX = "1.2.840.10008.5.1.1.4.1"
_GRAYSCALE_PRINT_MANAGEMENT = "1.2.840.10008.5.1.1.9"
_PRINT_JOB = "1.2.840.10008.5.1.1.14"
_PRINTER = "1.2.840.10008.5.1.1.16"
_PRINTER_INSTANCE = "1.2.840.10008.5.1.1.17"
_COLOR_PRINT_MANAGEMENT = "1.2.840.10008.5.1.1.18"

_LITTLE_ENDIAN = (transfer_syntaxes.EXPLICIT, transfer_syntaxes.IMPLICIT)

_PRINT_ACTION = 1
# What each Event Type ID says of the printer's status, and of a job's (PS3.4 H.4.6 and H.4.5).
_PRINTER_STATUS_BY_EVENT = {1: "NORMAL", 2: "WARNING", 3: "FAILURE"}
_JOB_END_BY_EVENT = {3: "DONE", 4: "FAILURE"}
_REFERENCED_PRINT_JOB_SEQUENCE = 0x21000500  # the dictionary gives this keyword to another tag
_MAX_CODE_STRING_LENGTH = 16
_JOB_TIMEOUT_SECONDS = 120
_JOB_POLL_SECONDS = 0.5


def print_films(
    archive: Archive, to: Destination, film: Film, pages: Sequence[Iterator[Hardcopy]]
) -> Iterator[list[str]]:
    """Print a film for each page of images, and after each yield the printer's warnings so far.

    The printer is told to print a film only once its images have run out. After that,
    `PeerRefused` and `PrinterNotReady` say that the film was not printed, and any other error
    leaves that open.
    """
    with requestor.open_association(archive, to, _proposals(film)) as association:
        accepted = {context.sop_class for context in association.contexts.values()}
        if not accepted & {_GRAYSCALE_PRINT_MANAGEMENT, _COLOR_PRINT_MANAGEMENT}:
            lacking = "printing" if film.colour else "grayscale printing; try colour=true"
            raise PeerRefused(f"{to.title} associates, but does not accept {lacking}")
        printer = _Printer(archive, association, film)
        printer.check_status()
        lut_uid = printer.create_presentation_lut()
        film_session_uid = printer.create_film_session()
        for number, images in enumerate(pages, start=1):
            film_box_uid, jobs = printer.print_film(film_session_uid, lut_uid, images)
            printer.wait_for_jobs(jobs)
            yield printer.warnings
            if number < len(pages):
                printer.delete(_FILM_BOX, film_box_uid)
                printer.check_status()
            else:
                with suppress(PeerFailed):  # every film is printed, so the printer may hang up
                    printer.delete(_FILM_BOX, film_box_uid)
                    printer.delete(FILM_SESSION, film_session_uid)
                    if lut_uid:
                        printer.delete(PRESENTATION_LUT, lut_uid)


def _proposals(film: Film) -> list[Proposal]:
    sop_classes = [_GRAYSCALE_PRINT_MANAGEMENT, _PRINT_JOB]
    if film.colour:
        sop_classes.append(_COLOR_PRINT_MANAGEMENT)
    if film.presentation_lut_shape:
        sop_classes.append(PRESENTATION_LUT)
    return [Proposal(sop_class, _LITTLE_ENDIAN) for sop_class in sop_classes]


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
        self._contexts = {context.sop_class: context for context in association.contexts.values()}
        self._is_colour = _COLOR_PRINT_MANAGEMENT in self._contexts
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

    def create_presentation_lut(self) -> str | None:
        """Create the Presentation LUT if one is wanted and can be had, and return its UID."""
        shape = self._film.presentation_lut_shape
        if shape is None:
            return None
        if self._is_colour or PRESENTATION_LUT not in self._contexts:
            cause = "Colour printing" if self._is_colour else "The printer"
            self.warnings.append(
                f"{cause} has no Presentation LUT, so its shape and the lights were not applied"
            )
            return None
        attributes = print_data_sets.presentation_lut(shape)
        response = self._request(Command.N_CREATE, PRESENTATION_LUT, data_set=attributes)
        self._check_response(response, "the Presentation LUT")
        if not response.sop_instance:
            raise PeerRefused("The printer made a Presentation LUT, but did not give its UID")
        return response.sop_instance

    def create_film_session(self) -> str:
        """Create a film session, and return its SOP Instance UID."""
        film = self._film
        create = partial(self._request, Command.N_CREATE, FILM_SESSION, None)
        response = create(print_data_sets.film_session(film))
        is_refused = response.status in print_statuses.ATTRIBUTE_REFUSED
        if is_refused and film.label and not film.label.isascii():
            self.warnings.append("The printer takes no character set, so the label is in ASCII")
            response = create(print_data_sets.film_session(film, ascii_only=True))
        self._check_response(response, "the film session")
        return response.sop_instance

    def print_film(
        self, film_session_uid: str, lut_uid: str | None, images: Iterator[Hardcopy]
    ) -> _PrintedFilm:
        """Create a film box, fill its image boxes, and have it printed."""
        attributes = print_data_sets.film_box(self._film, film_session_uid, lut_uid)
        film_box = self._request(Command.N_CREATE, _FILM_BOX, data_set=attributes)
        self._check_response(film_box, "the film box")
        film_box_uid = film_box.sop_instance
        if not film_box_uid:
            raise PeerRefused("The printer made a film box, but did not give its UID")
        as_made = self._read_data_set(film_box)
        image_boxes = as_made.items("ReferencedImageBoxSequence")
        for position, image in enumerate(images, start=1):
            if position > len(image_boxes):
                raise PeerRefused(
                    f"The printer made {len(image_boxes)} image boxes for {self._film.layout}"
                )
            if image.true_size:
                print_true_size.check_room(self._film, as_made, image.true_size)
            self._set_image_box(image_boxes[position - 1], position, image)
            self._raise_if_failed()
        response = self._request(
            Command.N_ACTION, _FILM_BOX, film_box_uid, ActionTypeID=_PRINT_ACTION
        )
        if self._film.true_size and response.status in print_statuses.IMAGE_ALTERED:
            raise FilmSpoiled(
                "The printer took a film, but not whole and at true size: "
                f"{print_statuses.describe(response.status)}. Discard that film"
            )
        self._check_response(response, "to print")
        jobs = self._read_data_set(response).items(_REFERENCED_PRINT_JOB_SEQUENCE)
        return _PrintedFilm(film_box_uid, jobs)

    def wait_for_jobs(self, jobs: list[Header]) -> None:
        """Wait until print jobs are done, if the printer can tell. Raise if a job has failed.

        A job that stays in the printer's queue is left there, with a warning.
        """
        if _PRINT_JOB not in self._contexts:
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
        """Delete what was created for a film. The status is ignored, as the film is printed."""
        self._request(Command.N_DELETE, sop_class, uid)

    def _set_image_box(self, image_box: Header, position: int, image: Hardcopy) -> None:
        film = self._film
        if self._is_colour:
            sop_class, what = _COLOR_IMAGE_BOX, "a colour image"
            image = image.in_colour(film.bits)
        else:
            sop_class, what = _GRAYSCALE_IMAGE_BOX, f"an image of {film.bits} bits"
            if image.is_colour:
                self.warnings.append("The printer has no colour, so it printed in grey")
            image = image.in_grey(film.bits)
        uid = image_box.text("ReferencedSOPInstanceUID")
        attributes = print_data_sets.image_box(film, position, image)
        send = partial(self._request, Command.N_SET, sop_class, uid)
        if image.true_size:
            response = print_true_size.set_image_box(
                send, self._read_data_set, attributes, image.true_size
            )
        else:
            response = send(attributes)
        self._check_response(response, what)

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
        description = print_statuses.describe(status)
        if statuses.is_warning(status) and status not in print_statuses.EMPTY_PAGE:
            self.warnings.append(f"The printer warns: {description}")
        elif status != statuses.SUCCESS:
            error_type = PrinterNotReady if status in print_statuses.TRANSIENT else PeerRefused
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
        meta_class = _COLOR_PRINT_MANAGEMENT if self._is_colour else _GRAYSCALE_PRINT_MANAGEMENT
        context = self._contexts.get(sop_class) or self._contexts[meta_class]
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
