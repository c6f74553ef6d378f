"""Read what an MP4 file says about its video (ISO/IEC 14496-12 and -15). Call `describe`.

Nothing is decoded, so this needs no `video` extra.
"""

import io
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, BinaryIO, NamedTuple

from app.config import Limits
from app.dicom import transfer_syntaxes
from app.dicom.dataset import Extent
from app.dicom.transfer_syntaxes import TransferSyntax
from app.errors import LimitExceeded, Unreadable

_H264_LEVEL_4_1 = transfer_syntaxes.by_uid("1.2.840.10008.1.2.4.102")
_H264_LEVEL_4_2 = transfer_syntaxes.by_uid("1.2.840.10008.1.2.4.104")
_H264_PROFILES = (66, 77, 100)  # Baseline, Main and High
_H265_BY_PROFILE = {
    1: (transfer_syntaxes.by_uid("1.2.840.10008.1.2.4.107"), 8),
    2: (transfer_syntaxes.by_uid("1.2.840.10008.1.2.4.108"), 10),
}
_H265_LEVEL_5_1 = 153
_VISUAL_SAMPLE_ENTRY_SIZE = 78  # before the boxes in it

# Cameras note their position, owner and model in these. A `uuid` box holds XMP.
_ANNOTATION_BOXES = (b"udta", b"meta", b"uuid")
_DAMAGED = "The MP4 file is cut short or corrupt"


@dataclass(frozen=True)
class Video:
    """The video track of an MP4 file."""

    syntax: TransferSyntax
    rows: int
    columns: int
    bits: int
    frame_count: int
    seconds: float
    annotations: list[Extent]
    """The boxes that say nothing about the pictures or the sound, in the file's order."""

    @property
    def compression_method(self) -> str:
        """The value of Lossy Image Compression Method."""
        is_h264 = self.syntax in (_H264_LEVEL_4_1, _H264_LEVEL_4_2)
        return "ISO_14496_10" if is_h264 else "ISO_23008_2"


class _Box(NamedTuple):
    kind: bytes
    offset: int
    content_offset: int
    end: int


def describe(file: BinaryIO, limits: Limits) -> Video:
    """Describe a file's video. Raises `Unreadable` if it is not whole, or DICOM cannot hold it."""
    try:
        return _Reader(file, limits).describe()
    except (struct.error, IndexError) as error:
        raise Unreadable(_DAMAGED) from error


def free_box_header(size: int) -> bytes:
    """Return the start of an unused box, which can take another's place and move nothing."""
    return struct.pack(">I4s", size, b"free")


class _Reader:
    def __init__(self, file: BinaryIO, limits: Limits) -> None:
        self._file = file
        self._max_boxes = limits.items
        self._boxes_read = 0
        self._root = _Box(b"", 0, 0, file.seek(0, io.SEEK_END))

    def describe(self) -> Video:
        top_boxes = list(self._children(self._root))
        movie = self._find(self._root, b"moov")
        self._find(self._root, b"mdat")
        tracks = self._all(movie, b"trak")
        handlers = [self._unpack(self._find(each, b"mdia", b"hdlr"), "8x4s")[0] for each in tracks]
        if b"vide" not in handlers:
            raise Unreadable("The MP4 file has no video")
        track = tracks[handlers.index(b"vide")]
        samples = self._find(track, b"mdia", b"minf", b"stbl")
        entry = self._first_child(self._find(samples, b"stsd"), skip=8)
        columns, rows = self._unpack(entry, "24xHH")
        syntax, bits = self._syntax_of(entry)

        (frame_count,) = self._unpack(self._find(samples, b"stsz"), "8xI")
        duration = self._duration_of(self._find(samples, b"stts"))
        for count, ticks in self._fragment_runs(movie, track):
            frame_count += count
            duration += ticks
        timescale = self._field_after_times(self._find(track, b"mdia", b"mdhd"))
        if not (frame_count and duration and timescale and rows and columns):
            raise Unreadable("The MP4 file's video is empty")

        boxes = top_boxes + [box for parent in (movie, *tracks) for box in self._children(parent)]
        annotations = sorted(
            (box.offset, box.end - box.offset) for box in boxes if box.kind in _ANNOTATION_BOXES
        )
        seconds = duration / timescale
        return Video(syntax, rows, columns, bits, frame_count, seconds, annotations)

    def _syntax_of(self, entry: _Box) -> tuple[TransferSyntax, int]:
        """Return the transfer syntax that covers a profile and level, and its bits (PS3.5 8.2)."""
        inner = entry._replace(content_offset=entry.content_offset + _VISUAL_SAMPLE_ENTRY_SIZE)
        if entry.kind in (b"avc1", b"avc3"):
            profile, level = self._unpack(self._find(inner, b"avcC"), "xBxB")
            if profile in _H264_PROFILES and level <= 42:
                return _H264_LEVEL_4_1 if level <= 41 else _H264_LEVEL_4_2, 8
            found = f"H.264 of profile {profile} and level {level / 10}"
        elif entry.kind in (b"hvc1", b"hev1"):
            tier_and_profile, level = self._unpack(self._find(inner, b"hvcC"), "xB10xB")
            profile = tier_and_profile & 0x1F
            if profile in _H265_BY_PROFILE and level <= _H265_LEVEL_5_1:
                return _H265_BY_PROFILE[profile]
            found = f"H.265 of profile {profile} and level {level / 30:.1f}"
        else:
            found = ascii(entry.kind.decode("latin-1"))
        raise Unreadable(
            f"DICOM has no transfer syntax for this video, which is {found}. "
            "Convert it to H.264 High up to level 4.2, or H.265 Main or Main 10 up to level 5.1"
        )

    def _duration_of(self, times: _Box) -> int:
        """Add up a table of runs of frames, each with a count and a duration."""
        (run_count,) = self._unpack(times, "4xI")
        self._count(run_count)
        (runs,) = self._unpack(times, f"8x{run_count * 8}s")
        return sum(count * ticks for count, ticks in struct.iter_unpack(">II", runs))

    def _fragment_runs(self, movie: _Box, track: _Box) -> Iterator[tuple[int, int]]:
        """Yield the count and the duration of each run of frames in a fragmented file (8.8)."""
        track_id = self._field_after_times(self._find(track, b"tkhd"))
        default_ticks = 0
        for defaults in self._all(movie, b"mvex", b"trex"):
            its_track_id, ticks = self._unpack(defaults, "4xI4xI")
            if its_track_id == track_id:
                default_ticks = ticks
        for fragment in self._all(self._root, b"moof", b"traf"):
            header = self._find(fragment, b"tfhd")
            flags, its_track_id = self._unpack(header, "II")
            if its_track_id != track_id:
                continue
            ticks = default_ticks
            if flags & 0x8:  # it has a default duration, after two fields that it may have
                skip = 8 + (8 if flags & 0x1 else 0) + (4 if flags & 0x2 else 0)
                (ticks,) = self._unpack(header, f"{skip}xI")
            for run in self._all(fragment, b"trun"):
                yield self._read_run(run, ticks)

    def _read_run(self, run: _Box, default_ticks: int) -> tuple[int, int]:
        flags, count = self._unpack(run, "II")
        if not flags & 0x100:  # its frames have no durations of their own
            return count, count * default_ticks
        self._count(count)
        skip = 8 + 4 * (flags & 0x5).bit_count()
        fields_per_frame = (flags & 0xF00).bit_count()
        fields = self._unpack(run, f"{skip}x{count * fields_per_frame}I")
        return count, sum(fields[::fields_per_frame])

    def _field_after_times(self, header: _Box) -> int:
        """Return the field after a header's two times, whose width depends on its version."""
        (version,) = self._unpack(header, "B")
        return int(self._unpack(header, "20xI" if version else "12xI")[0])

    def _children(self, parent: _Box) -> Iterator[_Box]:
        offset = parent.content_offset
        while offset + 8 <= parent.end:
            self._count(1)
            self._file.seek(offset)
            size, kind = struct.unpack(">I4s", self._file.read(8))
            content_offset = offset + 8
            if size == 1:
                (size,) = struct.unpack(">Q", self._file.read(8))
                content_offset += 8
            end = offset + size if size else parent.end
            if not content_offset <= end <= parent.end:
                raise Unreadable(_DAMAGED)
            yield _Box(kind, offset, content_offset, end)
            offset = end

    def _first_child(self, parent: _Box, skip: int) -> _Box:
        for child in self._children(parent._replace(content_offset=parent.content_offset + skip)):
            return child
        raise Unreadable(_DAMAGED)

    def _all(self, parent: _Box, *path: bytes) -> list[_Box]:
        boxes = [parent]
        for kind in path:
            boxes = [child for box in boxes for child in self._children(box) if child.kind == kind]
        return boxes

    def _find(self, parent: _Box, *path: bytes) -> _Box:
        boxes = self._all(parent, *path)
        if not boxes:
            raise Unreadable(f"{_DAMAGED}: it has no {path[-1].decode()} box")
        return boxes[0]

    def _unpack(self, box: _Box, layout: str) -> tuple[Any, ...]:
        fields = struct.Struct(f">{layout}")
        self._file.seek(box.content_offset)
        return fields.unpack(self._file.read(min(fields.size, box.end - box.content_offset)))

    def _count(self, boxes: int) -> None:
        self._boxes_read += boxes
        if self._boxes_read > self._max_boxes:
            raise LimitExceeded("The MP4 file's index", "items", self._max_boxes)
