"""Parts of an instance: some of its frames (PS3.4 Y.3), or all but its bulk data (PS3.4 Z.1.3)."""

import struct
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from itertools import accumulate, pairwise

from app.dicom import dataset, json_model, normal_forms, tags
from app.dicom.dataset import DataSet, Element
from app.dicom.header import Header
from app.dicom.json_model import by_keyword
from app.errors import NoSuchFrames

# PS3.4 table Y.4-1
_NONE_FOUND, _WRONG_CLASS, CANNOT_EXTRACT, _NOT_TIMED, _INVALID = range(0xAA00, 0xAA05)

_SIMPLE, _CALCULATED, _TIME_RANGE = KEYS = ("SimpleFrameList", "CalculatedFrameList", "TimeRange")
_FRAME_TIME, _TIME_VECTOR = tags.tag("FrameTime"), tags.tag("FrameTimeVector")
_POINTERS = (tags.tag("FrameIncrementPointer"), tags.tag("FrameDimensionPointer"))
_MOST_FRAMES = 1_000_000

# These name frames by number, or place the instance among others, and would now be wrong.
_OUTDATED = frozenset(
    tags.tag(keyword)
    for keyword in (
        *("RepresentativeFrameNumber", "FrameNumbersOfInterest", "FrameOfInterestDescription"),
        *("FrameOfInterestType", "StartTrim", "StopTrim", "RWavePointer", "FrameDisplaySequence"),
        *("MaskSubtractionSequence", "ConcatenationUID", "ConcatenationFrameOffsetNumber"),
        *("InConcatenationNumber", "InConcatenationTotalNumber", "IconImageSequence"),
        *("SOPInstanceUIDOfConcatenationSource", "DigitalSignaturesSequence"),
    )
)
_PER_FRAME = (
    "PositionerPrimaryAngleIncrement",
    "PositionerSecondaryAngleIncrement",
    "FrameLabelVector",
)
_EXTRACTOR = by_keyword(
    Manufacturer="Filmroom",
    PurposeOfReferenceCodeSequence=by_keyword(
        CodeValue="109105", CodingSchemeDesignator="DCM", CodeMeaning="Frame Extracting Equipment"
    ),
)
_BULK = {
    *tags.ANY_PIXEL_DATA,
    *map(tags.tag, ("PixelDataProviderURL", "SpectroscopyData", "EncapsulatedDocument")),
    *map(tags.tag, ("ExtendedOffsetTable", "ExtendedOffsetTableLengths", "WaveformData")),
}
_REPEATING_BULK = (0x60003000, 0x50003000, 0x5000200C)


@dataclass(frozen=True)
class Extract:
    indices: Sequence[int]
    """Counted from 0, and rising."""
    keyword: str
    asked: Sequence[float]
    times: Sequence[float]
    """In milliseconds, if the instance has a frame time or a vector of them."""


def choose(request: Header, header: Header, count: int) -> Extract:
    """The frames that an identifier asks for, of an instance with that many."""
    given = [keyword for keyword in KEYS if request.numbers(keyword)]
    if len(given) != 1:
        raise NoSuchFrames(_INVALID, "Give one frame list or one time range")
    # In these a frame's place follows from its number, which extraction changes.
    is_placed = (
        "GridFrameOffsetVector" in header
        or header.text("DimensionOrganizationType") == "TILED_FULL"
    )
    if "NumberOfFrames" not in header or is_placed:
        raise NoSuchFrames(_WRONG_CLASS, "Frames of this kind of object cannot stand by themselves")
    if not 0 < count <= _MOST_FRAMES:
        raise NoSuchFrames(CANNOT_EXTRACT, "The pixel data does not divide into frames")
    keyword, asked, times = given[0], request.numbers(given[0]), _cine_times(header, count)
    if keyword == _TIME_RANGE:
        indices = _in_time(asked, times or _acquisition_times(header, count))
    else:
        indices = [number - 1 for number in _listed(keyword, [int(each) for each in asked], count)]
    if not indices:
        raise NoSuchFrames(_NONE_FOUND, f"None of its {count} frames is among those asked for")
    return Extract(indices, keyword, asked, [times[index] for index in indices] if times else [])


def _listed(keyword: str, asked: list[int], count: int) -> list[int]:
    triples = [(n, n, 1) for n in asked]
    if keyword == _CALCULATED:
        triples = list(zip(asked[::3], asked[1::3], asked[2::3], strict=False))
    is_sound = (keyword == _SIMPLE or len(asked) % 3 == 0) and all(
        1 <= first <= last and step > 0 for first, last, step in triples
    )
    spans = [range(first, last + 1, step) for first, last, step in triples] if is_sound else []
    if not spans or any(before[-1] >= after[0] for before, after in pairwise(spans)):
        raise NoSuchFrames(_INVALID, f"{keyword} has to rise from 1, and name each frame once")
    return [n for span in spans for n in range(span.start, min(span.stop, count + 1), span.step)]


def _in_time(asked: list[float], times: list[float]) -> list[int]:
    if len(asked) != 2 or asked[0] > asked[1]:
        raise NoSuchFrames(_INVALID, "TimeRange has to be a start and an end, in seconds")
    if not times:
        raise NoSuchFrames(_NOT_TIMED, "The instance does not say when its frames were taken")
    start, end = (round(seconds * 1000, 3) for seconds in asked)
    return [index for index, time in enumerate(times) if start <= round(time, 3) <= end]


def _cine_times(header: Header, count: int) -> list[float]:
    """PS3.3 C.7.6.5.1."""
    steps = header.numbers("FrameTimeVector")
    if len(steps) != count:
        steps = (
            [0, *header.numbers("FrameTime")[:1] * (count - 1)]
            if header.numbers("FrameTime")
            else []
        )
    return [(header.number("FrameDelay") or 0) + time for time in accumulate(steps)]


def _acquisition_times(header: Header, count: int) -> list[float]:
    def moment(written: str) -> datetime:
        return datetime.strptime(str(normal_forms.term("DT", written)), "%Y%m%d%H%M%S.%f")

    contents = (header.for_frame(index, "FrameContentSequence") for index in range(count))
    try:
        start = moment(header.text("ContentDate") + header.text("ContentTime"))
        taken = (
            c.text("FrameReferenceDateTime") or c.text("FrameAcquisitionDateTime") for c in contents
        )
        return [(moment(each) - start).total_seconds() * 1000 for each in taken]
    except ValueError:
        return []


def apply(data_set: DataSet, extract: Extract, uid: str) -> DataSet:
    """The header of the new instance. Private elements go, as they may describe every frame."""
    count = dataset.integer(data_set, tags.tag("NumberOfFrames")) or 1
    overlays = {tag >> 16 for tag in data_set if tag & 0xFF00FFFF == 0x60000015}
    made = {
        tag: element
        for tag, element in data_set.items()
        if not (tags.is_private(tag) or tag in _OUTDATED or tag >> 16 in overlays)
    }
    pointed = [tag for pointer in _POINTERS for tag in _tags_in(dataset.raw(made, pointer))]
    for tag in {
        *pointed,
        *map(tags.tag, (*_PER_FRAME, "PerFrameFunctionalGroupsSequence")),
    } & made.keys():
        made[tag] = _subset(made[tag], extract.indices, count)
    if extract.times:
        steps = [round(after - before, 6) for before, after in pairwise(extract.times)]
        made.pop(_FRAME_TIME, None)
        made |= json_model.elements(FrameDelay=float(extract.times[0]), FrameTimeVector=[0, *steps])
        for pointer in made.keys() & _POINTERS:
            named = [
                _TIME_VECTOR if t == _FRAME_TIME else t
                for t in _tags_in(dataset.raw(made, pointer))
            ]
            made[pointer] = Element(
                "AT", b"".join(struct.pack("<HH", *divmod(t, 65536)) for t in named)
            )
    source = dataset.text(data_set, tags.SOP_INSTANCE)
    record = by_keyword(
        MultiFrameSourceSOPInstanceUID=source, **{extract.keyword: list(extract.asked)}
    )
    for tag, (_, added) in json_model.elements(
        FrameExtractionSequence=record, ContributingEquipmentSequence=_EXTRACTOR
    ).items():
        assert isinstance(added, list)
        made[tag] = Element("SQ", [*dataset.items(made, tag), *added])
    return made | json_model.elements(SOPInstanceUID=uid, NumberOfFrames=len(extract.indices))


def without_bulk(data_set: DataSet) -> DataSet:
    kept = {
        t: e
        for t, e in data_set.items()
        if t not in _BULK and t & 0xFF01FFFF not in _REPEATING_BULK
    }
    if waveforms := dataset.items(data_set, tag := tags.tag("WaveformSequence")):
        kept[tag] = Element("SQ", [without_bulk(item) for item in waveforms])
    return kept


def _tags_in(value: bytes) -> list[int]:
    return [g << 16 | n for g, n in struct.iter_unpack("<HH", value[: len(value) // 4 * 4])]


def _subset(element: Element, indices: Sequence[int], count: int) -> Element:
    """The chosen frames' share of an element that has a value or an item for each."""
    vr, value = element
    if isinstance(value, list) and len(value) == count:
        return Element(vr, [value[index] for index in indices])
    if not isinstance(value, bytes):
        return element
    size = tags.WORD_SIZES.get(vr)
    each = (
        [value[at : at + size] for at in range(0, len(value), size)] if size else value.split(b"\\")
    )
    if len(each) != count:
        return element
    return Element(vr, (b"" if size else b"\\").join(each[index] for index in indices))
