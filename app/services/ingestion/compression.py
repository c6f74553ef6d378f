"""Compress a received image into the storage syntax, if one is set and nothing is lost by it."""

import logging
from contextlib import nullcontext
from functools import partial
from typing import BinaryIO

import numpy as np

from app.dicom import part10, transfer_syntaxes, writer
from app.dicom.layout import Layout
from app.dicom.transfer_syntaxes import TransferSyntax
from app.errors import FilmroomError
from app.imaging import transcode
from app.imaging.decoding import FrameStack
from app.services.archive import Archive
from app.services.ingestion.validation import ReceivedFile, validate
from app.services.stored_files.parsing import content_digest, parse_file
from app.storage.disk_errors import translate_disk_errors
from app.storage.spool import Spool

log = logging.getLogger(__name__)

_FULL_QUALITY = 100


def compress(archive: Archive, received: ReceivedFile) -> None:
    """Swap a received file for a smaller one in `storage.syntax`, which has the same pixels.

    Whatever goes wrong, the file stays as it came.
    """
    syntax_uid = archive.settings.storage.syntax
    if syntax_uid is None or not received.preface.syntax.native:
        return
    spare_spool = None
    try:
        spare_spool = archive.incoming.new_spool()
        with translate_disk_errors(), received.spool.open() as file:
            syntax = transfer_syntaxes.by_uid(syntax_uid)
            compressed = _write_compressed(archive, received, file, syntax, spare_spool)
            if compressed is not None:
                received.origin = content_digest(archive, file)
                received.preface = compressed.preface
                received.entry = compressed.entry
                # After the swap, the uncompressed file is the one that is discarded.
                received.spool, spare_spool = spare_spool, received.spool
                received.forget_comparisons()
    except FilmroomError as error:
        log.debug("%s is kept as it came: %s", received.uid, error)
    finally:
        if spare_spool:
            spare_spool.discard()


def _write_compressed(
    archive: Archive, received: ReceivedFile, file: BinaryIO, syntax: TransferSyntax, spool: Spool
) -> ReceivedFile | None:
    """Write a compressed copy to `spool`. Return it if it is smaller and has the same pixels."""
    with (
        parse_file(archive, file) as (_, data_set, inflated),
        archive.incoming.scratch() as scratch,
    ):
        original_frames = _frames_of(archive, received, inflated)
        if original_frames is None or not _has_only_frames(original_frames):
            return None
        transcode.check_convertible(original_frames, syntax, as_one_value=True)
        converted = transcode.convert(data_set, original_frames, syntax, _FULL_QUALITY, scratch)
        spool.write(
            part10.encode_file_meta(
                received.entry.sop_class, received.uid, syntax.uid, settings=archive.settings.dicom
            )
        )
        for chunk in writer.encode(converted, syntax, partial(part10.read_bulk, inflated)):
            spool.write(chunk)
        spool.close()
        if spool.size >= received.spool.size:
            return None

        compressed = validate(archive, spool, received.source, archive.limits.for_stored_files())
        with spool.open() as compressed_file:
            compressed_frames = _frames_of(archive, compressed, compressed_file)
            assert compressed_frames
            return compressed if _are_equal(original_frames, compressed_frames) else None


def _are_equal(original: FrameStack, compressed: FrameStack) -> bool:
    """Tell whether every frame decodes to the same pixels."""
    pairs = zip(original.frames(), compressed.frames(), strict=True)
    return all(np.array_equal(before.words, after.words) for before, after in pairs)


def _has_only_frames(stack: FrameStack) -> bool:
    """Tell whether native Pixel Data holds just the frames that the header counts, and padding.

    Bytes beyond those may be frames too, and would be dropped.
    """
    pixel_data = stack.layout.pixel_data
    frames_size = transcode.native_size(stack.pixels, stack.pixels.frames)
    return pixel_data is not None and stack.is_native and 0 <= pixel_data.length - frames_size <= 1


def _frames_of(archive: Archive, received: ReceivedFile, file: BinaryIO) -> FrameStack | None:
    """Return the frames in a received file that is open, or None if it has no pixel data."""
    layout = Layout.load(received.entry.layout)
    if layout.pixels is None:
        return None
    return FrameStack(
        layout,
        layout.pixels,
        received.preface.syntax,
        lambda: nullcontext(file),
        archive.limits,
        archive.incoming.scratch,
    )
