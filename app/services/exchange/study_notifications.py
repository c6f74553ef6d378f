"""Tell a peer how much of a study's content is here (PS3.4-2004 annex D, since retired)."""

import logging
from enum import IntEnum

from app.catalog import locator
from app.catalog.records import Target
from app.dicom import tags
from app.dicom.dataset import DataSet, get_items, get_text
from app.dicom.uids import UID
from app.errors import Unidentified
from app.services.archive import Archive
from app.services.callers import Caller, Right
from app.services.patients import faulty_images

log = logging.getLogger(__name__)


class StudyContent(IntEnum):
    """How much of what a notification lists is here. Each value is a C-STORE status of success."""

    COMPLETE = 0x0000
    PARTIAL = 0x0001
    NONE = 0x0002
    UNKNOWN = 0x0003


def check_content(archive: Archive, caller: Caller, descriptor: DataSet) -> StudyContent:
    """Compare the images that a Basic Study Descriptor lists with those of its study.

    An image counts if it could be retrieved: not if it is held, rejected or known to be damaged.
    Nor does one that lacks pixels, until it is accepted: its sender may have a sound copy.
    """
    caller.require(Right.STORE)
    study_uid = get_text(descriptor, tags.STUDY)
    if not UID.fullmatch(study_uid):
        raise Unidentified("The notification has no valid StudyInstanceUID")
    uids_by_series = _listed_uids(descriptor)
    listed_uids = {uid for uids in uids_by_series for uid in uids}
    instances = locator.instances_in(archive.catalog, Target(study_uid))
    present_uids = listed_uids & {each.uid for each in instances if not each.file.is_damaged}
    with archive.catalog.snapshot() as connection:
        present_uids -= {each.uid for each, _ in faulty_images.unsettled_in(connection, study_uid)}
    log.info(
        "%s has notified %s instances of study %s, of which %s are here",
        caller,
        len(listed_uids),
        study_uid,
        len(present_uids),
    )
    if present_uids != listed_uids:
        return StudyContent.PARTIAL if present_uids else StudyContent.NONE
    lists_every_image = bool(uids_by_series) and all(uids_by_series)
    return StudyContent.COMPLETE if lists_every_image else StudyContent.UNKNOWN


def lists_series(descriptor: DataSet) -> bool:
    """Tell whether a data set lists any of a study's content."""
    return bool(_listed_uids(descriptor))


def _listed_uids(descriptor: DataSet) -> list[list[str]]:
    """Return the SOP Instance UIDs of each series that a descriptor lists."""
    return [
        [
            get_text(image, tags.tag("ReferencedSOPInstanceUID"))
            for image in get_items(series, tags.tag("ReferencedImageSequence"))
        ]
        for series in get_items(descriptor, tags.tag("ReferencedSeriesSequence"))
    ]
