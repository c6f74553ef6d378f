"""Read one stored instance: its file, its header, its bulk data and its frames."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import BinaryIO, NamedTuple

import orjson

from app.catalog import locator
from app.catalog.records import StoredInstance
from app.dicom import part10, transfer_syntaxes
from app.dicom.dataset import Bulk
from app.dicom.header import Header
from app.dicom.layout import Layout, may_have_split_rle_frames, with_rle_frames_joined
from app.dicom.transfer_syntaxes import TransferSyntax
from app.errors import Damaged, FileWithheld, FilmroomError, Unconvertible
from app.imaging.decoding import FrameStack
from app.imaging.frames import Frame
from app.services.archive import Archive
from app.services.cache import CACHE_SIZE
from app.services.stored_files import repair

_PARSED_JSON_GROWTH = 10
"""About how many times more memory a header takes parsed than as text."""

_BUCKET_CHECKS_AT_ONCE = 16


@dataclass(frozen=True)
class Content:
    """Bytes that are read only when asked for."""

    syntax: TransferSyntax
    read: Callable[[], Iterator[bytes]]
    size: int | None = None
    """None if the size is not known until all has been read."""
    read_range: Callable[[int, int], Iterator[bytes]] | None = None
    """Reads from one offset up to another; None if the content can only be read whole."""

    @classmethod
    def ranged(
        cls, syntax: TransferSyntax, size: int, read: Callable[[int, int], Iterator[bytes]]
    ) -> "Content":
        """Return content of which `read` can give any byte range."""
        return cls(syntax, lambda: read(0, size), size, read)

    @classmethod
    def of(cls, data: bytes) -> "Content":
        """Return content that is already in memory."""
        return cls.ranged(
            transfer_syntaxes.EXPLICIT, len(data), lambda first, stop: iter([data[first:stop]])
        )


class _CachedHeader(NamedTuple):
    header: Header
    size: int


@contextmanager
def open_file(archive: Archive, stored: StoredInstance) -> Iterator[BinaryIO]:
    """Open an instance's file. If it is missing or has the wrong size, a copy may repair it."""
    open_after_repair = partial(repair.open_with_repair, archive, stored)
    if stored.file.is_damaged:
        opened = open_after_repair()
    else:
        opened = archive.files.open(stored.file.key, stored.file.size, open_after_repair)
    with opened as file:
        yield file


@contextmanager
def open_inflated(archive: Archive, stored: StoredInstance) -> Iterator[BinaryIO]:
    """Open an instance's file, inflated if it is deflated. The layout's offsets refer to this."""
    syntax = stored.file.syntax
    start = stored.file.data_start
    limits = archive.limits.for_stored_files()
    scratch = archive.incoming.scratch
    with (
        open_file(archive, stored) as file,
        part10.open_inflated(file, syntax, start, limits, scratch) as (inflated, _),
    ):
        yield inflated


def split_by_readability(
    archive: Archive, instances: Sequence[StoredInstance]
) -> tuple[list[StoredInstance], list[FilmroomError]]:
    """Return the instances whose files can be read, and an error for each of the others.

    A response has to know this before it starts, as its status cannot be taken back.
    """
    if len(instances) == 1 and not instances[0].file.is_damaged:  # reading it will tell
        return list(instances), []
    check = partial(_read_error, archive)
    if archive.settings.storage.url:
        with ThreadPoolExecutor(_BUCKET_CHECKS_AT_ONCE) as pool:
            errors = list(pool.map(check, instances))
    else:
        errors = list(map(check, instances))
    readable = [stored for stored, error in zip(instances, errors, strict=True) if error is None]
    return readable, [error for error in errors if error is not None]


def _read_error(archive: Archive, stored: StoredInstance) -> FilmroomError | None:
    """Return why an instance's file cannot be read, even after a repair; None if it can."""
    if not stored.file.is_damaged:
        with suppress(Damaged, FileWithheld):
            archive.files.check(stored.file.key, stored.file.size)
            return None
    try:
        repair.open_with_repair(archive, stored).close()
    except (Damaged, FileWithheld) as error:
        return error
    return None


def join_pieces(
    archive: Archive, stored: StoredInstance, syntax: TransferSyntax, pieces: Sequence[Bulk]
) -> Content:
    """Return stretches of an instance's file, such as a frame's fragments, as one content."""

    def read_range(first: int, stop: int) -> Iterator[bytes]:
        with open_inflated(archive, stored) as file:
            for piece in pieces:  # `first` and `stop` count from the start of this piece
                if first < piece.length and stop > 0:
                    yield from part10.read_bulk(file, piece, max(first, 0), min(stop, piece.length))
                first -= piece.length
                stop -= piece.length

    return Content.ranged(syntax, sum(piece.length for piece in pieces), read_range)


def layout_of(archive: Archive, stored: StoredInstance) -> Layout:
    """Return where an instance's frames and bulk values lie in its file."""

    def load() -> Layout:
        catalogued = locator.load_layout(archive.catalog, stored)
        if not may_have_split_rle_frames(catalogued, stored.file.syntax):
            return catalogued
        with open_inflated(archive, stored) as file:
            return with_rle_frames_joined(catalogued, file)

    return archive.cache.get_or_create(
        stored.file.identity, load, size_of=lambda layout: min(layout.memory_size, CACHE_SIZE // 4)
    )


def header_of(archive: Archive, stored: StoredInstance) -> Header:
    """Return an instance's header, with its corrections. Bulk values are read when asked for."""

    def read_bulk(path: str) -> bytes:
        value = layout_of(archive, stored).bulk[path]
        limit = archive.limits.frame_size
        if value.length > limit:
            raise Unconvertible(f"A table or an overlay passes limits.frame_size = {limit}")
        with open_inflated(archive, stored) as file:
            return b"".join(part10.read_bulk(file, value))

    def load() -> _CachedHeader:
        with archive.catalog.read() as connection:
            (json_text,) = locator.load_headers(connection, [stored])
        # A slide's header can outweigh the whole cache, and yet is needed for every tile.
        size = min(len(json_text) * _PARSED_JSON_GROWTH, CACHE_SIZE // 2)
        return _CachedHeader(Header(orjson.loads(json_text), read_bulk), size)

    key = (stored.file.identity, "header", stored.amendments)
    return archive.cache.get_or_create(key, load, size_of=lambda cached: cached.size).header


def frames_of(archive: Archive, stored: StoredInstance) -> FrameStack | None:
    """Return an instance's frames, or None if it has no pixel data. Decoded frames are cached."""

    def cached_frame(index: int, decode: Callable[[], Frame]) -> Frame:
        key = (stored.file.key, index)
        return archive.cache.get_or_create(key, decode, size_of=lambda frame: frame.words.nbytes)

    layout = layout_of(archive, stored)
    if layout.pixels is None:
        return None
    return FrameStack(
        layout,
        layout.pixels,
        stored.file.syntax,
        lambda: open_inflated(archive, stored),
        archive.limits,
        archive.incoming.scratch,
        cached_frame,
    )
