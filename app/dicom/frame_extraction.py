"""Make an instance out of part of another: some of its frames, or all but its bulk data.

These serve Composite Instance Root Retrieve (PS3.4 Y.3) and Composite Instance Retrieve Without
Bulk Data (PS3.4 Z.1.3), and WADO-URI. For frames, call `select_frames` or `select_frame`, and then
`extract_header`.
"""

import struct
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from itertools import accumulate, pairwise

import numpy as np

from app.dicom import dataset, json_model, normal_forms, numeric_values, single_frame, tags
from app.dicom.dataset import DataSet, Element
from app.dicom.header import Header
from app.dicom.json_model import Attributes, by_keyword
from app.errors import NoSuchFrames

# The failure statuses of PS3.4 table Y.4-1.
_NO_FRAMES_FOUND = 0xAA00
_WRONG_SOP_CLASS = 0xAA01
CANNOT_EXTRACT = 0xAA02
_NOT_TIME_BASED = 0xAA03
_INVALID_REQUEST = 0xAA04

_SIMPLE_LIST = "SimpleFrameList"
_CALCULATED_LIST = "CalculatedFrameList"
_TIME_RANGE = "TimeRange"
FRAME_KEYS = (_SIMPLE_LIST, _CALCULATED_LIST, _TIME_RANGE)
"""The keys by which a request may choose frames."""

_MAX_FRAMES = 1_000_000
_WAVEFORM_SEQUENCE = tags.tag("WaveformSequence")
_FRAME_POINTERS = (tags.tag("FrameIncrementPointer"), tags.tag("FrameDimensionPointer"))

# Number of Frames in Overlay (60xx,0015) and Image Frame Origin (60xx,0051), which tie an overlay
# to frames, and the mask that takes the xx out of a tag.
_OVERLAY_FRAME_TAGS = (0x60000015, 0x60000051)
_ANY_OVERLAY_MASK = 0xFF00FFFF

# These name frames by number, or place the instance among others, and would be wrong in an extract.
_OUTDATED = tags.tag_set("""
    RepresentativeFrameNumber FrameNumbersOfInterest FrameOfInterestDescription FrameOfInterestType
    StartTrim StopTrim RWavePointer FrameDisplaySequence MaskSubtractionSequence ConcatenationUID
    ConcatenationFrameOffsetNumber InConcatenationNumber InConcatenationTotalNumber
    IconImageSequence SOPInstanceUIDOfConcatenationSource DigitalSignaturesSequence""")
# These have a value or an item for each frame, whether or not a frame pointer names them.
_PER_FRAME = tags.tag_set("""
    PositionerPrimaryAngleIncrement PositionerSecondaryAngleIncrement FrameLabelVector
    TableVerticalIncrement TableLateralIncrement TableLongitudinalIncrement
    PerFrameFunctionalGroupsSequence""")
# A dose grid of one plane has none of these.
_OF_DOSE_GRID = tags.tag_set("NumberOfFrames FrameIncrementPointer GridFrameOffsetVector")
_EXTRACTING_EQUIPMENT = by_keyword(
    Manufacturer="Filmroom",
    PurposeOfReferenceCodeSequence=by_keyword(
        CodeValue="109105", CodingSchemeDesignator="DCM", CodeMeaning="Frame Extracting Equipment"
    ),
)

_BULK = tags.tag_set("""
    PixelDataProviderURL SpectroscopyData EncapsulatedDocument ExtendedOffsetTable
    ExtendedOffsetTableLengths WaveformData""").union(tags.ANY_PIXEL_DATA)
# Overlay Data, Curve Data and Audio Sample Data, and the mask for any even group 60xx or 50xx.
_REPEATING_BULK = (0x60003000, 0x50003000, 0x5000200C)
_REPEATING_GROUP_MASK = 0xFF01FFFF


@dataclass(frozen=True)
class FrameSelection:
    """The frames that a request chose from one instance."""

    indices: Sequence[int]
    """The frames, counted from 0, in rising order."""
    keyword: str
    """Which of `FRAME_KEYS` the request used."""
    asked: Sequence[float]
    """The values of that key."""
    times: Sequence[float]
    """The frames' times in milliseconds, if the instance has a frame time or a vector of them."""
    position: Sequence[float] = ()
    """The Image Position of one plane that is taken out of a dose grid."""


def select_frames(request: Header, header: Header, count: int) -> FrameSelection:
    """Choose the frames that an identifier asks for, of an instance with `count` frames."""
    used_keywords = [keyword for keyword in FRAME_KEYS if request.numbers(keyword)]
    if len(used_keywords) != 1:
        raise NoSuchFrames(_INVALID_REQUEST, "Give one frame list or one time range")
    # In these a frame's position follows from its number, which extraction changes.
    is_positioned_by_number = (
        "GridFrameOffsetVector" in header
        or header.text("DimensionOrganizationType") == "TILED_FULL"
    )
    if "NumberOfFrames" not in header or is_positioned_by_number:
        raise NoSuchFrames(
            _WRONG_SOP_CLASS, "Frames of this kind of object cannot stand by themselves"
        )
    if not 0 < count <= _MAX_FRAMES:
        raise NoSuchFrames(CANNOT_EXTRACT, "The pixel data does not divide into frames")

    keyword = used_keywords[0]
    values = request.numbers(keyword)
    cine_times = _cine_times(header, count)
    if keyword == _TIME_RANGE:
        indices = _indices_in_time_range(values, cine_times or acquisition_times(header, count))
    else:
        indices = _indices_in_list(keyword, [int(value) for value in values], count)
    if not indices:
        raise NoSuchFrames(_NO_FRAMES_FOUND, f"None of its {count} frames is among those asked for")
    times = [cine_times[index] for index in indices] if cine_times else []
    return FrameSelection(indices, keyword, values, times)


def select_frame(header: Header, number: int, count: int) -> FrameSelection:
    """Choose one frame, counted from 1. Unlike `select_frames`, this takes a dose grid's plane."""
    if "GridFrameOffsetVector" not in header:
        return select_frames(Header(by_keyword(SimpleFrameList=number)), header, count)
    offsets = header.numbers("GridFrameOffsetVector")
    origin = header.numbers("ImagePositionPatient")
    cosines = header.numbers("ImageOrientationPatient")
    if (len(offsets), len(origin), len(cosines)) != (count, 3, 6):
        raise NoSuchFrames(CANNOT_EXTRACT, "The dose grid does not say where its planes lie")
    # The offsets count from the first plane, or else from the patient's origin (PS3.3 C.8.8.3.2).
    distance = offsets[number - 1] - offsets[0]
    position = np.array(origin) + distance * np.cross(cosines[:3], cosines[3:])
    return FrameSelection([number - 1], _SIMPLE_LIST, [number], [], position.tolist())


def _indices_in_list(keyword: str, values: list[int], count: int) -> list[int]:
    """Return the indices of the frames in a frame list, as far as the instance has them."""
    ranges = _frame_ranges(keyword, values)
    if not ranges or any(before[-1] >= after[0] for before, after in pairwise(ranges)):
        raise NoSuchFrames(
            _INVALID_REQUEST, f"{keyword} has to rise from 1, and name each frame once"
        )
    indices = []
    for numbers in ranges:
        existing = range(numbers.start, min(numbers.stop, count + 1), numbers.step)
        indices += [number - 1 for number in existing]
    return indices


def _frame_ranges(keyword: str, values: list[int]) -> list[range]:
    """Turn a frame list into ranges of frame numbers. A malformed list gives none."""
    if keyword == _SIMPLE_LIST:
        triples = [(number, number, 1) for number in values]
    elif len(values) % 3 == 0:
        triples = list(zip(values[::3], values[1::3], values[2::3], strict=True))
    else:
        return []
    if not all(1 <= first <= last and step > 0 for first, last, step in triples):
        return []
    return [range(first, last + 1, step) for first, last, step in triples]


def _indices_in_time_range(seconds: list[float], frame_times: list[float]) -> list[int]:
    """Return the indices of the frames whose times, in milliseconds, are in a Time Range."""
    if len(seconds) != 2 or seconds[0] > seconds[1]:
        raise NoSuchFrames(_INVALID_REQUEST, "TimeRange has to be a start and an end, in seconds")
    if not frame_times:
        raise NoSuchFrames(_NOT_TIME_BASED, "The instance does not say when its frames were taken")
    start = round(seconds[0] * 1000, 3)
    end = round(seconds[1] * 1000, 3)
    return [index for index, time in enumerate(frame_times) if start <= round(time, 3) <= end]


def _cine_times(header: Header, count: int) -> list[float]:
    """Return each frame's time in milliseconds by the Cine module (PS3.3 C.7.6.5.1), or nothing."""
    intervals = header.numbers("FrameTimeVector")
    if len(intervals) != count:
        frame_time = header.number("FrameTime")
        if frame_time is None:
            return []
        intervals = [0] + [frame_time] * (count - 1)
    delay = header.number("FrameDelay") or 0
    return [delay + time for time in accumulate(intervals)]


def acquisition_times(header: Header, count: int) -> list[float]:
    """Return each frame's milliseconds since the Content Time, or nothing if any is missing."""
    times = []
    try:
        start = _parse_date_time(header.text("ContentDate") + header.text("ContentTime"))
        for index in range(count):
            frame = header.for_frame(index, "FrameContentSequence")
            taken = frame.text("FrameReferenceDateTime") or frame.text("FrameAcquisitionDateTime")
            times.append((_parse_date_time(taken) - start).total_seconds() * 1000)
    except ValueError:
        return []
    return times


def _parse_date_time(text: str) -> datetime:
    return datetime.strptime(str(normal_forms.normalize("DT", text)), "%Y%m%d%H%M%S.%f")


def extract_header(data_set: DataSet, extract: FrameSelection, uid: str) -> DataSet:
    """Return the header of a new instance that has only the chosen frames.

    The pixel data is left to the caller.
    """
    extracted = with_frames(data_set, extract.indices)
    if extract.position:
        extracted = {tag: each for tag, each in extracted.items() if tag not in _OF_DOSE_GRID}
        extracted |= json_model.elements_by_keyword(ImagePositionPatient=list(extract.position))
    if extract.times:
        _set_frame_times(extracted, extract.times)
    if len(extract.indices) == 1:
        extracted = single_frame.describe(extracted)
    extraction = by_keyword(
        MultiFrameSourceSOPInstanceUID=dataset.get_text(data_set, tags.SOP_INSTANCE),
        **{extract.keyword: list(extract.asked)},
    )
    _append_item(extracted, "FrameExtractionSequence", extraction)
    _append_item(extracted, "ContributingEquipmentSequence", _EXTRACTING_EQUIPMENT)
    return extracted | json_model.elements_by_keyword(SOPInstanceUID=uid)


def with_frames(data_set: DataSet, indices: Sequence[int]) -> DataSet:
    """Return a header in which all that is given frame by frame is given for these frames."""
    count = dataset.get_integer(data_set, tags.tag("NumberOfFrames")) or 1
    chosen = _without_outdated(data_set)
    for keyword in single_frame.POSITIONER_ANGLES:
        # One value is the change from each frame to the next (PS3.3 C.8.7.5.1.3).
        tag = tags.tag(f"{keyword}Increment")
        if count > 1 and len(step := numeric_values.read(chosen.get(tag))) == 1:
            chosen[tag] = numeric_values.build("DS", [step[0] * index for index in range(count)])
    per_frame_tags = set(_PER_FRAME)
    for pointer in _FRAME_POINTERS:
        per_frame_tags.update(_pointed_tags(chosen, pointer))
    for tag in per_frame_tags & chosen.keys():
        chosen[tag] = _values_for_frames(chosen[tag], indices, count)
    return chosen | json_model.elements_by_keyword(NumberOfFrames=len(indices))


def _without_outdated(data_set: DataSet) -> DataSet:
    """Return a copy without the elements that would be wrong for a part of the frames.

    Those include multi-frame overlays, and private elements, which may describe every frame.
    """
    overlay_groups = {
        tag >> 16 for tag in data_set if tag & _ANY_OVERLAY_MASK in _OVERLAY_FRAME_TAGS
    }
    return {
        tag: element
        for tag, element in data_set.items()
        if not (tags.is_private(tag) or tag in _OUTDATED or tag >> 16 in overlay_groups)
    }


def _pointed_tags(data_set: DataSet, pointer: int) -> list[int]:
    """Return the tags that an AT element holds."""
    value = dataset.get_bytes(data_set, pointer)
    pairs = struct.iter_unpack("<HH", value[: len(value) // 4 * 4])
    return [group << 16 | number for group, number in pairs]


def _values_for_frames(element: Element, indices: Sequence[int], count: int) -> Element:
    """Keep the chosen frames' values or items, if the element has one for each frame."""
    vr, value = element
    if isinstance(value, list) and len(value) == count:
        return Element(vr, [value[index] for index in indices])
    if not isinstance(value, bytes):
        return element
    if word_size := tags.WORD_SIZES.get(vr):
        separator = b""
        values = [value[start : start + word_size] for start in range(0, len(value), word_size)]
    else:
        separator = b"\\"
        values = value.split(separator)
    if len(values) != count:
        return element
    return Element(vr, separator.join(values[index] for index in indices))


def _set_frame_times(data_set: DataSet, times: Sequence[float]) -> None:
    """Replace Frame Time with Frame Time Vector, as the chosen frames may be unevenly spaced."""
    intervals = [round(after - before, 6) for before, after in pairwise(times)]
    data_set.pop(tags.tag("FrameTime"), None)
    data_set.update(
        json_model.elements_by_keyword(FrameDelay=float(times[0]), FrameTimeVector=[0, *intervals])
    )
    redirect_frame_pointers(data_set, "FrameTime", "FrameTimeVector")


def redirect_frame_pointers(data_set: DataSet, old_keyword: str, new_keyword: str) -> None:
    """Make the frame pointers that name one attribute name another."""
    old, new = tags.tag(old_keyword), tags.tag(new_keyword)
    for pointer in data_set.keys() & _FRAME_POINTERS:
        pointed = [new if tag == old else tag for tag in _pointed_tags(data_set, pointer)]
        data_set[pointer] = Element("AT", tags.pack(dict.fromkeys(pointed)))


def _append_item(data_set: DataSet, keyword: str, item: Attributes) -> None:
    """Add an item at the end of a sequence, which need not exist yet."""
    tag = tags.tag(keyword)
    new_items = dataset.get_items(json_model.elements_by_keyword(**{keyword: item}), tag)
    data_set[tag] = Element("SQ", [*dataset.get_items(data_set, tag), *new_items])


def without_bulk(data_set: DataSet) -> DataSet:
    """Return a copy without pixel, overlay, curve, waveform, spectroscopy or document data."""
    stripped = {
        tag: element
        for tag, element in data_set.items()
        if tag not in _BULK and tag & _REPEATING_GROUP_MASK not in _REPEATING_BULK
    }
    if waveforms := dataset.get_items(data_set, _WAVEFORM_SEQUENCE):
        stripped[_WAVEFORM_SEQUENCE] = Element("SQ", [without_bulk(item) for item in waveforms])
    return stripped
