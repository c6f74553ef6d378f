"""Build Part 10 files from STOW-RS metadata and the bulk data that came with it (PS3.18 10.5.2)."""

from codecs import BOM_UTF8
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any

import orjson

from app.config import MIB, Dicom
from app.dicom import (
    codestream,
    document_limits,
    json_model,
    part10,
    tags,
    transfer_syntaxes,
    writer,
    xml_model,
)
from app.dicom.dataset import DataSet, Stream, get_text
from app.dicom.json_model import by_keyword
from app.dicom.transfer_syntaxes import TransferSyntax
from app.errors import LimitExceeded, Unreadable
from app.imaging.photographs import GIF, JPEG, PNG
from app.imaging.video import MP4
from app.services.ingestion import media_files
from app.services.ingestion.ingest import REFUSALS, Ingest
from app.services.ingestion.media_files import ENCAPSULATED_DOCUMENT, PDF, Media
from app.services.ingestion.media_instances import MediaWrapper, has_all_uids
from app.storage.spool import Spool

_FILE_META_GROUP = 0x0002
_ROWS = tags.tag("Rows")
_MAX_CLAIMED_UID_LENGTH = 128
_TOO_LONG_FOR_AN_ELEMENT = tags.UNDEFINED_LENGTH - 1


@dataclass(frozen=True)
class RequestPart:
    """A part of a request that is not an object by itself: metadata, or bulk data."""

    spool: Spool
    source: str
    media_type: str
    syntax_uid: str | None
    """The transfer syntax that the part is labelled with, if any."""

    def chunks(self) -> Iterator[bytes]:
        """Yield the part's content."""
        with self.spool.open() as file:
            while chunk := file.read(MIB):
                yield chunk


class Assembler:
    """Collects the parts of one request, in any order, and stores the objects that they make up.

    Call `finish` to store the objects, and `discard` afterwards in any case. With a `wrapper`,
    the bulk data may be a photograph, a document or a video as people have them.
    """

    def __init__(self, intake: Ingest, wrapper: MediaWrapper | None = None) -> None:
        self._ingest = intake
        self._wrapper = wrapper
        self._limits = intake.archive.limits
        self._metadata_parts: list[RequestPart] = []
        self._bulk_parts: dict[str, list[RequestPart]] = {}
        self._used_locations: set[str] = set()

    @property
    def has_metadata(self) -> bool:
        return bool(self._metadata_parts)

    def add_metadata(self, piece: RequestPart) -> None:
        """Take a part of DICOM JSON or XML."""
        self._metadata_parts.append(piece)

    def add_bulk(self, location: str, piece: RequestPart) -> None:
        """Take a part of bulk data. Several at one Content-Location are the frames of one value."""
        self._bulk_parts.setdefault(location, []).append(piece)

    def finish(self) -> None:
        """Store each object that the metadata describes, and refuse bulk data that none uses."""
        for part in self._metadata_parts:
            try:
                objects = self._parse_metadata(part)
            except REFUSALS as error:
                self._ingest.refuse(part.source, error)
                continue
            for attributes in objects:
                self._store_object(part, attributes)
        for location in self._bulk_parts.keys() - self._used_locations:
            refusal = Unreadable("No usable metadata names this part's Content-Location")
            self._ingest.refuse(self._bulk_parts[location][0].source, refusal)

    def discard(self) -> None:
        """Remove the spools of all parts."""
        for part in chain(self._metadata_parts, *self._bulk_parts.values()):
            part.spool.discard()

    def _parse_metadata(self, part: RequestPart) -> list[Any]:
        """Return the DICOM JSON of each object in a part, not yet validated."""
        if part.spool.size > self._limits.header_size:
            raise LimitExceeded("The metadata", "header_size", self._limits.header_size)
        document = b"".join(part.chunks())
        if part.media_type.endswith("xml"):
            document_limits.check_xml(document, self._limits)
            return [xml_model.decode(document, self._limits.sequence_depth)]
        document_limits.check_json(document, self._limits)
        try:
            parsed = orjson.loads(document.removeprefix(BOM_UTF8))
        except orjson.JSONDecodeError as error:
            raise Unreadable(f"The metadata is not JSON: {error}") from error
        objects = parsed if isinstance(parsed, list) else [parsed]
        if len(objects) > self._limits.parts:
            raise LimitExceeded("The instance count", "parts", self._limits.parts)
        return objects

    def _store_object(self, metadata_part: RequestPart, attributes: Any) -> None:
        """Write one object as a Part 10 file and hand it to the ingest, or refuse it."""
        compressed_frames: list[RequestPart] = []
        fetch_bulk = partial(self._fetch_bulk, compressed_frames)
        sop_class = instance_uid = ""
        try:
            others, media_parts = self._split_off_media(attributes)
            data_set = json_model.decode_within(self._limits, others, fetch_bulk)
            sop_class, instance_uid = _claimed_uids(data_set)
            if media_parts and self._wrapper:
                if not compressed_frames and (media := self._read_media(media_parts, data_set)):
                    metadata = _without_file_meta(data_set)
                    self._wrapper.add_described(media, metadata, metadata_part.source)
                    return
                data_set = json_model.decode_within(self._limits, attributes, fetch_bulk)
            settings = self._ingest.archive.settings.dicom
            chunks = _encode_file(data_set, metadata_part, compressed_frames, settings)
            self._ingest.add(self._ingest.spool(chunks), metadata_part.source)
        except REFUSALS as error:
            self._ingest.refuse(metadata_part.source, error, sop_class, instance_uid)

    def _read_media(self, parts: list[RequestPart], metadata: DataSet) -> Media | None:
        """Read a media file. Return None if that fails, and it can be encapsulated as it is.

        A whole object is not refused for its content here, as it would not be in a Part 10 file.
        """
        media_type = parts[0].media_type
        try:
            return media_files.read_media([part.spool for part in parts], media_type, self._limits)
        except (Unreadable, LimitExceeded):
            if media_type in (JPEG, MP4, PDF) and has_all_uids(metadata):
                return None
            raise

    def _split_off_media(self, attributes: Any) -> tuple[Any, list[RequestPart]]:
        """Take the content out of an object's attributes, if it is a file that has to be read.

        Return the other attributes and that file's parts; or else all attributes, and no parts.
        """
        if not self._wrapper or not isinstance(attributes, dict):
            return attributes, []
        members = {tags.parse(key): member for key, member in attributes.items()}
        for tag in (tags.PIXEL_DATA, ENCAPSULATED_DOCUMENT):
            location = _location_in(members.get(tag))
            parts = self._bulk_parts.get(location or "")
            if location and parts and _is_media_file(tag, parts, members):
                self._used_locations.add(location)
                others = {key: value for key, value in attributes.items() if tags.parse(key) != tag}
                return others, parts
        return attributes, []

    def _fetch_bulk(self, compressed_frames: list[RequestPart], tag: int, location: str) -> Stream:
        """Return the value at a BulkDataURI. Compressed Pixel Data also fills `compressed_frames`.

        Only parts of this request count: the archive never follows a sender's address.
        """
        parts = self._bulk_parts.get(location)
        if parts is None:
            raise Unreadable(f"No part has the Content-Location of {tags.describe(tag)}")
        self._used_locations.add(location)
        if tag == tags.PIXEL_DATA and not _syntax_of(parts[0]).native:
            compressed_frames[:] = parts
            return Stream(None, lambda: _encapsulate(parts))
        size = sum(part.spool.size for part in parts)
        if size >= _TOO_LONG_FOR_AN_ELEMENT:
            raise Unreadable(f"{tags.describe(tag)} is too long for a DICOM element")
        return Stream(size, lambda: chain.from_iterable(part.chunks() for part in parts))


def _location_in(member: Any) -> str | None:
    """Return the BulkDataURI of an attribute that is not yet validated, if it has one."""
    uri = member.get("BulkDataURI") if isinstance(member, dict) else None
    if isinstance(uri, list) and len(uri) == 1:  # as in early editions of the standard
        (uri,) = uri
    return uri if isinstance(uri, str) else None


def _is_media_file(tag: int, parts: list[RequestPart], members: dict[int | None, Any]) -> bool:
    """Tell whether a value has to be read as a file, and not merely encapsulated.

    A JPEG or a video that the sender has described is a DICOM frame, and is kept byte for byte.
    """
    media_type = parts[0].media_type
    if tag == ENCAPSULATED_DOCUMENT:
        return media_type == PDF
    if media_type in (PNG, GIF):
        return True
    rows = members.get(_ROWS)
    if isinstance(rows, dict) and rows.get("Value"):
        return False
    if media_type == JPEG and len(parts) == 1:
        stream = codestream.describe(next(parts[0].chunks(), b""))
        return stream is None or (stream.syntax.lossy and stream.precision == 8)
    return media_type == MP4


def _encode_file(
    data_set: DataSet,
    metadata_part: RequestPart,
    compressed_frames: list[RequestPart],
    settings: Dicom,
) -> Iterator[bytes]:
    """Encode a data set as a Part 10 file, in the transfer syntax that its parts call for."""
    syntax_uid = metadata_part.syntax_uid or get_text(data_set, tags.tag("TransferSyntaxUID"))
    data_set = _without_file_meta(data_set)
    if compressed_frames:
        syntax = _syntax_of(compressed_frames[0], syntax_uid)
        data_set = _implied_pixel_attributes(compressed_frames, syntax) | data_set
    else:
        syntax = transfer_syntaxes.by_uid(syntax_uid)
        if not syntax.native:
            syntax = transfer_syntaxes.EXPLICIT
    header = part10.encode_file_meta(*_claimed_uids(data_set), syntax.uid, settings=settings)
    return chain([header], writer.encode(data_set, syntax))


def _claimed_uids(data_set: DataSet) -> tuple[str, str]:
    """Return the SOP Class and Instance UIDs as sent. They are validated when the file is."""
    sop_class = get_text(data_set, tags.SOP_CLASS)[:_MAX_CLAIMED_UID_LENGTH]
    instance_uid = get_text(data_set, tags.SOP_INSTANCE)[:_MAX_CLAIMED_UID_LENGTH]
    return sop_class, instance_uid


def _without_file_meta(data_set: DataSet) -> DataSet:
    return {tag: element for tag, element in data_set.items() if tag >> 16 != _FILE_META_GROUP}


def _syntax_of(part: RequestPart, metadata_syntax_uid: str = "") -> TransferSyntax:
    """Return the transfer syntax of a part of pixel data.

    The part's own label counts first, then the metadata's, the codestream and the media type.
    """
    if part.syntax_uid:
        return transfer_syntaxes.by_uid(part.syntax_uid)
    candidates = transfer_syntaxes.by_media_type(part.media_type)
    if not candidates:
        raise Unreadable(f"Pixel data of type {part.media_type} has no transfer syntax")
    if candidates[0].native:
        return candidates[0]
    metadata_syntax = transfer_syntaxes.by_uid(metadata_syntax_uid)
    if metadata_syntax in candidates:
        return metadata_syntax
    stream = codestream.describe(next(part.chunks(), b""))
    if stream and stream.syntax in candidates:
        return stream.syntax
    return candidates[0]


def _encapsulate(frames: list[RequestPart]) -> Iterator[bytes]:
    """Yield an empty offset table, and then a fragment for each frame (PS3.5 A.4)."""
    yield writer.item_header(0)
    for frame in frames:
        size = frame.spool.size
        if size >= _TOO_LONG_FOR_AN_ELEMENT:
            raise Unreadable("A frame is too long for one fragment")
        padding = b"\0" if size % 2 else b""
        yield writer.item_header(size + len(padding))
        yield from frame.chunks()
        yield padding


def _implied_pixel_attributes(frames: list[RequestPart], syntax: TransferSyntax) -> DataSet:
    """Return the Image Pixel attributes that a sender may leave to be read off the frames."""
    stream = codestream.describe(next(frames[0].chunks(), b""))
    if stream is None:
        return {}
    implied: dict[str, object] = {
        "SamplesPerPixel": stream.samples,
        "PhotometricInterpretation": "MONOCHROME2",
        "Rows": stream.rows,
        "Columns": stream.columns,
        "BitsAllocated": _bits_allocated(stream.precision),
        "BitsStored": stream.precision,
        "HighBit": stream.precision - 1,
        "PixelRepresentation": int(stream.signed),
    }
    if stream.samples > 1:
        is_lossy_jpeg = syntax.media_type == "image/jpeg" and syntax.lossy
        usual_colour = "YBR_FULL_422" if is_lossy_jpeg else "RGB"
        implied["PhotometricInterpretation"] = stream.colour or usual_colour
        implied["PlanarConfiguration"] = 0
    if len(frames) > 1:
        implied["NumberOfFrames"] = len(frames)
    if stream.syntax.lossy:
        implied["LossyImageCompression"] = "01"
    return json_model.decode(by_keyword(**implied))


def _bits_allocated(bits_stored: int) -> int:
    if bits_stored <= 8:
        return 8
    if bits_stored <= 16:
        return 16
    return 32
