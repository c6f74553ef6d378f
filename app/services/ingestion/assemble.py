"""Build Part 10 files from metadata and the bulk values that came with it (PS3.18 10.5.2)."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain
from typing import Any

import orjson

from app.config import MIB
from app.dicom import codestream, json_model, part10, tags, transfer_syntaxes, writer, xml_model
from app.dicom.dataset import DataSet, Stream, text
from app.dicom.json_model import by_keyword
from app.dicom.transfer_syntaxes import Syntax
from app.errors import LimitExceeded, Unreadable
from app.services.ingestion.ingest import REFUSALS, Intake
from app.storage.spool import Spool


@dataclass(frozen=True)
class Piece:
    """A part of a request that is not an object by itself."""

    spool: Spool
    source: str
    media_type: str
    syntax_uid: str | None

    def chunks(self) -> Iterator[bytes]:
        with self.spool.open() as file:
            while chunk := file.read(MIB):
                yield chunk


class Assembly:
    """Collects pieces in any order. `finish` stores the objects; `discard` must follow."""

    def __init__(self, intake: Intake) -> None:
        self._intake = intake
        self._limits = intake.archive.limits
        self._metadata: list[Piece] = []
        self._bulk: dict[str, list[Piece]] = {}
        self._used: set[str] = set()

    @property
    def has_metadata(self) -> bool:
        return bool(self._metadata)

    def add_metadata(self, piece: Piece) -> None:
        self._metadata.append(piece)

    def add_bulk(self, location: str, piece: Piece) -> None:
        """Several pieces at one location are the frames of one value."""
        self._bulk.setdefault(location, []).append(piece)

    def finish(self) -> None:
        for piece in self._metadata:
            try:
                described = self._parse(piece)
            except REFUSALS as error:
                self._intake.refuse(piece.source, error)
                continue
            for attributes in described:
                self._build(piece, attributes)
        for location in self._bulk.keys() - self._used:
            stray = Unreadable("No usable metadata names this part's Content-Location")
            self._intake.refuse(self._bulk[location][0].source, stray)

    def discard(self) -> None:
        for piece in chain(self._metadata, *self._bulk.values()):
            piece.spool.discard()

    def _parse(self, piece: Piece) -> list[Any]:
        if piece.spool.size > self._limits.header_size:
            raise LimitExceeded("The metadata", "header_size", self._limits.header_size)
        document = b"".join(piece.chunks())
        if piece.media_type.endswith("xml"):
            return [xml_model.decode(document, self._limits.sequence_depth)]
        try:
            parsed = orjson.loads(document.removeprefix(b"\xef\xbb\xbf"))
        except orjson.JSONDecodeError as error:
            raise Unreadable(f"The metadata is not JSON: {error}") from error
        return parsed if isinstance(parsed, list) else [parsed]

    def _build(self, metadata: Piece, attributes: Any) -> None:
        pixel_pieces: list[Piece] = []

        def fetch(tag: int, location: str) -> Stream:
            # Only parts of this request count: the archive never follows a sender's address.
            pieces = self._bulk.get(location)
            if pieces is None:
                raise Unreadable(f"No part has the Content-Location of {tags.describe(tag)}")
            self._used.add(location)
            if tag == tags.PIXEL_DATA and not _syntax_of(pieces[0]).native:
                pixel_pieces[:] = pieces
                return Stream(None, lambda: _encapsulated(pieces))
            size = sum(piece.spool.size for piece in pieces)
            if size >= tags.UNDEFINED_LENGTH - 1:
                raise Unreadable(f"{tags.describe(tag)} is too long for a DICOM element")
            return Stream(size, lambda: chain.from_iterable(piece.chunks() for piece in pieces))

        uids = ("", "")
        try:
            data_set = json_model.decode(attributes, fetch, self._limits.sequence_depth)
            uids = text(data_set, tags.SOP_CLASS)[:128], text(data_set, tags.SOP_INSTANCE)[:128]
            named = metadata.syntax_uid or text(data_set, tags.tag("TransferSyntaxUID"))
            data_set = {tag: element for tag, element in data_set.items() if tag >> 16 != 2}
            if pixel_pieces:
                syntax = _syntax_of(pixel_pieces[0], named)
                data_set = _implied_by(pixel_pieces, syntax) | data_set
            else:
                is_native = transfer_syntaxes.by_uid(named).native
                syntax = (
                    transfer_syntaxes.by_uid(named) if is_native else transfer_syntaxes.EXPLICIT
                )
            file = chain([part10.header(*uids, syntax.uid)], writer.encode(data_set, syntax))
            self._intake.add(self._intake.spool(file), metadata.source)
        except REFUSALS as error:
            self._intake.refuse(metadata.source, error, *uids)


def _syntax_of(piece: Piece, named_by_metadata: str = "") -> Syntax:
    """By the part's label, or else the metadata's, the codestream or the media type."""
    if piece.syntax_uid:
        return transfer_syntaxes.by_uid(piece.syntax_uid)
    fitting = transfer_syntaxes.by_media_type(piece.media_type)
    if not fitting:
        raise Unreadable(f"Pixel data of type {piece.media_type} has no transfer syntax")
    if fitting[0].native:
        return fitting[0]
    if transfer_syntaxes.by_uid(named_by_metadata) in fitting:
        return transfer_syntaxes.by_uid(named_by_metadata)
    stream = codestream.describe(next(piece.chunks(), b""))
    return stream.syntax if stream and stream.syntax in fitting else fitting[0]


def _encapsulated(frames: list[Piece]) -> Iterator[bytes]:
    """An empty offset table, then a fragment for each frame (PS3.5 A.4)."""
    yield writer.fragment_head(0)
    for frame in frames:
        size = frame.spool.size
        if size >= tags.UNDEFINED_LENGTH - 1:
            raise Unreadable("A frame is too long for one fragment")
        yield writer.fragment_head(size + size % 2)
        yield from frame.chunks()
        yield b"\0" * (size % 2)


def _implied_by(frames: list[Piece], syntax: Syntax) -> DataSet:
    """The Image Pixel attributes that a sender may leave for the archive to read off the frames."""
    stream = codestream.describe(next(frames[0].chunks(), b""))
    if stream is None:
        return {}
    usual_colour = "YBR_FULL_422" if syntax.media_type == "image/jpeg" and syntax.lossy else "RGB"
    implied: dict[str, object] = {
        "SamplesPerPixel": stream.samples,
        "PhotometricInterpretation": "MONOCHROME2",
        "Rows": stream.rows,
        "Columns": stream.columns,
        "BitsAllocated": 8 if stream.precision <= 8 else 16 if stream.precision <= 16 else 32,
        "BitsStored": stream.precision,
        "HighBit": stream.precision - 1,
        "PixelRepresentation": int(stream.signed),
    }
    if stream.samples > 1:
        implied["PhotometricInterpretation"] = stream.colour or usual_colour
        implied["PlanarConfiguration"] = 0
    if len(frames) > 1:
        implied["NumberOfFrames"] = len(frames)
    if stream.syntax.lossy:
        implied["LossyImageCompression"] = "01"
    return json_model.decode(by_keyword(**implied))
