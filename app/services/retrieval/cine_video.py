"""Give out a cine's pixel data as an MPEG-2 stream by itself, without its data set."""

import os
from collections.abc import Iterator

from app.catalog.records import StoredInstance
from app.dicom import part10
from app.dicom.dataset import Bulk
from app.dicom.transfer_syntaxes import TransferSyntax
from app.imaging import mpeg_2, transcode
from app.services.archive import Archive
from app.services.retrieval import instance_files
from app.services.retrieval.decode_check import DecodeCheck
from app.services.retrieval.instance_files import Content


def as_mpeg_2(
    archive: Archive, stored: StoredInstance, syntax: TransferSyntax, decode_check: DecodeCheck
) -> Content:
    """Return the stream that an instance with pixel data has when it is converted to a syntax."""
    stack = instance_files.frames_of(archive, stored)
    assert stack
    mpeg_2.check_sop_class(stored.sop_class, syntax)
    transcode.check_convertible(stack, syntax, as_one_value=True)
    decode_check.run(stack, range(stack.pixels.frames))

    def read() -> Iterator[bytes]:
        header = instance_files.header_of(archive, stored)
        with archive.incoming.scratch() as file:
            mpeg_2.encode(header, stack, syntax, transcode.DEFAULT_QUALITY, file)
            yield from part10.read_bulk(file, Bulk(0, file.seek(0, os.SEEK_END)))

    return Content(syntax, read)
