"""Meet the rules that IODs have for an image of one frame, in one that was taken from several."""

import numpy as np

from app.dicom import dataset, json_model, numeric_values, tags
from app.dicom.dataset import DataSet, Element

_MULTI_FRAME_SECONDARY_CAPTURE = "1.2.840.10008.5.1.4.1.1.7."
# A secondary capture has these only with several frames (PS3.3 A.8.3.3, C.8.6.3).
_OF_SEVERAL_CAPTURES = tags.tag_set("""
    FrameIncrementPointer FrameTime FrameTimeVector FrameDelay CineRate RecommendedDisplayFrameRate
    PageNumberVector FrameLabelVector FramePrimaryAngleVector FrameSecondaryAngleVector
    SliceLocationVector DisplayWindowLabelVector""")
POSITIONER_ANGLES = ("PositionerPrimaryAngle", "PositionerSecondaryAngle")
"""Each has an attribute of its name and `Increment`, with the frames' offsets from it."""
# Nuclear medicine's vectors that number the items of a sequence, each with its count and sequence.
_NM_VECTORS = (
    ("EnergyWindowVector", "NumberOfEnergyWindows", "EnergyWindowInformationSequence"),
    ("DetectorVector", "NumberOfDetectors", "DetectorInformationSequence"),
)


def describe(data_set: DataSet) -> DataSet:
    """Return a header whose vectors have been cut down to one frame, made valid for that frame."""
    if dataset.get_text(data_set, tags.SOP_CLASS).startswith(_MULTI_FRAME_SECONDARY_CAPTURE):
        return {tag: each for tag, each in data_set.items() if tag not in _OF_SEVERAL_CAPTURES}
    single = dict(data_set)
    _stop_positioner(single)
    for vector, count, sequence in _NM_VECTORS:
        _keep_numbered_item(single, vector, count, sequence)
    _make_first_slice(single)
    return single


def _stop_positioner(data_set: DataSet) -> None:
    """Give an X-ray positioner the angles that it had at the frame (PS3.3 C.8.7.5.1.1)."""
    if dataset.get_text(data_set, tags.tag("PositionerMotion")) != "DYNAMIC":
        return
    for keyword in POSITIONER_ANGLES:
        start = numeric_values.get(data_set, keyword)
        offset = numeric_values.read(data_set.pop(tags.tag(f"{keyword}Increment"), None))
        angle = [start[0] + offset[0]] if start and len(offset) == 1 else []
        data_set[tags.tag(keyword)] = numeric_values.build("DS", angle)
    data_set.update(json_model.elements_by_keyword(PositionerMotion="STATIC"))


def _keep_numbered_item(data_set: DataSet, vector: str, count: str, sequence: str) -> None:
    number = dataset.get_integer(data_set, tags.tag(vector))
    if number:
        items = dataset.get_items(data_set, tags.tag(sequence))
        data_set[tags.tag(sequence)] = Element("SQ", items[number - 1 : number])
        data_set.update(json_model.elements_by_keyword(**{vector: 1, count: 1}))


def _make_first_slice(data_set: DataSet) -> None:
    """Make a slice of a reconstructed NM volume the first, at its own position (PS3.3 C.8.4.15)."""
    number = dataset.get_integer(data_set, tags.tag("SliceVector"))
    if not number:
        return
    spacing = numeric_values.get(data_set, "SpacingBetweenSlices")
    detectors = []
    for detector in dataset.get_items(data_set, tags.tag("DetectorInformationSequence")):
        origin = numeric_values.get(detector, "ImagePositionPatient")
        cosines = numeric_values.get(detector, "ImageOrientationPatient")
        position = []
        if spacing and (len(origin), len(cosines)) == (3, 6):
            normal = np.cross(cosines[:3], cosines[3:])
            position = (origin + (number - 1) * spacing[0] * normal).tolist()
        detectors.append(detector | json_model.elements_by_keyword(ImagePositionPatient=position))
    data_set[tags.tag("DetectorInformationSequence")] = Element("SQ", detectors)
    data_set.update(json_model.elements_by_keyword(SliceVector=1, NumberOfSlices=1))
