"""Give out what is stored: objects, metadata, frames and bulk values."""

import hashlib
import io
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import BinaryIO

from app import __version__
from app.catalog import holdings
from app.catalog.records import StoredInstance, Target
from app.dicom import part10, syntaxes, writer
from app.dicom.dataset import Bulk
from app.dicom.syntaxes import Syntax
from app.errors import Damaged, NotFound
from app.services.archive import Archive, Caller, Right
from app.services.arrival import UID, parsed

_HEADERS_AT_ONCE = 50


@dataclass(frozen=True)
class Content:
    """Bytes that are read only when asked for."""

    syntax: Syntax
    read: Callable[[], Iterator[bytes]]
    size: int | None = None
    read_range: Callable[[int, int], Iterator[bytes]] | None = None


def locate(archive: Archive, caller: Caller, target: Target) -> list[StoredInstance]:
    """The instances at a target; at least one. Everything else here starts from these."""
    caller.require(Right.RETRIEVE)
    uids = [uid for uid in (target.study, target.series, target.instance) if uid is not None]
    found = []
    if all(map(UID.fullmatch, uids)):
        with archive.catalog.read() as connection:
            found = holdings.within(connection, target)
    if not found:
        raise NotFound(f"The archive has no {target}")
    return found


def fingerprint(instances: Sequence[StoredInstance], *variant: str) -> str:
    """A value that changes whenever what is served for the instances does."""
    parts = [__version__, *variant, *(each.file.key for each in instances)]
    return hashlib.sha256("\n".join(parts).encode()).hexdigest()[:32]


def metadata(archive: Archive, instances: Sequence[StoredInstance]) -> Iterator[bytes]:
    """Each header as DICOM JSON, with each BulkDataURI a path within its instance."""
    for start in range(0, len(instances), _HEADERS_AT_ONCE):
        with archive.catalog.read() as connection:
            headers = holdings.headers(connection, instances[start : start + _HEADERS_AT_ONCE])
        yield from headers


def can_encode(stored: StoredInstance, syntax: Syntax) -> bool:
    held = stored.file.syntax
    return syntax == held or (held.native and syntax in syntaxes.NATIVE)


def default_syntax(stored: StoredInstance) -> Syntax:
    """What a caller gets who names no syntax (PS3.18 8.7.3.4)."""
    return syntaxes.EXPLICIT if can_encode(stored, syntaxes.EXPLICIT) else stored.file.syntax


def original(archive: Archive, stored: StoredInstance) -> Content:
    """The very bytes that were received."""
    return _from_file(archive, stored, b"", 0)


def encoded(archive: Archive, stored: StoredInstance, syntax: Syntax) -> Content:
    """A Part 10 file in a syntax that `can_encode` allows."""
    is_as_stored = syntax == stored.file.syntax
    if is_as_stored and stored.file.has_meta:
        return original(archive, stored)
    header = part10.header(stored.sop_class, stored.uid, syntax.uid)
    if is_as_stored:
        return _from_file(archive, stored, header, stored.file.data_start)

    def convert() -> Iterator[bytes]:
        with _open(archive, stored) as file, parsed(archive, file) as (_, data_set, plain):
            yield header
            yield from writer.encode(data_set, syntax, lambda bulk: part10.read_bulk(plain, bulk))

    return Content(syntax, convert)


def frames(
    archive: Archive, stored: StoredInstance, numbers: Sequence[int] | None
) -> list[Content]:
    """Frames as they are stored, counted from 1, or all of them. A video is one stream."""
    layout = archive.layout_of(stored)
    value, count = layout.pixel_data, layout.frame_count
    if value is None or layout.pixels is None:
        raise NotFound(f"Instance {stored.uid} has no pixel data")
    if not count:
        raise NotFound(f"The pixel data of instance {stored.uid} does not divide into its frames")
    is_video = stored.file.syntax.video
    last = layout.pixels.frames if is_video else count
    if beyond := [number for number in numbers or () if number > last]:
        raise NotFound(f"Instance {stored.uid} has no frame {beyond[0]}; its last is {last}")
    syntax = syntaxes.EXPLICIT if value.fragments is None else stored.file.syntax
    size = (layout.pixels.frame_bits + 7) // 8

    def frame(index: int) -> Content:
        if value.fragments is not None:
            pieces = [Bulk(*extent) for extent in layout.fragments_of(index)]
            return _from_values(archive, stored, syntax, pieces)

        def read() -> Iterator[bytes]:
            with _open_plain(archive, stored) as file:
                yield from layout.read_frame(file, index)

        return Content(syntax, read, size)

    return [frame(n - 1) for n in (range(1, count + 1) if is_video or numbers is None else numbers)]


def bulk_paths(archive: Archive, stored: StoredInstance, only_pixels: bool = False) -> list[str]:
    layout = archive.layout_of(stored)
    return [
        path for path, value in layout.bulk.items() if not only_pixels or value is layout.pixel_data
    ]


def bulk(archive: Archive, stored: StoredInstance, path: str) -> list[Content]:
    """A bulk value: little-endian bytes, or for compressed pixels one codestream for each frame."""
    layout = archive.layout_of(stored)
    value = layout.bulk.get(path.upper())
    if value is None:
        raise NotFound(f"Instance {stored.uid} has no bulk value at {path}")
    if value.fragments is None:
        return [_from_values(archive, stored, syntaxes.EXPLICIT, [value])]
    if value is layout.pixel_data and layout.frame_count:
        return frames(archive, stored, None)
    pieces = [Bulk(*extent) for extent in value.fragments[1:]]
    return [_from_values(archive, stored, stored.file.syntax, pieces)]


def _from_file(archive: Archive, stored: StoredInstance, header: bytes, start: int) -> Content:
    body = Bulk(start, stored.file.size - start)

    def read_range(first: int, stop: int) -> Iterator[bytes]:
        with _open(archive, stored) as file:
            yield header[first:stop]
            yield from part10.read_bulk(file, body, max(first - len(header), 0), stop - len(header))

    size = len(header) + body.length
    return Content(stored.file.syntax, lambda: read_range(0, size), size, read_range)


def _from_values(
    archive: Archive, stored: StoredInstance, syntax: Syntax, pieces: list[Bulk]
) -> Content:
    def read_range(first: int, stop: int) -> Iterator[bytes]:
        with _open_plain(archive, stored) as file:
            for piece in pieces:
                if first < piece.length and stop > 0:
                    yield from part10.read_bulk(file, piece, max(first, 0), min(stop, piece.length))
                first, stop = first - piece.length, stop - piece.length

    size = sum(piece.length for piece in pieces)
    return Content(syntax, lambda: read_range(0, size), size, read_range)


@contextmanager
def _open(archive: Archive, stored: StoredInstance) -> Iterator[BinaryIO]:
    with archive.files.open(stored.file.key) as file:
        if file.seek(0, io.SEEK_END) != stored.file.size:
            raise Damaged(f"The stored file of instance {stored.uid} has changed in size")
        yield file


@contextmanager
def _open_plain(archive: Archive, stored: StoredInstance) -> Iterator[BinaryIO]:
    """The file to which the layout's offsets refer."""
    held, scratch = stored.file, archive.incoming.scratch
    with (
        _open(archive, stored) as file,
        part10.plain(file, held.syntax, held.data_start, archive.limits, scratch) as (plain, _),
    ):
        yield plain
