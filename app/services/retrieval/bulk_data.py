"""Give out frames and bulk values, as stored or in another syntax."""

from collections.abc import Iterator, Sequence
from functools import partial

from app.catalog.records import StoredInstance
from app.dicom import transfer_syntaxes
from app.dicom.dataset import Bulk
from app.dicom.transfer_syntaxes import Syntax
from app.errors import NotFound, Unconvertible
from app.imaging import transcode
from app.imaging.frames import to_native
from app.imaging.stack import Stack
from app.services.archive import Archive
from app.services.retrieval import instance_files
from app.services.retrieval.instance_files import Content, Trial

_MOST_PARTS = 1_000_000


class Values:
    """One instance's. A native syntax stands for little-endian bytes."""

    def __init__(self, archive: Archive, stored: StoredInstance, trial: Trial) -> None:
        self.stored = stored
        self._archive = archive
        self._trial = trial
        self._layout = instance_files.layout_of(archive, stored)
        self.pixel_path = f"{self._layout.pixels.tag:08X}" if self._layout.pixels else None

    @property
    def paths(self) -> list[str]:
        return list(self._layout.bulk)

    def held_syntax(self, path: str | None) -> Syntax:
        is_native = self._value(path).fragments is None
        return transfer_syntaxes.EXPLICIT if is_native else self.stored.file.syntax

    def frames(self, numbers: Sequence[int] | None, syntax: Syntax) -> list[Content]:
        """Frames counted from 1, or all of them. A video as stored is one stream."""
        stack = self._stack()
        indices = range(stack.pixels.frames) if numbers is None else [n - 1 for n in numbers]
        stack.require([stack.pixels.frames - 1] if numbers is None else indices)
        is_one_stream = stack.is_video and syntax == stack.syntax
        if len(indices) > _MOST_PARTS and not is_one_stream:
            raise Unconvertible(f"More than {_MOST_PARTS} frames come only within their instance")
        if not transcode.is_needed(stack, syntax):
            return [
                self._as_stored(stack, index, syntax)
                for index in ([0] if is_one_stream else indices)
            ]
        self._check(stack, indices, syntax, as_one_value=False)
        size = transcode.native_size(stack.pixels, 1) if syntax.native else None
        convert = partial(transcode.frame, stack, syntax, transcode.DEFAULT_QUALITY)
        return [Content(syntax, partial(convert, index), size) for index in indices]

    def bulk(self, path: str, syntax: Syntax) -> list[Content]:
        """One piece if it is uncompressed, and otherwise a codestream for each frame."""
        value, held = self._value(path), self.held_syntax(path)
        if syntax.native and held.native:
            return [instance_files.joined(self._archive, self.stored, syntax, [value])]
        if path == self.pixel_path and syntax.native:
            return [self._decompressed(self._stack(), syntax)]
        is_whole = self._layout.pixels and self._stack().count == self._layout.pixels.frames
        if path == self.pixel_path and (is_whole or syntax != held):
            return self.frames(None, syntax)
        if syntax != held or not value.fragments:
            raise Unconvertible(f"The value at {path} comes only as it is stored, in {held.name}")
        pieces = [Bulk(*extent) for extent in value.fragments[1:]]
        return [instance_files.joined(self._archive, self.stored, syntax, pieces)]

    def _value(self, path: str | None) -> Bulk:
        if path not in self._layout.bulk:
            what = f"bulk value at {path}" if path else "pixel data"
            raise NotFound(f"Instance {self.stored.uid} has no {what}")
        return self._layout.bulk[path]

    def _stack(self) -> Stack:
        self._value(self.pixel_path)
        stack = instance_files.stack(self._archive, self.stored)
        assert stack
        return stack

    def _check(
        self, stack: Stack, indices: Sequence[int], syntax: Syntax, as_one_value: bool
    ) -> None:
        transcode.check(stack, syntax, as_one_value)
        transcode.check_loss(self._trial.run(stack, indices), syntax)

    def _as_stored(self, stack: Stack, index: int, syntax: Syntax) -> Content:
        if not stack.is_native:
            pieces = [Bulk(*extent) for extent in self._layout.fragments_of(index)]
            return instance_files.joined(self._archive, self.stored, syntax, pieces)

        def read() -> Iterator[bytes]:
            with stack.open() as file:
                yield from self._layout.read_frame(file, index)

        return Content(syntax, read, (stack.pixels.frame_bits + 7) // 8)

    def _decompressed(self, stack: Stack, syntax: Syntax) -> Content:
        pixels = stack.pixels
        self._check(stack, range(pixels.frames), syntax, as_one_value=True)
        # Eight frames always end on a byte, even if they are of one bit.
        group = 8 if pixels.bits_allocated == 1 else 1
        group_size = transcode.native_size(pixels, group)

        def read_range(first: int, stop: int) -> Iterator[bytes]:
            begin, end = first // group_size, -(-stop // group_size)
            position = begin * group_size
            for chunk in to_native(
                stack.frames(range(pixels.frames)[begin * group : end * group]), pixels
            ):
                yield chunk[max(first - position, 0) : max(stop - position, 0)]
                position += len(chunk)

        return Content.ranged(syntax, transcode.native_size(pixels, pixels.frames), read_range)
