"""Basic Grayscale Print Management, as its user (PS3.4 H)."""

import time
from collections.abc import Iterator, Sequence
from typing import Any

from app.config import Film
from app.dicom import json_model, statuses, tags, writer
from app.dicom.dataset import DataSet, Element
from app.dicom.header import Header
from app.dicom.json_model import by_keyword
from app.errors import PeerFailed, PeerRefused
from app.imaging.film import Hardcopy
from app.services.archive import Archive
from app.services.exchange.network import Destination
from bridge import data_sets
from bridge.scu import requestor
from bridge.upper_layer.association import Link
from bridge.upper_layer.messages import Command, Context, Fields, Message

_SESSION, _FILM, _IMAGE, _GRAYSCALE, _JOB, _PRINTER, _THE_PRINTER = (
    f"1.2.840.10008.5.1.1.{number}" for number in (1, 2, 4, 9, 14, 16, 17)
)
_PRINT = 1
_LONGEST_WATCH = 120
# A full queue, or no room just now.
_PASSING = (0x0213, 0xC601, 0xC602, 0xC605)
_MEANINGS = {
    0x0106: "a value is not one that it supports",
    0x0107: "it ignored an attribute",
    0x0116: "it replaced a value with its own",
    0xB604: "it shrank an image",
    0xB605: "it limited a density to its range",
    0xB609: "it cropped an image",
    0xB60A: "it decimated an image",
    0xC603: "an image is larger than its box",
    **dict.fromkeys(_PASSING, "it has no room just now"),
}


def print_films(
    archive: Archive, to: Destination, film: Film, pages: Sequence[Iterator[Hardcopy]]
) -> Iterator[list[str]]:
    proposals = [(_GRAYSCALE, requestor.PLAIN[:2]), (_JOB, requestor.PLAIN[:2])]
    with requestor.associated(archive, to, proposals) as link:
        if 1 not in link.contexts:
            raise PeerRefused(f"{to.title} associates, but does not accept grayscale printing")
        printer = _Printer(archive, link, film)
        printer.check()
        film_session = printer.create_session()
        for images in pages:
            box, jobs = printer.print_film(film_session, images)
            try:
                printer.watch(jobs)
            except PeerFailed as error:
                if isinstance(error, PeerRefused):
                    raise
                printer.warnings.append(f"The film's fate is not known: {error}")
            yield printer.warnings
            printer.delete(_FILM, box)
        printer.delete(_SESSION, film_session)


class _Printer:
    def __init__(self, archive: Archive, link: Link, film: Film) -> None:
        self.warnings: list[str] = []
        self._archive, self._link, self._film = archive, link, film
        self._ended: dict[str, Header] = {}
        link.interject = self._on_event

    def check(self) -> None:
        """A printer that does not tell its status may still print."""
        response = self._request(Command.N_GET, _PRINTER, _THE_PRINTER)
        state = self._answer(response)
        status, cause = state.text("PrinterStatus"), state.text("PrinterStatusInfo")[:16]
        if status == "FAILURE":
            raise PeerFailed(f"The printer reports a failure: {cause}")
        if status == "WARNING":
            self.warnings.append(f"The printer reports: {cause}")

    def create_session(self) -> str:
        film = self._film
        values = _given(
            NumberOfCopies=film.copies,
            PrintPriority=film.priority,
            MediumType=film.medium,
            FilmDestination=film.destination,
        )
        return self._demand(
            "the film session", Command.N_CREATE, _SESSION, None, values
        ).sop_instance

    def print_film(self, film_session: str, images: Iterator[Hardcopy]) -> tuple[str, list[Header]]:
        film = self._film
        values = _given(
            ImageDisplayFormat=film.layout,
            FilmOrientation=film.orientation,
            FilmSizeID=film.size,
            MagnificationType=film.magnification,
            SmoothingType=film.smoothing,
            BorderDensity=film.border_density,
            EmptyImageDensity=film.empty_density,
            MinDensity=film.min_density,
            MaxDensity=film.max_density,
            Trim={True: "YES", False: "NO", None: None}[film.trim],
            ReferencedFilmSessionSequence=by_keyword(
                ReferencedSOPClassUID=_SESSION, ReferencedSOPInstanceUID=film_session
            ),
        )
        made = self._demand("the film box", Command.N_CREATE, _FILM, None, values)
        boxes = self._answer(made).items("ReferencedImageBoxSequence")
        for position, image in enumerate(images, 1):
            if position > len(boxes):
                raise PeerRefused(f"The printer made {len(boxes)} image boxes for {film.layout}")
            values = _given(ImageBoxPosition=position, Polarity=film.polarity)
            values[tags.tag("BasicGrayscaleImageSequence")] = Element(
                "SQ", [_item(image, film.bits)]
            )
            uid = boxes[position - 1].text("ReferencedSOPInstanceUID")
            self._demand(f"an image of {film.bits} bits", Command.N_SET, _IMAGE, uid, values)
        box = made.sop_instance
        done = self._answer(
            self._demand("to print", Command.N_ACTION, _FILM, box, ActionTypeID=_PRINT)
        )
        return box, done.items(0x21000500)  # Referenced Print Job Sequence

    def watch(self, jobs: list[Header]) -> None:
        deadline = time.monotonic() + _LONGEST_WATCH
        for job in jobs if 3 in self._link.contexts else ():
            uid = job.text("ReferencedSOPInstanceUID")
            while True:
                response = self._request(Command.N_GET, _JOB, uid)
                state = self._ended.get(uid) or self._answer(response)
                if state.text("ExecutionStatus") == "FAILURE":
                    cause = state.text("ExecutionStatusInfo")[:16]
                    raise PeerRefused(f"The printer's job has failed: {cause}")
                if state.text("ExecutionStatus") not in ("PENDING", "PRINTING"):
                    break  # a job that is done may be gone
                if time.monotonic() > deadline:
                    raise PeerFailed("it is still in the printer's queue")
                time.sleep(0.5)

    def delete(self, sop_class: str, uid: str) -> None:
        """Its status is no matter, as the film is out."""
        self._request(Command.N_DELETE, sop_class, uid)

    def _on_event(self, report: Message) -> None:
        if report.sop_class == _JOB and report.number("EventTypeID") == 4:
            failed = self._answer(report).attributes | by_keyword(ExecutionStatus="FAILURE")
            self._ended[report.sop_instance] = Header(failed)
        self._link.respond(report, statuses.SUCCESS)

    def _demand(self, what: str, *arguments: Any, **more: Any) -> Message:
        response = self._request(*arguments, **more)
        status = response.status
        told = ", ".join(filter(None, (f"status {status:04X}", _MEANINGS.get(status))))
        if statuses.is_warning(status):
            self.warnings.append(f"The printer warns: {told}")
        elif status != statuses.SUCCESS:
            kind = PeerFailed if status in _PASSING else PeerRefused
            raise kind(f"The printer refused {what}: {told}")
        return response

    def _request(
        self,
        command: Command,
        sop_class: str,
        uid: str | None,
        values: DataSet | None = None,
        **more: int,
    ) -> Message:
        context: Context = self._link.contexts[3 if sop_class == _JOB else 1]
        fields: Fields = {"AffectedSOPClassUID": None if uid else sop_class, **more}
        if uid:
            fields |= {"RequestedSOPClassUID": sop_class, "RequestedSOPInstanceUID": uid}
        data = None if values is None else writer.encode(values, context.syntax)
        return self._link.request(context, command, data, **fields)

    def _answer(self, message: Message) -> Header:
        return data_sets.answer_in(message, self._archive, self._archive.charset)


def _given(**values: object) -> DataSet:
    return json_model.elements(**{name: each for name, each in values.items() if each is not None})


def _item(image: Hardcopy, bits: int) -> DataSet:
    described = json_model.elements(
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
    return described | {tags.PIXEL_DATA: Element("OW", image.words.tobytes())}
