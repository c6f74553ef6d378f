"""Mark a data set as an image that is derived from another (PS3.3 C.7.6.1.1.2, C.12.4)."""

from collections.abc import Sequence

from app.dicom import dataset, json_model, tags
from app.dicom.dataset import DataSet, Element, text_element

_FUNCTIONAL_GROUPS = tags.tag_set("SharedFunctionalGroupsSequence PerFrameFunctionalGroupsSequence")


def as_derived(data_set: DataSet, uid: str, source_indices: Sequence[int] = ()) -> DataSet:
    """Return the data set as a DERIVED image, with a new UID and a reference to its source.

    A lossy or resized copy is another instance, and so never replaces its source (PS3.3
    C.7.6.1.1.5). `source_indices` are the source's frames that it has, if not all.
    """
    reference = {
        tags.tag("ReferencedSOPClassUID"): data_set[tags.SOP_CLASS],
        tags.tag("ReferencedSOPInstanceUID"): data_set[tags.SOP_INSTANCE],
    }
    if source_indices:
        numbers = [index + 1 for index in source_indices]
        reference |= json_model.elements_by_keyword(ReferencedFrameNumber=numbers)
    sources_tag = tags.tag("SourceImageSequence")
    derived = data_set | {
        tags.SOP_INSTANCE: text_element("UI", uid),
        sources_tag: Element("SQ", [*dataset.get_items(data_set, sources_tag), reference]),
    }
    for tag in derived.keys() & _FUNCTIONAL_GROUPS:
        derived[tag] = Element(
            "SQ", list(map(_with_derived_frames, dataset.get_items(derived, tag)))
        )
    return _with_derived_type(derived, "ImageType")


def _with_derived_frames(groups: DataSet) -> DataSet:
    """Mark the Frame Type in an item of functional groups, whichever macro has it."""
    return groups | {
        tag: Element("SQ", [_with_derived_type(item, "FrameType") for item in value])
        for tag, (_, value) in groups.items()
        if isinstance(value, list)
    }


def _with_derived_type(item: DataSet, keyword: str) -> DataSet:
    image_type = dataset.get_text(item, tags.tag(keyword))
    if not image_type:
        return item
    later_values = image_type.split("\\")[1:]
    return item | {tags.tag(keyword): text_element("CS", "\\".join(["DERIVED", *later_values]))}
