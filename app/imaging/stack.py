"""An instance's frames, decoded one at a time whatever its transfer syntax."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import BinaryIO

from app.config import Limits
from app.dicom import tags
from app.dicom.layout import Layout, Pixels
from app.dicom.part10 import Scratch
from app.dicom.transfer_syntaxes import Syntax
from app.errors import NotFound, Unconvertible
from app.imaging import codecs, frames, video
from app.imaging.frames import Frame


def _forget(index: int, decode: Callable[[], Frame]) -> Frame:
    return decode()


@dataclass(frozen=True)
class Stack:
    layout: Layout
    pixels: Pixels
    syntax: Syntax
    open: Callable[[], AbstractContextManager[BinaryIO]]
    """Gives the file to which the layout refers."""
    limits: Limits
    scratch: Scratch
    remember: Callable[[int, Callable[[], Frame]], Frame] = _forget
    chosen: Sequence[int] | None = None
    """If the stack stands for only some of the file's frames, which."""

    def only(self, indices: Sequence[int]) -> "Stack":
        self.require(indices)
        return replace(self, pixels=replace(self.pixels, frames=len(indices)), chosen=indices)

    def as_stored(self) -> Iterator[bytes]:
        with self.open() as file:
            yield from (self._read(file, index) for index in range(self.pixels.frames))

    @property
    def is_native(self) -> bool:
        value = self.layout.pixel_data
        return value is not None and value.fragments is None

    @property
    def is_video(self) -> bool:
        return self.syntax.video and not self.is_native

    @property
    def count(self) -> int:
        """How many frames there are to ask for."""
        found = len(self.chosen) if self.chosen else self.layout.frame_count
        return self.pixels.frames if self.is_video and found else found

    @property
    def frame_size(self) -> int:
        """The bytes that one decoded frame takes."""
        pixels = self.pixels
        return pixels.rows * pixels.columns * pixels.samples * -(-pixels.bits_allocated // 8)

    def require(self, indices: Iterable[int]) -> None:
        """Check that these frames, counted from 0, exist."""
        last = max(indices, default=0)
        if last >= max(self.pixels.frames, 1):
            raise NotFound(f"There is no frame {last + 1}; the last is {self.pixels.frames}")
        if last >= self.count:
            raise Unconvertible(
                f"The pixel data holds {self.count} of the {self.pixels.frames} frames "
                f"of {self.pixels.rows} by {self.pixels.columns} that the header describes"
            )

    def check(self, index: int = 0) -> None:
        """Refuse what can be seen to be undecodable without decoding it."""
        self._check_header()
        self.require([index])
        if self.is_video:
            video.require_library()
        elif not self.is_native:
            with self.open() as file:
                codecs.inspect(self._read(file, index), self.syntax, self.pixels)

    def frame(self, index: int) -> Frame:
        (only,) = self.frames([index])
        return only

    def frames(self, indices: Sequence[int] | None = None) -> Iterator[Frame]:
        wanted = range(self.pixels.frames) if indices is None else indices
        self._check_header()
        self.require(wanted[-1:] if isinstance(wanted, range) else wanted)
        with self.open() as file:
            if self.is_video:
                with self.scratch() as stream:
                    stream.writelines(self.layout.read_frame(file, 0))
                    yield from video.decode(stream, self.pixels, wanted)
            else:
                yield from (self._decode(file, index) for index in wanted)

    def _decode(self, file: BinaryIO, index: int) -> Frame:
        if self.is_native:
            return frames.from_native(self._read(file, index), self.pixels)
        return self.remember(
            self._in_file(index),
            lambda: codecs.decode(self._read(file, index), self.syntax, self.pixels),
        )

    def _in_file(self, index: int) -> int:
        return self.chosen[index] if self.chosen else index

    def _read(self, file: BinaryIO, index: int) -> bytes:
        index = self._in_file(index)
        if not self.is_native:
            self._check_size(sum(length for _, length in self.layout.fragments_of(index)))
        return b"".join(self.layout.read_frame(file, index))

    def _check_header(self) -> None:
        pixels = self.pixels
        self._check_size(self.frame_size)
        sizes = (1, 8, 16, 32, 64) if pixels.tag == tags.PIXEL_DATA else (32, 64)
        if not self.frame_size or pixels.bits_allocated not in sizes:
            raise Unconvertible(
                f"The header describes no pixels that can be read: {pixels.rows} rows, "
                f"{pixels.columns} columns, {pixels.bits_allocated} bits allocated"
            )

    def _check_size(self, size: int) -> None:
        if size > (limit := self.limits.frame_size):
            raise Unconvertible(f"A frame of {size} bytes passes limits.frame_size = {limit}")
