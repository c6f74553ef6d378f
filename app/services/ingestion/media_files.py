"""Read a photograph, a document or a video into the elements that an instance holds it in."""

import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import BinaryIO

from app.config import KIB, MIB, Limits
from app.dicom import tags, transfer_syntaxes, writer
from app.dicom.dataset import DataSet, Element, Stream
from app.dicom.json_model import elements_by_keyword
from app.dicom.transfer_syntaxes import TransferSyntax
from app.errors import LimitExceeded, Unreadable
from app.imaging import mp4, photographs
from app.imaging.photographs import GIF, JPEG, PNG
from app.imaging.video import MP4
from app.services.ingestion.members import read_chunks
from app.storage.disk_errors import translate_disk_errors
from app.storage.spool import Spool

PDF = "application/pdf"
ENCAPSULATED_DOCUMENT = tags.tag("EncapsulatedDocument")

_SIGNATURES = {
    JPEG: re.compile(rb"\xff\xd8\xff"),
    PNG: re.compile(rb"\x89PNG\r\n\x1a\n"),
    GIF: re.compile(rb"GIF8[79]a"),
    PDF: re.compile(rb"(\xef\xbb\xbf)?\s{0,1024}%PDF-"),
    MP4: re.compile(rb"\0\0..ftyp", re.DOTALL),
}
_PHONE_FORMATS = re.compile(rb"\0\0..ftyp(qt  |hei[cx]|mif1|avif)", re.DOTALL)
"""QuickTime movies and HEIF pictures begin as an MP4 does, but with brands of their own."""
_PDF_END = b"%%EOF"
_PDF_TAIL_SIZE = 64 * KIB
_MAX_VALUE_SIZE = tags.UNDEFINED_LENGTH - 1


@dataclass(frozen=True)
class Media:
    """A file, or several that are the frames of one image, ready to go into an instance."""

    media_type: str
    digest: str
    """Tells the content from any other."""
    syntax: TransferSyntax
    elements: DataSet
    """The content, and the attributes that describe it. No sender can give these otherwise."""
    defaults: DataSet = field(default_factory=dict)
    """What else the file tells, for the attributes that the sender leaves out."""


def media_type_of(head: bytes) -> str | None:
    """Return the type of a file that can be made an instance, by its first bytes, or else None."""
    if needs_converting(head):
        return None
    for media_type, signature in _SIGNATURES.items():
        if signature.match(head):
            return media_type
    return None


def needs_converting(head: bytes) -> bool:
    """Tell whether a file is a picture or a movie of a kind that phones make and DICOM lacks."""
    return bool(_PHONE_FORMATS.match(head))


def read_media(files: Sequence[Spool], media_type: str, limits: Limits) -> Media:
    """Read closed spools, which have to outlast the result. Only pictures may be several."""
    digest = "".join(spool.sha256 for spool in files)
    with translate_disk_errors():
        if media_type in (JPEG, PNG, GIF):
            return _read_pictures(files, media_type, digest, limits)
        if len(files) > 1:
            raise Unreadable(f"A value of type {media_type} has to come in one part")
        (spool,) = files
        if spool.size >= _MAX_VALUE_SIZE:
            raise Unreadable("A file of 4 GiB or more is too long for a DICOM element")
        with spool.open() as file:
            if media_type == PDF:
                return _read_pdf(spool, file)
            return _read_mp4(spool, mp4.describe(file, limits))


def _read_pictures(files: Sequence[Spool], media_type: str, digest: str, limits: Limits) -> Media:
    pictures = []
    bytes_left: int = limits.frame_size
    for spool in files:
        if spool.size > bytes_left:
            raise LimitExceeded("The picture", "frame_size", limits.frame_size)
        pictures.append(photographs.read(spool.path.read_bytes(), media_type, limits))
        bytes_left -= len(pictures[-1].pixel_data)
    first = pictures[0]
    if any(picture.description != first.description for picture in pictures):
        raise Unreadable("The frames of the image differ in size or in colour")
    elements = elements_by_keyword(**first.description)
    if (frame_count := sum(picture.frame_count for picture in pictures)) > 1:
        elements |= elements_by_keyword(NumberOfFrames=frame_count)
    if first.icc_profile:
        elements[tags.tag("ICCProfile")] = Element("OB", first.icc_profile)

    values = [picture.pixel_data for picture in pictures]
    if first.syntax.native:
        vr = "OB" if first.description["BitsAllocated"] == 8 else "OW"
        elements[tags.PIXEL_DATA] = Element(vr, Stream(sum(map(len, values)), lambda: values))
    else:
        items = [writer.item_header(0)]  # an empty offset table
        for value in values:
            items += _fragment(len(value), iter([value]))
        elements[tags.PIXEL_DATA] = Element("OB", Stream(None, lambda: items))

    defaults = {}
    if taken_at := first.taken_at:
        defaults = elements_by_keyword(
            ContentDate=f"{taken_at.year:04}{taken_at:%m%d}", ContentTime=f"{taken_at:%H%M%S}"
        )
    return Media(media_type, digest, first.syntax, elements, defaults)


def _read_pdf(spool: Spool, file: BinaryIO) -> Media:
    file.seek(max(spool.size - _PDF_TAIL_SIZE, 0))
    if _PDF_END not in file.read():
        raise Unreadable("The PDF file is cut short")

    def chunks() -> Iterator[bytes]:
        with spool.open() as content:
            yield from read_chunks(content)

    elements = elements_by_keyword(
        MIMETypeOfEncapsulatedDocument=PDF, EncapsulatedDocumentLength=spool.size
    )
    elements[ENCAPSULATED_DOCUMENT] = Element("OB", Stream(spool.size, chunks))
    return Media(PDF, spool.sha256, transfer_syntaxes.EXPLICIT, elements)


def _read_mp4(spool: Spool, video: mp4.Video) -> Media:
    """Describe a video as PS3.5 8.2.7 to 8.2.11 ask."""

    def items() -> Iterator[bytes]:
        yield writer.item_header(0)
        with spool.open() as file:
            yield from _fragment(spool.size, _without_annotations(file, video))

    elements = elements_by_keyword(
        SamplesPerPixel=3,
        PhotometricInterpretation="YBR_PARTIAL_420",
        PlanarConfiguration=0,
        Rows=video.rows,
        Columns=video.columns,
        BitsAllocated=8 if video.bits == 8 else 16,
        BitsStored=video.bits,
        HighBit=video.bits - 1,
        PixelRepresentation=0,
        NumberOfFrames=video.frame_count,
        LossyImageCompression="01",
        LossyImageCompressionMethod=video.compression_method,
    )
    elements[tags.PIXEL_DATA] = Element("OB", Stream(None, items))
    defaults = elements_by_keyword(
        FrameIncrementPointer=tags.key("FrameTime"),
        FrameTime=round(1000 * video.seconds / video.frame_count, 6),
        CineRate=min(max(round(video.frame_count / video.seconds), 1), 2**31 - 1),
    )
    return Media(MP4, spool.sha256, video.syntax, elements, defaults)


def _without_annotations(file: BinaryIO, video: mp4.Video) -> Iterator[bytes]:
    """Yield an MP4 file in which the camera's notes, such as its position, are blanked."""
    for offset, size in video.annotations:
        while chunk := file.read(min(MIB, offset - file.tell())):
            yield chunk
        header = mp4.free_box_header(size)
        yield header
        for start in range(len(header), size, MIB):
            yield bytes(min(MIB, size - start))
        file.seek(size, io.SEEK_CUR)
    yield from read_chunks(file)


def _fragment(size: int, chunks: Iterator[bytes]) -> Iterator[bytes]:
    padding = b"\0" if size % 2 else b""
    yield writer.item_header(size + len(padding))
    yield from chunks
    yield padding
