"""Compress an arriving image into the storage syntax, if one is set and nothing is lost by it."""

import logging
from contextlib import nullcontext
from functools import partial
from typing import BinaryIO

import numpy as np

from app.dicom import part10, transfer_syntaxes, writer
from app.dicom.layout import Layout
from app.dicom.transfer_syntaxes import Syntax
from app.errors import FilmroomError
from app.imaging import transcode
from app.imaging.stack import Stack
from app.services.archive import Archive
from app.services.ingestion.validation import Arrival, examine
from app.services.stored_files.parsing import content_digest, parsed
from app.storage.spool import Spool, disk_errors

log = logging.getLogger(__name__)


def compact(archive: Archive, arrival: Arrival) -> None:
    """Swap the arrival's file for a smaller one. Whatever goes wrong, it keeps the one it has."""
    named = archive.settings.storage.syntax
    if named is None or not arrival.preface.syntax.native:
        return
    spool = None
    try:
        spool = archive.incoming.spool()
        with disk_errors(), arrival.spool.open() as file:
            if smaller := _compress(archive, arrival, file, transfer_syntaxes.by_uid(named), spool):
                arrival.origin = content_digest(archive, file)
                arrival.preface, arrival.entry = smaller.preface, smaller.entry
                arrival.spool, spool = spool, arrival.spool
                arrival.forget_comparisons()
    except FilmroomError as error:
        log.debug("%s is kept as it came: %s", arrival.uid, error)
    finally:
        if spool:
            spool.discard()


def _compress(
    archive: Archive, arrival: Arrival, file: BinaryIO, target: Syntax, spool: Spool
) -> Arrival | None:
    with parsed(archive, file) as (_, data_set, plain), archive.incoming.scratch() as scratch:
        before = _stack(archive, arrival, plain)
        if before is None or not _is_all_frames(before):
            return None
        transcode.check(before, target, as_one_value=True)
        converted = transcode.convert(data_set, before, target, 100, scratch)
        spool.write(part10.header(arrival.entry.sop_class, arrival.uid, target.uid))
        for chunk in writer.encode(converted, target, partial(part10.read_bulk, plain)):
            spool.write(chunk)
        spool.close()
        if spool.size >= arrival.spool.size:
            return None
        compressed = examine(archive, spool, arrival.source)
        with spool.open() as written:
            after = _stack(archive, compressed, written)
            assert after
            pairs = zip(before.frames(), after.frames(), strict=True)
            return compressed if all(np.array_equal(a.words, b.words) for a, b in pairs) else None


def _is_all_frames(stack: Stack) -> bool:
    """Bytes beyond the frames that the header counts may be frames too, and would be dropped."""
    value = stack.layout.pixel_data
    size = transcode.native_size(stack.pixels, stack.pixels.frames)
    return value is not None and stack.is_native and 0 <= value.length - size <= 1


def _stack(archive: Archive, arrival: Arrival, file: BinaryIO) -> Stack | None:
    layout, syntax = Layout.load(arrival.entry.layout), arrival.preface.syntax
    scratch = archive.incoming.scratch
    if layout.pixels is None:
        return None
    return Stack(layout, layout.pixels, syntax, lambda: nullcontext(file), archive.limits, scratch)
