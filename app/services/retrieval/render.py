"""Instances in everyday media types: pictures, animations, video, reports and documents."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import partial

from PIL import Image

from app.catalog.records import StoredInstance
from app.dicom import dump, part10, structured_report, tags, transfer_syntaxes
from app.dicom.dataset import Bulk
from app.dicom.header import Header
from app.errors import Unconvertible
from app.imaging import formats, video
from app.imaging.grey import Window
from app.imaging.picture import Painter, View
from app.imaging.stack import Stack
from app.services.archive import Archive
from app.services.retrieval import instance_files
from app.services.retrieval.bulk_data import Values
from app.services.retrieval.instance_files import Content, Trial

HTML, TEXT, XML = "text/html", "text/plain", "text/xml"
APPLICATION_XML = "application/xml"

# By the SOP class, since the header's own word for the type is the sender's text.
DOCUMENT_TYPES = {
    f"1.2.840.10008.5.1.4.1.1.104.{number}": types
    for number, types in enumerate(
        [
            ("application/pdf",),
            (XML, APPLICATION_XML),
            ("model/stl",),
            ("model/obj",),
            ("model/mtl",),
        ],
        1,
    )
}
DOCUMENT = tags.key("EncapsulatedDocument")
MOVING = (formats.GIF, video.MP4, video.MPEG)

_DEFAULT_RATE = 10


class Kind(Enum):
    IMAGE = auto()
    VIDEO = auto()
    REPORT = auto()
    DOCUMENT = auto()
    OTHER = auto()


@dataclass(frozen=True)
class Options:
    view: View = field(default_factory=View)
    quality: int | None = None
    charset: str = "utf-8"


class Subject:
    """One instance, or some of its frames, which are counted from 1."""

    def __init__(
        self, archive: Archive, stored: StoredInstance, numbers: Sequence[int] | None = None
    ) -> None:
        self.stored = stored
        self._archive = archive
        self._is_whole = numbers is None
        stack = instance_files.stack(archive, stored)
        self.kind = self._classify(stack)
        self.numbers = numbers or range(1, stack.pixels.frames + 1 if stack else 1)
        if numbers:
            self.stack.require(number - 1 for number in numbers)

    @property
    def header(self) -> Header:
        return instance_files.header(self._archive, self.stored)

    @property
    def stack(self) -> Stack:
        """Looked up each time, so that a study's subjects do not hold all its layouts."""
        stack = instance_files.stack(self._archive, self.stored)
        if stack is None:
            raise Unconvertible(f"Instance {self.stored.uid} has no pixel data")
        return stack

    @property
    def media_types(self) -> list[str]:
        """What it can be rendered as, the default first. Anything has its header as plain text."""
        pictures = [*formats.STILLS, *([video.MP4, video.MPEG] if video.is_available() else [])]
        own = {
            Kind.IMAGE: pictures,
            Kind.VIDEO: [self.stored.file.syntax.media_type, *pictures],
            Kind.REPORT: [HTML, TEXT, XML, APPLICATION_XML],
            Kind.DOCUMENT: DOCUMENT_TYPES.get(self.stored.sop_class, ()),
        }
        return list(dict.fromkeys([*own.get(self.kind, ()), TEXT]))

    def is_painted_as(self, media_type: str) -> bool:
        is_own_stream = self.kind == Kind.VIDEO and media_type == self.stored.file.syntax.media_type
        return media_type in (*formats.STILLS, *MOVING) and not is_own_stream

    def check(self, trial: Trial, count: int | None = None) -> None:
        """Raise unless the first `count` frames, or all, look decodable."""
        numbers = self.numbers[:count]
        self.stack.require([numbers[-1] - 1])
        trial.run(self.stack, _indices(numbers))

    def images(self, view: View, count: int | None = None) -> Iterator[Image.Image]:
        stack, indices = self.stack, _indices(self.numbers[:count])
        painter = Painter(self.header, stack.pixels, view, self._remember)
        yield from map(painter.paint, stack.frames(indices), indices)

    def stills(
        self, media_type: str, options: Options, count: int | None = None
    ) -> Iterator[bytes]:
        images = self.images(options.view, count)
        return (formats.still(image, media_type, options.quality) for image in images)

    def unpainted(self, media_type: str, options: Options) -> Content:
        """A stored video, a document, a report or a header."""
        if media_type.startswith("video/"):
            return Values(self._archive, self.stored, Trial()).frames([1], self.stored.file.syntax)[
                0
            ]
        if self.kind == Kind.DOCUMENT and media_type != TEXT:
            return self._document()
        if self.kind != Kind.REPORT:
            text = dump.dump(self.header.attributes)
        else:
            writers = {HTML: structured_report.as_html, TEXT: structured_report.as_text}
            text = writers.get(
                media_type, partial(structured_report.as_xml, charset=options.charset)
            )(self.header)
        return Content.of(
            text.encode(options.charset, "replace" if media_type == TEXT else "xmlcharrefreplace")
        )

    def _remember(self, index: int, find: Callable[[], Window]) -> Window:
        key = (self.stored.file.key, "window", self.stored.amendments, index)
        return self._archive.cache.get_or_create(key, find, lambda _: 0)

    def _classify(self, stack: Stack | None) -> Kind:
        if stack:
            return Kind.VIDEO if stack.is_video and self._is_whole else Kind.IMAGE
        if self.stored.sop_class in DOCUMENT_TYPES and "EncapsulatedDocument" in self.header:
            return Kind.DOCUMENT
        return Kind.REPORT if structured_report.is_report(self.header) else Kind.OTHER

    def _document(self) -> Content:
        """Without the byte that made its length even, on which XML parsers choke."""
        value = instance_files.layout_of(self._archive, self.stored).bulk.get(DOCUMENT)
        whole = (
            Content.of(self.header.binary("EncapsulatedDocument"))
            if value is None
            else (
                instance_files.joined(
                    self._archive, self.stored, transfer_syntaxes.EXPLICIT, [value]
                )
            )
        )
        size, read_range = whole.size or 0, whole.read_range
        assert read_range
        declared = int(self.header.number("EncapsulatedDocumentLength") or 0)
        if 0 < declared <= size:
            size = declared
        elif size and "model/stl" not in self.media_types:  # which may well end in a zero
            size -= b"".join(read_range(size - 1, size)) == b"\0"
        return Content.ranged(whole.syntax, size, read_range)


def moving(
    archive: Archive, subjects: Sequence[Subject], media_type: str, options: Options
) -> Content:
    """All the subjects' frames as one animation or video, at the first one's rate."""
    rate = _rate(subjects[0].header)

    def read() -> Iterator[bytes]:
        images = (image for subject in subjects for image in subject.images(options.view))
        if media_type == formats.GIF:
            yield from formats.animation(images, rate)
            return
        with archive.incoming.scratch() as file:
            video.encode(formats.of_one_size(images), media_type, rate, options.quality or 90, file)
            yield from part10.read_bulk(file, Bulk(0, file.seek(0, 2)))

    return Content(transfer_syntaxes.EXPLICIT, read)


def _indices(numbers: Sequence[int]) -> Sequence[int]:
    if isinstance(numbers, range):
        return range(numbers.start - 1, numbers.stop - 1)
    return [number - 1 for number in numbers]


def _rate(header: Header) -> float:
    milliseconds = max([*header.numbers("FrameTime"), *header.numbers("FrameTimeVector")[:2], 0])
    rates = (
        header.number("RecommendedDisplayFrameRate"),
        header.number("CineRate"),
        milliseconds and 1000 / milliseconds,
    )
    return next((min(max(rate, 1), 120) for rate in rates if rate and rate > 0), _DEFAULT_RATE)
