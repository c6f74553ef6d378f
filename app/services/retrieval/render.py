"""Render instances in everyday media types: pictures, animations, video, reports and documents."""

import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto

from PIL import Image

from app.catalog.records import StoredInstance
from app.dicom import cine, dump, part10, structured_report, tags, transfer_syntaxes
from app.dicom.cine import Timing
from app.dicom.dataset import Bulk
from app.dicom.header import Header
from app.errors import Unconvertible
from app.imaging import rendered_formats, video
from app.imaging.decoding import FrameStack
from app.imaging.greyscale import Window
from app.imaging.rendering import Renderer, View
from app.services.archive import Archive
from app.services.retrieval import instance_files
from app.services.retrieval.bulk_data import BulkData
from app.services.retrieval.decode_check import DecodeCheck
from app.services.retrieval.instance_files import Content

HTML = "text/html"
TEXT = "text/plain"
XML = "text/xml"
APPLICATION_XML = "application/xml"

DOCUMENT_TYPES: dict[str, tuple[str, ...]] = {
    "1.2.840.10008.5.1.4.1.1.104.1": ("application/pdf",),
    "1.2.840.10008.5.1.4.1.1.104.2": (XML, APPLICATION_XML),  # CDA
    "1.2.840.10008.5.1.4.1.1.104.3": ("model/stl",),
    "1.2.840.10008.5.1.4.1.1.104.4": ("model/obj",),
    "1.2.840.10008.5.1.4.1.1.104.5": ("model/mtl",),
}
"""An encapsulated document's media types, by SOP class. The type in its header is not trusted."""

DOCUMENT_KEY = tags.key("EncapsulatedDocument")

ANIMATED_TYPES = (rendered_formats.GIF, video.MP4, video.MPEG)
"""The media types that can show frames one after another."""

_DEFAULT_TIMING = Timing.at_rate(10)
_DEFAULT_VIDEO_QUALITY = 90


class Kind(Enum):
    """What an instance is, as far as rendering goes."""

    IMAGE = auto()
    VIDEO = auto()
    REPORT = auto()
    DOCUMENT = auto()
    OTHER = auto()


@dataclass(frozen=True)
class Options:
    """The rendering parameters of a request."""

    view: View = field(default_factory=View)
    quality: int | None = None
    charset: str = "utf-8"


class Renderable:
    """One instance to be rendered, or some of its frames, whose `numbers` count from 1."""

    def __init__(
        self, archive: Archive, stored: StoredInstance, numbers: Sequence[int] | None = None
    ) -> None:
        self.stored = stored
        self._archive = archive
        self._is_whole_instance = numbers is None
        stack = instance_files.frames_of(archive, stored)
        self.kind = self._classify(stack)
        frame_count = stack.pixels.frames if stack else 0
        self.numbers = numbers or range(1, frame_count + 1)
        if numbers:
            self.stack.require_frames(number - 1 for number in numbers)

    @property
    def header(self) -> Header:
        return instance_files.header_of(self._archive, self.stored)

    @property
    def stack(self) -> FrameStack:
        """The frames. They are looked up each time, so as not to hold all of a study's layouts."""
        stack = instance_files.frames_of(self._archive, self.stored)
        if stack is None:
            raise Unconvertible(f"Instance {self.stored.uid} has no pixel data")
        return stack

    @property
    def media_types(self) -> list[str]:
        """The types that this can be rendered as, the default first. Plain text is always one."""
        picture_types = list(rendered_formats.STILL_MEDIA_TYPES)
        if video.is_available():
            picture_types += [video.MP4, video.MPEG]
        types_by_kind = {
            Kind.IMAGE: picture_types,
            Kind.VIDEO: [self.stored.file.syntax.media_type, *picture_types],
            Kind.REPORT: [HTML, TEXT, XML, APPLICATION_XML],
            Kind.DOCUMENT: DOCUMENT_TYPES.get(self.stored.sop_class, ()),
        }
        media_types = [*types_by_kind.get(self.kind, ()), TEXT]
        return list(dict.fromkeys(media_types))  # without repeats

    def needs_decoding_for(self, media_type: str) -> bool:
        """Tell whether a media type needs decoded frames. If not, use `render_without_decoding`."""
        stored_type = self.stored.file.syntax.media_type
        is_stored_video = self.kind == Kind.VIDEO and media_type == stored_type
        return (
            media_type in (*rendered_formats.STILL_MEDIA_TYPES, *ANIMATED_TYPES)
            and not is_stored_video
        )

    def check_decodable(self, decode_check: DecodeCheck, count: int | None = None) -> None:
        """Raise unless the first `count` frames, or all, look decodable."""
        numbers = self.numbers[:count]
        self.stack.require_frames([numbers[-1] - 1])
        decode_check.run(self.stack, _indices_of(numbers))

    def images(self, view: View, count: int | None = None) -> Iterator[Image.Image]:
        """Yield the first `count` frames, or all, as they are to be displayed."""
        stack = self.stack
        indices = _indices_of(self.numbers[:count])
        renderer = Renderer(self.header, stack.pixels, view, self._cached_window)
        yield from map(renderer.render, stack.frames(indices), indices)

    def stills(
        self, media_type: str, options: Options, count: int | None = None
    ) -> Iterator[bytes]:
        """Yield the first `count` frames, or all, each as a picture file such as a JPEG."""
        images = self.images(options.view, count)
        return (
            rendered_formats.encode_still(image, media_type, options.quality) for image in images
        )

    def render_without_decoding(self, media_type: str, options: Options) -> Content:
        """Return what needs no decoded frames: a stored video, a document, a report or a header."""
        if media_type.startswith("video/"):
            bulk_data = BulkData(self._archive, self.stored, DecodeCheck())
            return bulk_data.frames([1], self.stored.file.syntax)[0]
        if self.kind == Kind.DOCUMENT and media_type != TEXT:
            return self._encapsulated_document()
        text = self._as_text(media_type, options.charset)
        on_unencodable = "replace" if media_type == TEXT else "xmlcharrefreplace"
        return Content.of(text.encode(options.charset, on_unencodable))

    def _as_text(self, media_type: str, charset: str) -> str:
        """Write a structured report as HTML, text or XML, and anything else as a header dump."""
        if self.kind != Kind.REPORT:
            return dump.dump(self.header.attributes)
        if media_type == HTML:
            return structured_report.as_html(self.header)
        if media_type == TEXT:
            return structured_report.as_text(self.header)
        return structured_report.as_xml(self.header, charset=charset)

    def _cached_window(self, index: int, compute: Callable[[], Window]) -> Window:
        key = (self.stored.file.key, "window", self.stored.amendments, index)
        return self._archive.cache.get_or_create(key, compute, size_of=lambda _: 0)

    def _classify(self, stack: FrameStack | None) -> Kind:
        if stack:
            return Kind.VIDEO if stack.is_video and self._is_whole_instance else Kind.IMAGE
        if self.stored.sop_class in DOCUMENT_TYPES and "EncapsulatedDocument" in self.header:
            return Kind.DOCUMENT
        return Kind.REPORT if structured_report.is_report(self.header) else Kind.OTHER

    def _encapsulated_document(self) -> Content:
        """Return the document less the byte that made its length even, which XML parsers refuse."""
        value = instance_files.layout_of(self._archive, self.stored).bulk.get(DOCUMENT_KEY)
        if value is None:  # it is small enough to be in the header
            padded = Content.of(self.header.binary("EncapsulatedDocument"))
        else:
            syntax = transfer_syntaxes.EXPLICIT
            padded = instance_files.join_pieces(self._archive, self.stored, syntax, [value])
        assert padded.read_range
        size = padded.size or 0
        declared_size = int(self.header.number("EncapsulatedDocumentLength") or 0)
        if 0 < declared_size <= size:
            size = declared_size
        elif size and "model/stl" not in self.media_types:  # an STL file may well end in a zero
            last_byte = b"".join(padded.read_range(size - 1, size))
            if last_byte == b"\0":
                size -= 1
        return Content.ranged(padded.syntax, size, padded.read_range)


def animate(
    archive: Archive, renderables: Sequence[Renderable], media_type: str, options: Options
) -> Content:
    """Return the frames of all the instances as one animation or video, each at its own pace.

    An instance whose header gives no pace takes that of the first.
    """
    default_timing = cine.display_timing(renderables[0].header) or _DEFAULT_TIMING
    timings = [cine.display_timing(each.header) or default_timing for each in renderables]

    def read() -> Iterator[bytes]:
        images = (image for renderable in renderables for image in renderable.images(options.view))
        durations = (
            timing.duration_of(number - 1)
            for renderable, timing in zip(renderables, timings, strict=True)
            for number in renderable.numbers
        )
        timed_images = zip(rendered_formats.fit_to_first(images), durations, strict=True)
        if media_type == rendered_formats.GIF:
            yield from rendered_formats.encode_timed_gif(timed_images)
            return
        quality = options.quality or _DEFAULT_VIDEO_QUALITY
        occurring = {duration for timing in timings for duration in timing.durations}
        with archive.incoming.scratch() as file:
            video.encode_timed(timed_images, occurring, media_type, quality, file)
            size = file.seek(0, os.SEEK_END)
            yield from part10.read_bulk(file, Bulk(0, size))

    return Content(transfer_syntaxes.EXPLICIT, read)


def _indices_of(numbers: Sequence[int]) -> Sequence[int]:
    """Turn frame numbers from 1 into indices from 0. A range, which may be huge, stays a range."""
    if isinstance(numbers, range):
        return range(numbers.start - 1, numbers.stop - 1)
    return [number - 1 for number in numbers]
