"""Make an image's header true of the image at another size. Call `resize`.

The image covers what it did. What is measured or placed in pixels is scaled, and what cannot be
scaled is dropped.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

from app.dicom import dataset, json_model, numeric_values, tags
from app.dicom.dataset import DataSet, Element


class Size(NamedTuple):
    """The size of a frame in pixels."""

    rows: int
    columns: int


_DOWN, _ACROSS = 0, 1
"""The axes, in the order of a `Size` and of Pixel Spacing."""


def _axes_by_tag(down: str = "", across: str = "", pairs: str = "") -> dict[int, Sequence[int]]:
    """Return the axes along which the values of some attributes lie, one after the other."""
    keywords_by_axes = {(_DOWN,): down, (_ACROSS,): across, (_DOWN, _ACROSS): pairs}
    return {
        tag: axes for axes, keywords in keywords_by_axes.items() for tag in tags.tag_set(keywords)
    }


_UNITS_PER_PIXEL = _axes_by_tag(
    down="PhysicalDeltaY",
    across="PhysicalDeltaX",
    pairs="""PixelSpacing ImagerPixelSpacing NominalScannedPixelSpacing ImagePlanePixelSpacing
        ObjectPixelSpacingInCenterOfBeam""",
)
_POSITIONS_FROM_1 = _axes_by_tag(
    down="""ShutterUpperHorizontalEdge ShutterLowerHorizontalEdge CollimatorUpperHorizontalEdge
        CollimatorLowerHorizontalEdge ExposureControlSensingRegionUpperHorizontalEdge
        ExposureControlSensingRegionLowerHorizontalEdge""",
    across="""ShutterLeftVerticalEdge ShutterRightVerticalEdge CollimatorLeftVerticalEdge
        CollimatorRightVerticalEdge ExposureControlSensingRegionLeftVerticalEdge
        ExposureControlSensingRegionRightVerticalEdge""",
    pairs="""CenterOfCircularShutter VerticesOfThePolygonalShutter CenterOfCircularCollimator
        VerticesOfThePolygonalCollimator CenterOfCircularExposureControlSensingRegion
        VerticesOfThePolygonalExposureControlSensingRegion VerticesOfTheRegion""",
)
_POSITIONS_FROM_0 = _axes_by_tag(
    down="RegionLocationMinY0 RegionLocationMaxY1", across="RegionLocationMinX0 RegionLocationMaxX1"
)
# Lengths, and positions that count from another position in the image.
_PIXEL_COUNTS = _axes_by_tag(
    down="ReferencePixelY0 DopplerSampleVolumeYPosition TMLinePositionY0 TMLinePositionY1",
    across="""ReferencePixelX0 DopplerSampleVolumeXPosition TMLinePositionX0 TMLinePositionX1
        RadiusOfCircularShutter RadiusOfCircularCollimator
        RadiusOfCircularExposureControlSensingRegion""",
    pairs="MaskSubPixelShift",
)
# Each position of the first pixel's centre, with its orientation and their functional groups.
_PLANES = (
    ("ImagePositionPatient", "ImageOrientationPatient", "PlaneOrientationSequence"),
    ("ImagePositionVolume", "ImageOrientationVolume", "PlaneOrientationVolumeSequence"),
)
_RT_IMAGE_ORIENTATION = (1, 0, 0, 0, -1, 0)  # unless it is given, PS3.3 C.8.8.2.1

# These describe the very pixel values or the very instance.
_OUTDATED = tags.tag_set("""
    SmallestImagePixelValue LargestImagePixelValue HistogramSequence PixelComponentOrganization
    PixelComponentMask PixelComponentRangeStart PixelComponentRangeStop PixelComponentPhysicalUnits
    PixelComponentDataType NumberOfTableBreakPoints TableOfXBreakPoints TableOfYBreakPoints
    NumberOfTableEntries TableOfPixelValues TableOfParameterValues PixelValueMappingCodeSequence
    ConcatenationUID ConcatenationFrameOffsetNumber InConcatenationNumber
    InConcatenationTotalNumber SOPInstanceUIDOfConcatenationSource DigitalSignaturesSequence
    MACParametersSequence""")
_BITMAP_SHUTTER = tags.tag_set("""
    ShutterShape ShutterOverlayGroup ShutterPresentationValue
    ShutterPresentationColorCIELabValue""")
_OF_OTHER_IMAGES = tags.tag_set("IconImageSequence OriginalAttributesSequence")
_SHARED_GROUPS = tags.tag("SharedFunctionalGroupsSequence")
_PER_FRAME_GROUPS = tags.tag("PerFrameFunctionalGroupsSequence")
_MAX_ASPECT_DENOMINATOR = 10_000


def resize(data_set: DataSet, before: Size, after: Size) -> DataSet:
    """Return the header of the image scaled from one size to another. Pixel data is not touched.

    Overlays are dropped, and private elements too, as they may hold anything.
    """
    shared = dataset.get_items(data_set, _SHARED_GROUPS)[:1]
    first_frame = dataset.get_items(data_set, _PER_FRAME_GROUPS)[:1]
    scaler = _Scaler((after.rows / before.rows, after.columns / before.columns))
    resized = scaler.scale_item(data_set, surroundings=[*shared, *first_frame])
    if "BITMAP" in dataset.get_text(resized, tags.tag("ShutterShape")):  # it was an overlay
        resized = {tag: element for tag, element in resized.items() if tag not in _BITMAP_SHUTTER}
    return resized | json_model.elements_by_keyword(Rows=after.rows, Columns=after.columns)


@dataclass(frozen=True)
class _Scaler:
    factors: tuple[float, float]
    """New pixels for each old one, down and across."""

    def scale_item(self, item: DataSet, surroundings: Sequence[DataSet]) -> DataSet:
        """Scale a data set or an item. What it lacks is looked for around it, the nearest first."""
        scaled = {}
        for tag, element in item.items():
            if tags.is_private(tag) or tags.is_overlay(tag) or tag in _OUTDATED:
                continue
            if isinstance(element.value, list) and tag not in _OF_OTHER_IMAGES:
                items = [self.scale_item(each, [item, *surroundings]) for each in element.value]
                scaled[tag] = Element(element.vr, items)
            else:
                scaled[tag] = self._scale_element(tag, element)
        return scaled | self._moved_origins(item, surroundings) | self._aspect_ratio(item)

    def _scale_element(self, tag: int, element: Element) -> Element:
        if axes := _UNITS_PER_PIXEL.get(tag):
            return self._map(element, axes, lambda spacing, factor: spacing / factor)
        if axes := _PIXEL_COUNTS.get(tag):
            return self._map(element, axes, lambda count, factor: count * factor)
        # A position goes to the new pixel in which the old one's centre lies.
        if axes := _POSITIONS_FROM_0.get(tag):
            return self._map(element, axes, lambda at, factor: math.floor((at + 0.5) * factor))
        if axes := _POSITIONS_FROM_1.get(tag):
            return self._map(element, axes, lambda at, factor: math.floor((at - 0.5) * factor) + 1)
        return element

    def _map(
        self, element: Element, axes: Sequence[int], scale: Callable[[float, float], float]
    ) -> Element:
        values = [
            scale(value, self.factors[axes[index % len(axes)]])
            for index, value in enumerate(numeric_values.read(element))
        ]
        return numeric_values.build(element.vr, values)

    def _moved_origins(self, item: DataSet, surroundings: Sequence[DataSet]) -> DataSet:
        """Return an item's positions of the first pixel's centre, which moves as pixels grow."""
        moved: DataSet = {}
        places = [item, *surroundings]
        for position, orientation, macro in _PLANES:
            if tags.tag(position) in item:
                spacing = _look_up(places, "PixelSpacing", "PixelMeasuresSequence")
                moved |= self._moved(item, position, _look_up(places, orientation, macro), spacing)
        if tags.tag("RTImagePosition") in item:
            cosines = numeric_values.get(item, "RTImageOrientation") or _RT_IMAGE_ORIENTATION
            spacing = numeric_values.get(item, "ImagePlanePixelSpacing")
            moved |= self._moved(item, "RTImagePosition", cosines, spacing)
        return moved

    def _moved(
        self, item: DataSet, keyword: str, cosines: Sequence[float], spacing: Sequence[float]
    ) -> DataSet:
        if len(cosines) != 6 or len(spacing) != 2:
            return {}
        down, across = (spacing[axis] * (1 / self.factors[axis] - 1) / 2 for axis in range(2))
        element = item[tags.tag(keyword)]
        position = [
            value + across * along_row + down * along_column
            for value, along_row, along_column in zip(
                numeric_values.read(element), cosines[:3], cosines[3:], strict=False
            )
        ]
        return {tags.tag(keyword): numeric_values.build(element.vr, position)}

    def _aspect_ratio(self, item: DataSet) -> DataSet:
        """Return Pixel Aspect Ratio, which changes if the sides were not rounded alike."""
        sides = numeric_values.get(item, "PixelAspectRatio")
        if len(sides) != 2 or min(sides) <= 0 or self.factors[_DOWN] == self.factors[_ACROSS]:
            return {}
        exact = (sides[_DOWN] / self.factors[_DOWN]) / (sides[_ACROSS] / self.factors[_ACROSS])
        ratio = Fraction(exact).limit_denominator(_MAX_ASPECT_DENOMINATOR)
        return json_model.elements_by_keyword(PixelAspectRatio=list(ratio.as_integer_ratio()))


def _look_up(places: Sequence[DataSet], keyword: str, macro: str) -> list[float]:
    """Return an attribute's numbers from the first place that has it, bare or in its macro."""
    for place in places:
        for item in (*dataset.get_items(place, tags.tag(macro))[:1], place):
            if numbers := numeric_values.get(item, keyword):
                return numbers
    return []
