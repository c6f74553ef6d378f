"""Say how long each frame of a cine lasts (PS3.3 C.7.6.5), and keep that pace at another rate."""

import math
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from statistics import fmean
from typing import TypeVar

from app.dicom import frame_extraction, tags
from app.dicom.header import Header

T = TypeVar("T")

MAX_DURATION_MS = 10_000
"""The longest that a frame is shown. A faulty header could otherwise ask for years of video."""
_MIN_DURATION_MS = 0.1
_WHOLE_FRAME_TOLERANCE = 0.002
# Enhanced XA and XRF. In other enhanced objects, the frames are slices more often than moments.
_TIMED_BY_FUNCTIONAL_GROUPS = ("1.2.840.10008.5.1.4.1.1.12.1.1", "1.2.840.10008.5.1.4.1.1.12.2.1")


@dataclass(frozen=True)
class Timing:
    """How long the frames of one instance last."""

    durations: Sequence[float]
    """In milliseconds, from the first frame on. The last value holds for all further frames."""

    @classmethod
    def of(cls, durations: Iterable[float]) -> "Timing":
        """Return a timing with these durations, each brought within bounds."""
        return cls([min(max(each, _MIN_DURATION_MS), MAX_DURATION_MS) for each in durations])

    @classmethod
    def at_rate(cls, frames_per_second: float) -> "Timing":
        return cls.of([1000 / frames_per_second])

    def duration_of(self, index: int) -> float:
        return self.durations[min(index, len(self.durations) - 1)]


def true_timing(header: Header) -> Timing | None:
    """Return the pace at which the frames were acquired, or None if the header does not tell.

    The times come before the rates, which are whole numbers and so less exact.
    """
    frame_time = _positive(header, "FrameTime")
    points_to_frame_time = tags.key("FrameTime") in header.values("FrameIncrementPointer")
    # Each value is the time since the frame before, so the first is 0.
    intervals = header.numbers("FrameTimeVector")[1:] or _acquisition_intervals(header)
    if any(intervals) and min(intervals) >= 0 and not (frame_time and points_to_frame_time):
        return Timing.of([*intervals, round(fmean(intervals), 6)])
    if frame_time:
        return Timing.of([frame_time])
    rate = _positive(header, "CineRate") or _positive(header, "RecommendedDisplayFrameRate")
    return Timing.at_rate(rate) if rate else None


def display_timing(header: Header) -> Timing | None:
    """Return the pace that the header recommends for display, or else the true one."""
    rate = _positive(header, "RecommendedDisplayFrameRate")
    return Timing.at_rate(rate) if rate else true_timing(header)


def _positive(header: Header, keyword: str) -> float | None:
    number = header.number(keyword)
    return number if number and number > 0 else None


def _acquisition_intervals(header: Header) -> list[float]:
    if header.text("SOPClassUID") not in _TIMED_BY_FUNCTIONAL_GROUPS:
        return []
    count = len(header.items("PerFrameFunctionalGroupsSequence"))
    times = frame_extraction.acquisition_times(header, count)
    return [round(after - before, 3) for before, after in pairwise(times)]


def choose_rate(durations: Collection[float], rates: Sequence[int]) -> int:
    """Return the lowest rate at which each duration is a whole number of frames, or the highest."""

    def is_whole(frames: float) -> bool:
        return math.isclose(frames, round(frames), rel_tol=_WHOLE_FRAME_TOLERANCE)

    for rate in sorted(rates):
        if all(is_whole(duration * rate / 1000) for duration in durations):
            return rate
    return max(rates)


def at_constant_rate(timed_frames: Iterable[tuple[T, float]], rate: float) -> Iterator[T]:
    """Repeat or leave out frames, so that at `rate` frames a second each comes at its own time.

    Each frame is given with its duration in milliseconds. The first is never left out.
    """
    elapsed = 0.0
    shown = 0
    for frame, duration in timed_frames:
        elapsed += duration
        due = max(math.floor(elapsed * rate / 1000 + 0.5), 1)
        for _ in range(due - shown):
            yield frame
        shown = due
