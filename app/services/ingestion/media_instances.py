"""Make an instance of a photograph, a document or a video, and store it.

The UIDs that the sender leaves out are derived from what was sent, so a repeat gives the same ones.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain

import orjson

from app.catalog import index_values, locator, study_lookups
from app.dicom import json_model, part10, tags, writer
from app.dicom.dataset import DataSet, get_integer, get_text, text_element
from app.dicom.json_model import Attributes, elements_by_keyword
from app.dicom.uids import UID
from app.errors import Conflict, Unidentified, Unreadable
from app.imaging.photographs import GIF, JPEG, PNG
from app.imaging.video import MP4
from app.services.callers import Caller
from app.services.ingestion import media_patients
from app.services.ingestion.ingest import Ingest
from app.services.ingestion.media_files import PDF, Media

_PHOTOGRAPH = "1.2.840.10008.5.1.4.1.1.77.1.4"
_VIDEO = "1.2.840.10008.5.1.4.1.1.77.1.4.1"
_SECONDARY_CAPTURE = "1.2.840.10008.5.1.4.1.1.7"
_ENCAPSULATED_PDF = "1.2.840.10008.5.1.4.1.1.104.1"
_CLASS_BY_MEDIA_TYPE = {
    JPEG: _PHOTOGRAPH,
    PNG: _SECONDARY_CAPTURE,
    GIF: _SECONDARY_CAPTURE,
    MP4: _VIDEO,
    PDF: _ENCAPSULATED_PDF,
}

# What each IOD requires (PS3.3 A.8.1, A.32.4, A.32.7 and A.45.1). None is an empty value.
_OF_EVERY_IOD = """
    PatientName PatientID PatientBirthDate PatientSex StudyDate StudyTime StudyID AccessionNumber
    ReferringPhysicianName SeriesNumber InstanceNumber Manufacturer"""
_OF_A_CAMERA = {
    "Modality": "XC",
    "ImageType": ["ORIGINAL", "PRIMARY"],
    "PatientOrientation": None,
    "AcquisitionContextSequence": None,
    "LossyImageCompression": None,
}
# A video has to name a region. This is SNOMED's concept for all of them.
_ANY_REGION = json_model.by_keyword(
    CodeValue="123037004", CodingSchemeDesignator="SCT", CodeMeaning="Body structure"
)
_REQUIRED_BY_CLASS: dict[str, dict[str, object]] = {
    _PHOTOGRAPH: {**_OF_A_CAMERA},
    _VIDEO: {**_OF_A_CAMERA, "AnatomicRegionSequence": _ANY_REGION},
    _SECONDARY_CAPTURE: {"Modality": "OT", "ConversionType": "WSD", "PatientOrientation": None},
    _ENCAPSULATED_PDF: {
        "Modality": "DOC",
        "ConversionType": "WSD",
        "SeriesNumber": 1,
        "InstanceNumber": 1,
        "BurnedInAnnotation": "YES",
        "ContentDate": None,
        "ContentTime": None,
        "AcquisitionDateTime": None,
        "DocumentTitle": None,
        "ConceptNameCodeSequence": None,
    },
}

_PATIENT_ID = tags.tag("PatientID")
_PHOTOMETRIC = tags.tag("PhotometricInterpretation")
_NUMBER_OF_FRAMES = tags.tag("NumberOfFrames")
_TELLING_THE_SIDE = tuple(map(tags.tag, ("Laterality", "ImageLaterality", "BodyPartExamined")))
_TOLD_BY_THE_FILE = (_NUMBER_OF_FRAMES, tags.tag("PlanarConfiguration"))
"""Even by leaving them out."""


class MediaWrapper:
    """Makes instances of the media files of one request, and hands them to its ingest.

    `study_uid` is the study that the request's URL names, if any.
    """

    def __init__(self, ingest: Ingest, caller: Caller, study_uid: str | None) -> None:
        self._ingest = ingest
        self._archive = ingest.archive
        self._caller = caller
        self._study_uid = study_uid

    def add_described(self, media: Media, metadata: DataSet, source: str) -> None:
        """Store a file that came with DICOM metadata, or raise why not.

        Metadata that names the study and has a Patient ID is checked as any instance is. So is
        metadata with all its UIDs, unless it can take the patient of a held study.
        """
        if self._lacks_patient_or_study(metadata):
            try:
                self.add(media, metadata, source, [media.digest])
                return
            except (Conflict, Unidentified):
                if not has_all_uids(metadata):
                    raise
        uids = self._choose_uids(media, metadata, [media.digest])
        self._store(media, metadata | uids, source)

    def add(self, media: Media, given: DataSet, source: str, digests: Sequence[str]) -> None:
        """Store a file in the study that is named or else in a new one, or raise why not.

        `digests` are those of all the files that came with these attributes, which share a study.
        """
        uids = self._choose_uids(media, given, digests)
        study_uid = get_text(uids, tags.STUDY)
        if not self._caller.may_see(study_uid):
            raise Unidentified("It is of a study that this credential does not cover")
        if self._study_uid not in (None, study_uid):
            raise Unidentified(f"It is of another study than the URL names: {study_uid}")
        shared = None
        if not get_text(given, tags.SOP_INSTANCE):
            shared = self._as_first_stored(get_text(uids, tags.SOP_INSTANCE))
        if shared is None:
            shared = media_patients.patient_and_study(
                self._archive, self._caller, study_uid, self._as_json(given)
            )
        number = elements_by_keyword(InstanceNumber=digests.index(media.digest) + 1)
        self._store(media, number | given | json_model.decode(shared) | uids, source)

    def _lacks_patient_or_study(self, metadata: DataSet) -> bool:
        """Tell whether metadata leaves out its study, or a Patient ID that it may need."""
        study_uid = get_text(metadata, tags.STUDY)
        if _PATIENT_ID in metadata:
            return not study_uid
        if not has_all_uids(metadata) or not UID.fullmatch(study_uid):
            return True
        with self._archive.catalog.read() as connection:
            return bool(study_lookups.patient_id_of(connection, study_uid))

    def _choose_uids(self, media: Media, given: DataSet, digests: Sequence[str]) -> DataSet:
        """Return the instance's class and its three UIDs.

        Only files that came together share a series. One that later files could join might have
        been moved to another patient by then.
        """
        derive = self._archive.deidentifier.uid
        attributes = self._as_json(given)
        request = derive(f"media {orjson.dumps(attributes)!r} {' '.join(digests)}")
        sop_class = get_text(given, tags.SOP_CLASS) or _class_for(media)
        study = (
            get_text(given, tags.STUDY)
            or self._study_uid
            or media_patients.study_with_accession(self._archive, self._caller, attributes)
            or derive(f"study {request}")
        )
        series = get_text(given, tags.SERIES) or derive(f"series {request} {study} {sop_class}")
        instance = get_text(given, tags.SOP_INSTANCE) or derive(
            f"instance {request} {study} {series} {media.digest}"
        )
        uids = {
            tags.SOP_CLASS: sop_class,
            tags.STUDY: study,
            tags.SERIES: series,
            tags.SOP_INSTANCE: instance,
        }
        for tag, uid in uids.items():
            if not UID.fullmatch(uid):
                raise Unidentified(f"{tags.describe(tag)} is not one UID")
        return {tag: text_element("UI", uid) for tag, uid in uids.items()}

    def _as_first_stored(self, instance_uid: str) -> Attributes | None:
        """Return the patient's and study's attributes that a repeat had the first time.

        With them it is the same instance again, though the date or the study has changed since.
        """
        with self._archive.catalog.read() as connection:
            versions = locator.versions_of(connection, [instance_uid]).get(instance_uid)
            if not versions:
                return None
            (header,) = locator.load_headers(connection, [replace(versions[0], amendments=None)])
        return media_patients.shared_attributes(orjson.loads(header)) or None

    def _as_json(self, data_set: DataSet) -> Attributes:
        encoded = json_model.encode(data_set, self._archive.charset)
        return index_values.without_bulk(orjson.loads(encoded))

    def _store(self, media: Media, attributes: DataSet, source: str) -> None:
        sop_class = get_text(attributes, tags.SOP_CLASS)
        sent = {tag: value for tag, value in attributes.items() if tag not in _TOLD_BY_THE_FILE}
        data_set = _required_elements(sop_class) | media.defaults | sent | media.elements
        if get_integer(attributes, _NUMBER_OF_FRAMES) and tags.PIXEL_DATA in data_set:
            data_set = elements_by_keyword(NumberOfFrames=1) | data_set  # its IOD has frames
        if not any(tag in data_set for tag in _TELLING_THE_SIDE) and tags.PIXEL_DATA in data_set:
            data_set |= elements_by_keyword(Laterality=None)  # it may be of a paired part
        is_grey = get_text(data_set, _PHOTOMETRIC) == "MONOCHROME2"
        if is_grey and get_text(sent, _PHOTOMETRIC) == "MONOCHROME1":
            data_set[_PHOTOMETRIC] = sent[_PHOTOMETRIC]
        instance_uid = get_text(data_set, tags.SOP_INSTANCE)
        settings = self._ingest.archive.settings.dicom
        header = part10.encode_file_meta(
            sop_class, instance_uid, media.syntax.uid, settings=settings
        )
        chunks = chain([header], writer.encode(data_set, media.syntax))
        self._ingest.add(self._ingest.spool(chunks), source)


def has_all_uids(metadata: DataSet) -> bool:
    """Tell whether metadata has the four UIDs, which are all that an object needs to be stored."""
    uid_tags = (tags.SOP_CLASS, tags.STUDY, tags.SERIES, tags.SOP_INSTANCE)
    return all(get_text(metadata, tag) for tag in uid_tags)


def _class_for(media: Media) -> str:
    if media.media_type != MP4 and _NUMBER_OF_FRAMES in media.elements:
        raise Unreadable("An animation needs metadata that names its SOP class, or to be an MP4")
    return _CLASS_BY_MEDIA_TYPE[media.media_type]


def _required_elements(sop_class: str) -> DataSet:
    required = dict.fromkeys(_OF_EVERY_IOD.split()) | _REQUIRED_BY_CLASS.get(sop_class, {})
    return json_model.decode(json_model.by_keyword(**required))
