"""Read and decode an instance's frames one at a time, whatever its transfer syntax."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import BinaryIO

from app.config import Limits
from app.dicom import tags
from app.dicom.layout import Layout, Pixels
from app.dicom.part10 import Scratch
from app.dicom.transfer_syntaxes import TransferSyntax
from app.errors import NotFound, Unconvertible
from app.imaging import codecs, frames, video
from app.imaging.frames import Frame


def _without_cache(index: int, decode: Callable[[], Frame]) -> Frame:
    return decode()


@dataclass(frozen=True)
class FrameStack:
    """The frames of one instance, which are read from its file on demand. Indices count from 0."""

    layout: Layout
    pixels: Pixels
    syntax: TransferSyntax
    open: Callable[[], AbstractContextManager[BinaryIO]]
    """Opens the file to which the layout refers."""
    limits: Limits
    scratch: Scratch
    remember: Callable[[int, Callable[[], Frame]], Frame] = _without_cache
    """May cache decoded frames. It gets a frame's index in the file and a way to decode it."""
    chosen: Sequence[int] | None = None
    """The frames' indices in the file, if the stack stands for only some of the file's frames."""

    def select(self, indices: Sequence[int]) -> "FrameStack":
        """Return a stack of only these frames."""
        self.require_frames(indices)
        return replace(self, pixels=replace(self.pixels, frames=len(indices)), chosen=indices)

    def stored_frames(self) -> Iterator[bytes]:
        """Yield each frame's bytes as the file has them, without decoding."""
        with self.open() as file:
            for index in range(self.pixels.frames):
                yield self._read(file, index)

    @property
    def is_native(self) -> bool:
        """Whether the pixel data is in native format, and not encapsulated."""
        pixel_data = self.layout.pixel_data
        return pixel_data is not None and pixel_data.fragments is None

    @property
    def is_video(self) -> bool:
        return self.syntax.video and not self.is_native

    @property
    def count(self) -> int:
        """How many frames the pixel data holds, which may differ from what the header says."""
        count = len(self.chosen) if self.chosen else self.layout.frame_count
        if self.is_video and count:
            return self.pixels.frames  # a video's frames cannot be counted without decoding it
        return count

    @property
    def frame_size(self) -> int:
        """How many bytes one decoded frame takes."""
        pixels = self.pixels
        bytes_per_sample = (pixels.bits_allocated + 7) // 8
        return pixels.rows * pixels.columns * pixels.samples * bytes_per_sample

    def require_frames(self, indices: Iterable[int]) -> None:
        """Refuse frames that the header does not describe, or that the pixel data lacks."""
        last = max(indices, default=0)
        if last >= max(self.pixels.frames, 1):
            raise NotFound(f"There is no frame {last + 1}; the last is {self.pixels.frames}")
        if last >= self.count:
            raise Unconvertible(
                f"The pixel data holds {self.count} of the {self.pixels.frames} frames "
                f"of {self.pixels.rows} by {self.pixels.columns} that the header describes"
            )

    def check_decodable(self, index: int = 0) -> None:
        """Refuse a frame that is plainly undecodable, without decoding it."""
        self._check_header()
        self.require_frames([index])
        if self.is_video:
            video.require_library()
        elif not self.is_native:
            with self.open() as file:
                codecs.inspect(self._read(file, index), self.syntax, self.pixels)

    def frame(self, index: int) -> Frame:
        """Decode one frame."""
        (frame,) = self.frames([index])
        return frame

    def frames(self, indices: Sequence[int] | None = None) -> Iterator[Frame]:
        """Decode these frames, or all frames, one at a time."""
        if indices is None:
            indices = range(self.pixels.frames)
        self._check_header()
        # A faulty header can make a range huge, so only the end of a range is checked.
        self.require_frames(indices[-1:] if isinstance(indices, range) else indices)
        with self.open() as file:
            if self.is_video:
                with self.scratch() as stream:
                    stream.writelines(self.layout.read_frame(file, 0))
                    in_file = [self.chosen[index] for index in indices] if self.chosen else indices
                    yield from video.decode(stream, self.pixels, in_file)
            else:
                for index in indices:
                    yield self._decode(file, index)

    def _decode(self, file: BinaryIO, index: int) -> Frame:
        if self.is_native:
            return frames.from_native(self._read(file, index), self.pixels)
        return self.remember(
            self._index_in_file(index),
            lambda: codecs.decode(self._read(file, index), self.syntax, self.pixels),
        )

    def _index_in_file(self, index: int) -> int:
        return self.chosen[index] if self.chosen else index

    def _read(self, file: BinaryIO, index: int) -> bytes:
        index_in_file = self._index_in_file(index)
        if not self.is_native:
            fragments = self.layout.fragments_of(index_in_file)
            self._check_size(sum(length for _, length in fragments))
        return b"".join(self.layout.read_frame(file, index_in_file))

    def _check_header(self) -> None:
        pixels = self.pixels
        self._check_size(self.frame_size)
        valid_bits = (1, 8, 16, 32, 64) if pixels.tag == tags.PIXEL_DATA else (32, 64)
        if not self.frame_size or pixels.bits_allocated not in valid_bits:
            raise Unconvertible(
                f"The header describes no pixels that can be read: {pixels.rows} rows, "
                f"{pixels.columns} columns, {pixels.bits_allocated} bits allocated"
            )

    def _check_size(self, size: int) -> None:
        limit = self.limits.frame_size
        if size > limit:
            raise Unconvertible(f"A frame of {size} bytes passes limits.frame_size = {limit}")
