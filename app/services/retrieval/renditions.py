"""Make and read renditions: an image's frames, kept ready in a syntax of `storage.renditions`.

A rendition holds the very bytes that converting the received file gives. So whatever is wrong
with one costs only time: it is removed, and the frames are converted as they go out.
"""

import logging
import shutil
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

from app.catalog import file_rows
from app.catalog.records import StoredInstance
from app.dicom import transfer_syntaxes
from app.dicom.transfer_syntaxes import TransferSyntax
from app.errors import Damaged, OutOfSpace, Unavailable, Unconvertible
from app.imaging import rendition_files, transcode
from app.imaging.codecs import EncodedFrame
from app.imaging.decoding import FrameStack
from app.imaging.rendition_files import Index, Source
from app.services import jobs
from app.services.archive import Archive
from app.services.cache import CACHE_SIZE
from app.services.retrieval import instance_files
from app.storage.disk_errors import translate_disk_errors
from app.storage.renditions import RenditionName

log = logging.getLogger(__name__)

FREE_DISK_FACTOR = 5
"""Renditions leave this many times `limits.free_disk` free, so that they never stop a store."""


@dataclass(frozen=True)
class Rendition:
    """The ready frames of one instance in one syntax."""

    archive: Archive
    stored: StoredInstance
    syntax: TransferSyntax
    index: Index

    def frames(self, indices: Sequence[int] | None = None) -> Iterator[EncodedFrame]:
        """Yield these frames, or all. Any that the rendition cannot give are converted."""
        if indices is None:
            indices = range(self.index.pixels.frames)
        name = _name_of(self.stored, self.syntax)
        given = 0
        try:
            with (
                translate_disk_errors(),
                self.archive.renditions.open(name, self.index.file_size) as file,
            ):
                for index in indices:
                    frame = self.index.read_frame(file, index)
                    given += 1
                    self.archive.meter.add("rendition_frames")
                    yield frame
        except Damaged as error:
            _discard(self.archive, self.stored, name, error)
        except Unavailable as error:
            log.warning("A rendition of instance %s cannot be read: %s", self.stored.uid, error)
        if given < len(indices):
            stack = instance_files.frames_of(self.archive, self.stored)
            assert stack
            yield from _convert(stack, indices[given:], self.syntax)

    def read(self, indices: Sequence[int]) -> Iterator[bytes]:
        """Yield the bytes of these frames."""
        return (frame.data for frame in self.frames(indices))


def listed_syntaxes(archive: Archive) -> list[TransferSyntax]:
    """Return the syntaxes in which the settings ask for renditions."""
    uids = dict.fromkeys(archive.settings.storage.renditions)
    return [transfer_syntaxes.by_uid(uid) for uid in uids]


def find(archive: Archive, stored: StoredInstance, syntax: TransferSyntax) -> Rendition | None:
    """Return the rendition that has an instance's frames in a syntax, if there is one."""
    if syntax.native:  # the frames are the same in each of these
        syntax = transfer_syntaxes.EXPLICIT
    if syntax.uid not in archive.settings.storage.renditions or not _is_suitable(stored, syntax):
        return None
    pixels = instance_files.layout_of(archive, stored).pixels
    if pixels is None:
        return None
    name = _name_of(stored, syntax)

    def read_index() -> Index:
        with translate_disk_errors(), archive.renditions.open(name) as file:
            try:
                source = Source(stored.file.sha256, pixels, syntax.uid)
                return rendition_files.read_index(file, source)
            except Damaged as error:
                _discard(archive, stored, name, error)
                raise

    try:
        index = archive.cache.get_or_create(
            name.key, read_index, size_of=lambda index: min(index.memory_size, CACHE_SIZE // 4)
        )
    except (Damaged, Unavailable):
        return None
    return Rendition(archive, stored, syntax, index)


def make(archive: Archive, stored: StoredInstance, syntax: TransferSyntax) -> bool:
    """Make an instance's rendition in a syntax, and tell whether the instance is one to have it.

    Raises `Damaged` if the received file is, and `Unconvertible` if a frame cannot be converted.
    """
    stack = instance_files.frames_of(archive, stored) if _is_suitable(stored, syntax) else None
    if stack is None or not _can_be_kept(stack, syntax):
        return False
    _check_free_disk(archive)
    # Damage that a repair later mends in the file must not live on in its rendition.
    archive.location.check_intact(stored.file.key, stored.file.sha256)
    name = _name_of(stored, syntax)
    source = Source(stored.file.sha256, stack.pixels, syntax.uid)
    spool = archive.incoming.new_spool_for_copy()
    try:
        with translate_disk_errors(), archive.incoming.scratch() as scratch:
            frames = _convert(stack, range(stack.pixels.frames), syntax, is_for_keeping=True)
            for chunk in rendition_files.encode(source, frames, scratch):
                spool.write(chunk)
        spool.close()
        archive.renditions.keep(name, spool)
    finally:
        spool.discard()
    # A purge that came meanwhile has not seen this file.
    with archive.catalog.read() as connection:
        is_still_held = bool(file_rows.catalogued_keys(connection, [stored.file.key]))
    if not is_still_held:
        archive.renditions.remove([name])
    return is_still_held


def _name_of(stored: StoredInstance, syntax: TransferSyntax) -> RenditionName:
    return RenditionName(syntax.uid, stored.file.key)


def _is_suitable(stored: StoredInstance, syntax: TransferSyntax) -> bool:
    """Tell whether a file's syntax calls for a rendition. A lossy one would grow tenfold."""
    stored_syntax = stored.file.syntax
    is_the_same = stored_syntax == syntax or (stored_syntax.native and syntax.native)
    return not (is_the_same or stored_syntax.lossy or stored.file.is_damaged)


def _can_be_kept(stack: FrameStack, syntax: TransferSyntax) -> bool:
    """Tell whether the header allows the conversion. Frames of one bit do not end with a byte."""
    if not transcode.is_needed(stack, syntax) or stack.pixels.bits_allocated == 1:
        return False
    try:
        transcode.check_convertible(stack, syntax, as_one_value=True)
    except Unconvertible:
        return False
    return True


def _convert(
    stack: FrameStack, indices: Sequence[int], syntax: TransferSyntax, is_for_keeping: bool = False
) -> Iterator[EncodedFrame]:
    for decoded in stack.frames(indices):
        if is_for_keeping:
            jobs.stop_if_cancelled()
            if decoded.lossy:  # a header would have to say so, and a rendition has none
                raise Unconvertible("The codestream is lossy, whatever its label")
        yield transcode.encode_frame(decoded, stack.pixels, syntax, transcode.DEFAULT_QUALITY)


def _check_free_disk(archive: Archive) -> None:
    needed = FREE_DISK_FACTOR * archive.limits.free_disk
    is_on_disk = archive.settings.storage.url is None
    if is_on_disk and shutil.disk_usage(archive.settings.data).free < needed:
        raise OutOfSpace(
            f"No renditions are made while the disk has less free than {needed} bytes, "
            f"which is {FREE_DISK_FACTOR} times limits.free_disk"
        )


def _discard(archive: Archive, stored: StoredInstance, name: RenditionName, error: Damaged) -> None:
    """Remove a rendition that is no good, so that the next pass makes it again."""
    log.info("A rendition of instance %s is not used. %s", stored.uid, error)
    with suppress(Unavailable):
        archive.renditions.remove([name])
