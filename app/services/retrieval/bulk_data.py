"""Give out an instance's frames and bulk data, as stored or in another transfer syntax."""

from collections.abc import Iterator, Sequence
from functools import partial

from app.catalog.records import StoredInstance
from app.dicom import transfer_syntaxes
from app.dicom.dataset import Bulk
from app.dicom.transfer_syntaxes import TransferSyntax
from app.errors import NotFound, Unconvertible
from app.imaging import transcode
from app.imaging.decoding import FrameStack
from app.imaging.frames import to_native
from app.services.archive import Archive
from app.services.retrieval import instance_files, renditions
from app.services.retrieval.decode_check import DecodeCheck
from app.services.retrieval.instance_files import Content

_MAX_FRAMES = 1_000_000


class BulkData:
    """The bulk data of one instance. Each value is named by the path in its BulkDataURI.

    Asking for a native syntax means asking for uncompressed, little-endian bytes.
    """

    def __init__(self, archive: Archive, stored: StoredInstance, trial: DecodeCheck) -> None:
        self.stored = stored
        self._archive = archive
        self._decode_check = trial
        self._layout = instance_files.layout_of(archive, stored)
        self.pixel_path = f"{self._layout.pixels.tag:08X}" if self._layout.pixels else None

    @property
    def paths(self) -> list[str]:
        """The paths of all the instance's bulk values."""
        return list(self._layout.bulk)

    def stored_syntax(self, path: str | None) -> TransferSyntax:
        """Return the syntax in which a value can be had without converting it."""
        is_native = self._value_at(path).fragments is None
        return transfer_syntaxes.EXPLICIT if is_native else self.stored.file.syntax

    def frames(self, numbers: Sequence[int] | None, syntax: TransferSyntax) -> list[Content]:
        """Return frames by their numbers from 1, or all of them. A stored video is one stream."""
        stack = self._stack()
        indices: Sequence[int]
        if numbers is None:
            indices = range(stack.pixels.frames)
            stack.require_frames([stack.pixels.frames - 1])
        else:
            indices = [number - 1 for number in numbers]
            stack.require_frames(indices)
        is_one_stream = stack.is_video and syntax == stack.syntax
        if len(indices) > _MAX_FRAMES and not is_one_stream:
            raise Unconvertible(f"More than {_MAX_FRAMES} frames come only within their instance")

        if not transcode.is_needed(stack, syntax):
            if is_one_stream:
                indices = [0]
            return [self._stored_frame(stack, index, syntax) for index in indices]
        size = transcode.native_size(stack.pixels, 1) if syntax.native else None
        if rendition := renditions.find(self._archive, self.stored, syntax):
            return [Content(syntax, partial(rendition.read, [index]), size) for index in indices]
        self._check_convertible(stack, indices, syntax, as_one_value=False)
        convert = partial(transcode.convert_frame, stack, syntax, transcode.DEFAULT_QUALITY)
        return [Content(syntax, partial(convert, index), size) for index in indices]

    def bulk(self, path: str, syntax: TransferSyntax) -> list[Content]:
        """Return a bulk value: in one piece if uncompressed, and else a codestream for each frame.

        Fragments that cannot be told apart into frames come as stored, in one piece.
        """
        value = self._value_at(path)
        stored_syntax = self.stored_syntax(path)
        is_pixel_data = path == self.pixel_path
        if syntax.native and stored_syntax.native:
            return [instance_files.join_pieces(self._archive, self.stored, syntax, [value])]
        if is_pixel_data and syntax.native:
            return [self._decompressed_pixel_data(self._stack(), syntax)]
        pixels = self._layout.pixels
        has_all_frames = pixels is not None and self._stack().count == pixels.frames
        if is_pixel_data and (has_all_frames or syntax != stored_syntax):
            return self.frames(None, syntax)
        if syntax != stored_syntax or not value.fragments:
            raise Unconvertible(
                f"The value at {path} comes only as it is stored, in {stored_syntax.name}"
            )
        fragments = [Bulk(*extent) for extent in value.fragments[1:]]  # after the offset table
        return [instance_files.join_pieces(self._archive, self.stored, syntax, fragments)]

    def _value_at(self, path: str | None) -> Bulk:
        """Return where a value lies, or raise `NotFound`. None stands for absent pixel data."""
        if path not in self._layout.bulk:
            missing = f"bulk value at {path}" if path else "pixel data"
            raise NotFound(f"Instance {self.stored.uid} has no {missing}")
        return self._layout.bulk[path]

    def _stack(self) -> FrameStack:
        self._value_at(self.pixel_path)  # raises if there is no pixel data
        stack = instance_files.frames_of(self._archive, self.stored)
        assert stack
        return stack

    def _check_convertible(
        self, stack: FrameStack, indices: Sequence[int], syntax: TransferSyntax, as_one_value: bool
    ) -> None:
        transcode.check_convertible(stack, syntax, as_one_value)
        decoded_frame = self._decode_check.run(stack, indices)
        transcode.refuse_repeated_loss(decoded_frame, syntax)

    def _stored_frame(self, stack: FrameStack, index: int, syntax: TransferSyntax) -> Content:
        if not stack.is_native:
            fragments = [Bulk(*extent) for extent in self._layout.fragments_of(index)]
            return instance_files.join_pieces(self._archive, self.stored, syntax, fragments)

        def read() -> Iterator[bytes]:
            with stack.open() as file:
                yield from self._layout.read_frame(file, index)

        size = (stack.pixels.frame_bits + 7) // 8  # rounded up to whole bytes
        return Content(syntax, read, size)

    def _decompressed_pixel_data(self, stack: FrameStack, syntax: TransferSyntax) -> Content:
        """Return all frames as one native value. A byte range decodes only the frames in it."""
        pixels = stack.pixels
        all_indices = range(pixels.frames)
        rendition = renditions.find(self._archive, self.stored, syntax)
        if rendition is None:
            self._check_convertible(stack, all_indices, syntax, as_one_value=True)
        # Frames are decoded in groups that end on a byte. Eight always do, even if of one bit.
        frames_per_group = 8 if pixels.bits_allocated == 1 else 1
        group_size = transcode.native_size(pixels, frames_per_group)

        def read_range(first: int, stop: int) -> Iterator[bytes]:
            first_group = first // group_size
            stop_group = (stop + group_size - 1) // group_size
            indices = all_indices[first_group * frames_per_group : stop_group * frames_per_group]
            position = first_group * group_size
            chunks = (
                rendition.read(indices) if rendition else to_native(stack.frames(indices), pixels)
            )
            for chunk in chunks:
                yield chunk[max(first - position, 0) : max(stop - position, 0)]
                position += len(chunk)

        return Content.ranged(syntax, transcode.native_size(pixels, pixels.frames), read_range)
