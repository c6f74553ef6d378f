"""Ways into one stored instance: its file, its header, its bulk values and its frames."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import BinaryIO

import orjson

from app.catalog import locator
from app.catalog.records import StoredInstance
from app.dicom import part10, transfer_syntaxes
from app.dicom.dataset import Bulk
from app.dicom.header import Header
from app.dicom.layout import Layout
from app.dicom.transfer_syntaxes import Syntax
from app.errors import Archived, Damaged, FilmroomError, Unconvertible
from app.imaging.frames import Frame
from app.imaging.stack import Stack
from app.services.archive import Archive
from app.services.cache import CACHE_SIZE
from app.services.stored_files import repair

_PARSED_GROWTH = 10
_CHECKS_AT_ONCE = 16


@dataclass(frozen=True)
class Content:
    """Bytes that are read only when asked for."""

    syntax: Syntax
    read: Callable[[], Iterator[bytes]]
    size: int | None = None
    read_range: Callable[[int, int], Iterator[bytes]] | None = None

    @classmethod
    def ranged(
        cls, syntax: Syntax, size: int, read: Callable[[int, int], Iterator[bytes]]
    ) -> "Content":
        return cls(syntax, lambda: read(0, size), size, read)

    @classmethod
    def of(cls, data: bytes) -> "Content":
        return cls.ranged(
            transfer_syntaxes.EXPLICIT, len(data), lambda first, stop: iter([data[first:stop]])
        )


@contextmanager
def open_file(archive: Archive, stored: StoredInstance) -> Iterator[BinaryIO]:
    """A file that is missing, or has the wrong size, is mended from a copy if one has it."""
    held, instead = stored.file, partial(repair.open_despite_fault, archive, stored)
    with instead() if held.is_damaged else archive.files.open(held.key, held.size, instead) as file:
        yield file


def sort_out(
    archive: Archive, instances: Sequence[StoredInstance]
) -> tuple[list[StoredInstance], list[FilmroomError]]:
    """The instances whose files can be read, and why the others' cannot.

    A response has to know this before it starts, as its status cannot be taken back.
    """

    def fault_of(stored: StoredInstance) -> FilmroomError | None:
        with suppress(Damaged, Archived):
            if not stored.file.is_damaged:
                archive.files.check(stored.file.key, stored.file.size)
                return None
        try:
            repair.open_despite_fault(archive, stored).close()
        except (Damaged, Archived) as error:
            return error
        return None

    if len(instances) == 1 and not instances[0].file.is_damaged:  # reading it will tell
        return list(instances), []
    if archive.settings.storage.url:
        with ThreadPoolExecutor(_CHECKS_AT_ONCE) as pool:
            faults = list(pool.map(fault_of, instances))
    else:
        faults = list(map(fault_of, instances))
    sound = [each for each, fault in zip(instances, faults, strict=True) if fault is None]
    return sound, [each for each in faults if each]


@contextmanager
def open_plain(archive: Archive, stored: StoredInstance) -> Iterator[BinaryIO]:
    """The file to which the layout's offsets refer."""
    held, scratch = stored.file, archive.incoming.scratch
    with (
        open_file(archive, stored) as file,
        part10.plain(file, held.syntax, held.data_start, archive.limits, scratch) as (plain, _),
    ):
        yield plain


def joined(
    archive: Archive, stored: StoredInstance, syntax: Syntax, pieces: Sequence[Bulk]
) -> Content:
    def read_range(first: int, stop: int) -> Iterator[bytes]:
        with open_plain(archive, stored) as file:
            for piece in pieces:
                if first < piece.length and stop > 0:
                    yield from part10.read_bulk(file, piece, max(first, 0), min(stop, piece.length))
                first, stop = first - piece.length, stop - piece.length

    return Content.ranged(syntax, sum(piece.length for piece in pieces), read_range)


def layout_of(archive: Archive, stored: StoredInstance) -> Layout:
    """Return where an instance's frames and bulk values lie in its file."""
    load = partial(locator.layout, archive.catalog, stored)
    return archive.cache.get_or_create(
        stored.file.identity, load, lambda layout: min(layout.weight, CACHE_SIZE // 4)
    )


def header(archive: Archive, stored: StoredInstance) -> Header:
    def read_bulk(path: str) -> bytes:
        value = layout_of(archive, stored).bulk[path]
        if value.length > (limit := archive.limits.frame_size):
            raise Unconvertible(f"A table or an overlay passes limits.frame_size = {limit}")
        with open_plain(archive, stored) as file:
            return b"".join(part10.read_bulk(file, value))

    def load() -> tuple[Header, int]:
        with archive.catalog.read() as connection:
            (text,) = locator.headers(connection, [stored])
        # A slide's header can outweigh the whole store, and yet is needed for every tile.
        weight = min(len(text) * _PARSED_GROWTH, CACHE_SIZE // 2)
        return Header(orjson.loads(text), read_bulk), weight

    return archive.cache.get_or_create(
        (stored.file.identity, "header", stored.amendments), load, lambda loaded: loaded[1]
    )[0]


def stack(archive: Archive, stored: StoredInstance) -> Stack | None:
    """None if the instance has no pixel data."""

    def remember(index: int, decode: Callable[[], Frame]) -> Frame:
        return archive.cache.get_or_create(
            (stored.file.key, index), decode, lambda frame: frame.words.nbytes
        )

    layout = layout_of(archive, stored)
    if layout.pixels is None:
        return None
    return Stack(
        layout,
        layout.pixels,
        stored.file.syntax,
        lambda: open_plain(archive, stored),
        archive.limits,
        archive.incoming.scratch,
        remember,
    )


class Trial:
    """Finds out, before a response starts, which of its images cannot be decoded.

    The first frames are really decoded, and remembered for when they are sent. Doing that for a
    whole study would delay its first byte by minutes, so the rest only have their headers checked.
    """

    def __init__(self) -> None:
        self._allowance = CACHE_SIZE // 2

    def run(self, stack: Stack, indices: Sequence[int]) -> Frame | None:
        """The last frame that was decoded."""
        stack.check(indices[0])
        if stack.is_native or self._allowance <= 0:
            return None
        count = 1 if stack.is_video else max(self._allowance // stack.frame_size, 1)
        tried = indices[:count]
        self._allowance -= len(tried) * stack.frame_size
        return deque(stack.frames(tried), maxlen=1)[0]
