"""Read irradiation events from the attributes of an image or of an exposure's item.

An enhanced image has the attributes in its functional groups (PS3.3 C.7.6.16), and a volume that
was reconstructed from projections has them in its X-Ray 3D Acquisition Sequence (C.8.21.3). Both
are laid flat, so that the same tables read them.
"""

from collections.abc import Collection, Iterable
from itertools import zip_longest
from statistics import fmean
from typing import Any

from app.dicom import json_model, tags
from app.dicom.dose import detail_fields, fields, units
from app.dicom.dose.values import FieldReader, Values
from app.dicom.header import Header
from app.dicom.json_model import Attributes

_ADDED_OVER_PROJECTIONS = (
    "exposure_time_s",
    "exposure_mAs",
    "agd_mGy",
    "organ_dose_mGy",
    "entrance_dose_mGy",
)
_SEQUENCES_WITH_FIELDS = tuple(
    tags.key(keyword)
    for keyword in (
        "AnatomicRegionSequence",
        "ViewCodeSequence",
        "PatientOrientationCodeSequence",
        "UDISequence",
        "MultienergyCTXRaySourceSequence",
        "MultienergyCTXRayDetectorSequence",
    )
)
_OTHER_TUBES = tags.key("CTAdditionalXRaySourceSequence")
_TUBE = (
    *fields.X_RAY_SOURCE,
    *(field for field in fields.EVENT if field.name in ("exposure_mAs", "focal_spot_mm")),
)
_BIPLANE_TYPES = {"BIPLANE A": "PLANE A", "BIPLANE B": "PLANE B"}


def read_event(reader: FieldReader, header: Header) -> Values:
    """Read an event, with its filters and X-ray tubes, from a data set or a sequence item."""
    nested = [header.item(int(key, 16)) for key in _SEQUENCES_WITH_FIELDS]
    event = reader.read_attributes(_overlay([header, *nested]), detail_fields.WHOLE_EVENT)
    if filters := _read_filters(header):
        event["filters"] = filters
    if tubes := _tubes_of(header):
        event["sources"] = [_read_tube(reader, tube) for tube in tubes]
    return event


def read_projection_image(reader: FieldReader, header: Header) -> Values:
    """Read the one event of an image that is not CT. The exposures of its frames add up.

    What the image states for all of its frames comes before what is worked out from them.
    """
    frames = [read_event(reader, frame) for frame in _frames_of(header)]
    rotations = [_read_rotation(reader, item) for item in header.items("XRay3DAcquisitionSequence")]
    event = (
        read_event(reader, header.item("SourceIrradiationEventSequence"))
        | read_event(reader, header.item("ContributingSourcesSequence"))
        | combine(frames, _ADDED_OVER_PROJECTIONS)
        | combine(rotations, _ADDED_OVER_PROJECTIONS)
        | read_event(reader, header)
    )
    for image_type in header.values("ImageType"):
        if image_type in _BIPLANE_TYPES:
            event.setdefault("plane", _BIPLANE_TYPES[image_type])
    return event


def read_ct_slices(reader: FieldReader, header: Header) -> list[Values]:
    """Read each slice of a CT image: the fields of its scan, and its position."""
    multi_energy = _flatten_groups(header.item("MultienergyCTAcquisitionSequence"))
    image = _overlay([header, multi_energy])
    of_image = read_event(reader, image) | _read_position(reader, image)
    slices = []
    for frame in _frames_of(header):
        # A frame of a multi-energy image names tubes that the image lists.
        with_tubes = _overlay([frame, header]) if "MultienergyCTPathSequence" in header else frame
        slices.append(of_image | read_event(reader, with_tubes) | _read_position(reader, frame))
    return slices or [of_image]


def source_images(header: Header) -> frozenset[str]:
    """Return the UIDs of the images that an image was made from."""
    holders = [
        header,
        *header.items("XRay3DAcquisitionSequence"),
        *header.item("SharedFunctionalGroupsSequence").items("DerivationImageSequence"),
    ]
    references = [item for holder in holders for item in holder.items("SourceImageSequence")]
    for contributor in header.items("ContributingSourcesSequence"):
        for study in contributor.items("ContributingSOPInstancesReferenceSequence"):
            for series in study.items("ReferencedSeriesSequence"):
                references += series.items("ReferencedInstanceSequence")
    return frozenset(item.text("ReferencedSOPInstanceUID") for item in references) - {""}


def combine(parts: list[Values], added: Collection[str] = ()) -> Values:
    """Make one event of its frames. Numbers give their mean, or their sum if they are `added`.

    Of any other value, the first counts.
    """
    values_by_name: dict[str, list[Any]] = {}
    for part in parts:
        for name, value in part.items():
            values_by_name.setdefault(name, []).append(value)
    event = {}
    for name, values in values_by_name.items():
        if isinstance(values[0], float):
            event[name] = units.round_off(sum(values) if name in added else fmean(values))
        else:
            event[name] = values[0]
    return event


def _overlay(headers: Iterable[Header]) -> Header:
    """Return the attributes of several data sets as one. The first that has a value wins."""
    attributes: Attributes = {}
    for header in headers:
        for key, attribute in header.attributes.items():
            if not attributes.get(key, {}).keys() - {"vr"}:
                attributes[key] = attribute
    return Header(attributes)


def _flatten_groups(groups: Header) -> Header:
    """Return an item of functional groups with the attributes of its macros at the top level."""
    macros = [groups.item(int(key, 16)) for key in groups.attributes if key != _OTHER_TUBES]
    return _overlay([groups, *macros])


def _frames_of(header: Header) -> list[Header]:
    """Return each frame's functional groups, with the shared ones, laid flat."""
    shared = _flatten_groups(header.item("SharedFunctionalGroupsSequence"))
    per_frame = header.items("PerFrameFunctionalGroupsSequence")
    if not per_frame:
        return [shared] if shared.attributes else []
    return [_overlay([_flatten_groups(groups), shared]) for groups in per_frame]


def _read_rotation(reader: FieldReader, item: Header) -> Values:
    """Read an item of X-Ray 3D Acquisition Sequence, with its projections."""
    projections = item.items("PerProjectionAcquisitionSequence")
    of_projections = [read_event(reader, projection) for projection in projections]
    return combine(of_projections, _ADDED_OVER_PROJECTIONS) | read_event(reader, item)


def _read_position(reader: FieldReader, header: Header) -> Values:
    """Read where a slice lies along the patient. Slice Location may have any origin and sign."""
    match header.numbers("ImagePositionPatient"):
        case [_, _, toward_head]:
            return {fields.SLICE_POSITION.name: units.round_off(toward_head)}
    return reader.read_attributes(header, [fields.SLICE_POSITION])


def _tubes_of(header: Header) -> list[Header]:
    """Return the attributes of each X-ray tube of a CT image that has several."""
    if others := header.items("CTAdditionalXRaySourceSequence"):
        return [header, *others]
    tubes = []
    for tube in header.items("MultienergyCTXRaySourceSequence"):
        index = tube.numbers("XRaySourceIndex")
        paths = _items_with(header, "MultienergyCTPathSequence", "ReferencedXRaySourceIndex", index)
        path_indices = [path.number("MultienergyCTPathIndex") for path in paths]
        details = _items_with(header, "CTXRayDetailsSequence", "ReferencedPathIndex", path_indices)
        exposures = _items_with(header, "CTExposureSequence", "ReferencedXRaySourceIndex", index)
        tubes.append(_overlay([tube, *details, *exposures]))
    return tubes


def _items_with(
    header: Header, sequence: str, keyword: str, numbers: Iterable[float | None]
) -> list[Header]:
    """Return the items of a sequence in which an attribute has one of these numbers."""
    wanted = set(numbers)
    return [item for item in header.items(sequence) if wanted.intersection(item.numbers(keyword))]


def _read_tube(reader: FieldReader, header: Header) -> Values:
    tube = reader.read_attributes(header, _TUBE)
    if filters := _read_filters(header):
        tube["filters"] = filters
    return tube


def _read_filters(header: Header) -> list[Values]:
    """Read the filters. The values of their attributes correspond by position (PS3.3 C.8.7.10)."""
    columns = {field.name: _filter_values(header, field) for field in fields.FILTER}
    if len(columns["type"]) == 1:  # Filter Type has one value for all of the materials
        columns["type"] *= max(map(len, columns.values()))
    filters = [
        {name: value for name, value in zip(columns, row, strict=True) if value not in (None, "")}
        for row in zip_longest(*columns.values())
    ]
    return [x_ray_filter for x_ray_filter in filters if x_ray_filter]


def _filter_values(header: Header, field: fields.Field) -> list[Any]:
    """Return a field's value for each filter, with a gap where it has none."""
    for keyword, _ in field.keywords:
        if not header.values(keyword):
            continue
        values = json_model.values_of(header.attributes, tags.key(keyword))
        texts = [json_model.format_value("", value).replace("\0", "").strip() for value in values]
        if field.name == "material":  # Kodak's systems separate them with commas
            texts = [part.strip() for text in texts for part in text.split(",")]
        if field.unit is None:
            return texts
        numbers = map(json_model.parse_decimal, texts)
        return [None if number is None else units.round_off(number) for number in numbers]
    return []
