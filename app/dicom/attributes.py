"""The table of attributes: the level that each belongs to, and which the catalog indexes.

To index another, add a row here, its column in `app.catalog.tables`, and a migration. The rows
that exist have to be filled too; see docs/architecture.md.
"""

from dataclasses import dataclass
from enum import IntEnum

from app.dicom import tags
from app.dicom.query_keys import Path


class Level(IntEnum):
    """A level of the DICOM information model, from the top down."""

    PATIENT = 0
    STUDY = 1
    SERIES = 2
    INSTANCE = 3


@dataclass(frozen=True)
class IndexedAttribute:
    """An attribute that the catalog indexes, so that a search on it needs no headers."""

    name: str
    """The keyword, or `Sequence.Keyword` for an attribute inside a sequence."""
    level: Level
    column: str | None = None
    """The column that holds the normal form of the first value, for matching and ordering."""
    always: bool = False
    """A search returns the attribute even when it is empty (PS3.18 10.6.3.3)."""
    gathers: str | None = None
    """The keyword of a lower level's attribute, whose values this attribute lists."""

    @property
    def path(self) -> Path:
        return tuple(tags.tag(keyword) for keyword in self.name.split("."))

    @property
    def vr(self) -> str:
        return tags.dictionary_vr(self.path[-1])

    @property
    def has_terms(self) -> bool:
        """Tell whether the attribute is indexed in term rows.

        Names and attributes inside sequences are, because they have several values to index.
        """
        return self.vr == "PN" or "." in self.name


PATIENT, STUDY, SERIES, INSTANCE = Level
_REQUEST = "RequestAttributesSequence"

INDEXED = (
    IndexedAttribute("PatientName", PATIENT, "patient_name", always=True),
    IndexedAttribute("PatientID", PATIENT, "patient_id", always=True),
    IndexedAttribute("IssuerOfPatientID", PATIENT, "issuer"),
    IndexedAttribute("PatientBirthDate", PATIENT, "birth_date", always=True),
    IndexedAttribute("PatientSex", PATIENT, "sex", always=True),
    IndexedAttribute("StudyInstanceUID", STUDY, "uid", always=True),
    IndexedAttribute("StudyDate", STUDY, "date", always=True),
    IndexedAttribute("StudyTime", STUDY, "time", always=True),
    IndexedAttribute("AccessionNumber", STUDY, "accession_number", always=True),
    IndexedAttribute("StudyID", STUDY, "label", always=True),
    IndexedAttribute("StudyDescription", STUDY, "description"),
    IndexedAttribute("ReferringPhysicianName", STUDY, "referring_physician", always=True),
    IndexedAttribute("RequestingPhysician", STUDY, "requesting_physician"),
    IndexedAttribute("ModalitiesInStudy", STUDY, always=True, gathers="Modality"),
    IndexedAttribute("SOPClassesInStudy", STUDY, gathers="SOPClassUID"),
    IndexedAttribute("NumberOfStudyRelatedSeries", STUDY, "series_count", always=True),
    IndexedAttribute("NumberOfStudyRelatedInstances", STUDY, "instance_count", always=True),
    IndexedAttribute("SeriesInstanceUID", SERIES, "uid", always=True),
    IndexedAttribute("Modality", SERIES, "modality", always=True),
    IndexedAttribute("SeriesNumber", SERIES, "number", always=True),
    IndexedAttribute("SeriesDescription", SERIES, "description"),
    IndexedAttribute("SeriesDate", SERIES, "date"),
    IndexedAttribute("SeriesTime", SERIES, "time"),
    IndexedAttribute("BodyPartExamined", SERIES, "body_part"),
    IndexedAttribute("Laterality", SERIES, "laterality"),
    IndexedAttribute("InstitutionName", SERIES, "institution"),
    IndexedAttribute("InstitutionalDepartmentName", SERIES, "department"),
    IndexedAttribute("StationName", SERIES, "station"),
    IndexedAttribute("PerformedStationAETitle", SERIES, "performed_station"),
    IndexedAttribute("PerformingPhysicianName", SERIES, "performing_physician"),
    IndexedAttribute("PerformedProcedureStepStartDate", SERIES, "step_date"),
    IndexedAttribute("PerformedProcedureStepStartTime", SERIES, "step_time"),
    IndexedAttribute(f"{_REQUEST}.AccessionNumber", SERIES),
    IndexedAttribute(f"{_REQUEST}.RequestedProcedureID", SERIES),
    IndexedAttribute(f"{_REQUEST}.ScheduledProcedureStepID", SERIES),
    IndexedAttribute(f"{_REQUEST}.StudyInstanceUID", SERIES),
    IndexedAttribute(f"{_REQUEST}.RequestingPhysician", SERIES),
    IndexedAttribute(f"{_REQUEST}.RequestingService", SERIES),
    IndexedAttribute("NumberOfSeriesRelatedInstances", SERIES, "instance_count", always=True),
    IndexedAttribute("SOPInstanceUID", INSTANCE, "uid", always=True),
    IndexedAttribute("SOPClassUID", INSTANCE, "sop_class", always=True),
    IndexedAttribute("InstanceNumber", INSTANCE, "number", always=True),
    IndexedAttribute("ContentDate", INSTANCE, "content_date"),
    IndexedAttribute("ContentTime", INSTANCE, "content_time"),
    IndexedAttribute("Rows", INSTANCE, "row_count"),
    IndexedAttribute("Columns", INSTANCE, "column_count"),
    IndexedAttribute("BitsAllocated", INSTANCE, "bits_allocated"),
    IndexedAttribute("NumberOfFrames", INSTANCE, "frame_count"),
    IndexedAttribute("AvailableTransferSyntaxUID", INSTANCE, "transfer_syntax", always=True),
)
INDEXED_BY_PATH = {indexed.path: indexed for indexed in INDEXED}

PATIENT_COUNTS = (
    "NumberOfPatientRelatedStudies",
    "NumberOfPatientRelatedSeries",
    "NumberOfPatientRelatedInstances",
)

# The other attributes of the patient, study, series and equipment modules (PS3.3 C.7). They are
# kept with their study or series. Any attribute not named on this page belongs to the instance.
_UNINDEXED = {
    PATIENT: """
        BreedRegistrationSequence ClinicalTrialProtocolID ClinicalTrialProtocolName
        ClinicalTrialSiteID ClinicalTrialSiteName ClinicalTrialSponsorName ClinicalTrialSubjectID
        ClinicalTrialSubjectReadingID CountryOfResidence DeidentificationMethod
        DeidentificationMethodCodeSequence EthnicGroup GeneticModificationsSequence
        GroupOfPatientsIdentificationSequence IssuerOfPatientIDQualifiersSequence MilitaryRank
        OtherPatientIDs OtherPatientIDsSequence OtherPatientNames PatientAddress PatientBirthName
        PatientBirthTime PatientBreedCodeSequence PatientBreedDescription PatientComments
        PatientIdentityRemoved PatientMotherBirthName PatientSpeciesCodeSequence
        PatientSpeciesDescription PatientTelephoneNumbers QualityControlSubject
        ReferencedPatientSequence ResponsibleOrganization ResponsiblePerson ResponsiblePersonRole
        SourcePatientGroupIdentificationSequence StrainCodeSequence StrainDescription
        TypeOfPatientID""",
    STUDY: """
        AdditionalPatientHistory AdmissionID AdmittingDiagnosesCodeSequence
        AdmittingDiagnosesDescription Allergies AnatomicRegionsInStudyCodeSequence
        ClinicalTrialTimePointDescription ClinicalTrialTimePointID ConsultingPhysicianName
        CurrentPatientLocation IssuerOfAccessionNumberSequence IssuerOfAdmissionIDSequence
        LastMenstrualDate MedicalAlerts NameOfPhysiciansReadingStudy Occupation OtherStudyNumbers
        PatientAge PatientBodyMassIndex PatientSexNeutered PatientSize PatientSizeCodeSequence
        PatientState PatientWeight PhysiciansOfRecord PhysiciansOfRecordIdentificationSequence
        PhysiciansReadingStudyIdentificationSequence PregnancyStatus ProcedureCodeSequence
        ReasonForPerformedProcedureCodeSequence ReasonForStudy ReasonForVisit
        ReasonForVisitCodeSequence ReferencedStudySequence ReferringPhysicianIdentificationSequence
        RequestedProcedureCodeSequence RequestedProcedureDescription RequestingService
        RequestingServiceCodeSequence ServiceEpisodeDescription ServiceEpisodeID SmokingStatus
        StudyComments""",
    SERIES: """
        AnatomicalOrientationType ClinicalTrialCoordinatingCenterName ClinicalTrialSeriesID
        ClinicalTrialSeriesDescription CommentsOnThePerformedProcedureStep DeviceSerialNumber
        DeviceUID FrameOfReferenceUID GantryID InstitutionAddress
        InstitutionalDepartmentTypeCodeSequence Manufacturer ManufacturerModelName
        OperatorIdentificationSequence OperatorsName PatientPosition
        PerformedProcedureStepDescription PerformedProcedureStepEndDate
        PerformedProcedureStepEndTime PerformedProcedureStepID PerformedProtocolCodeSequence
        PerformingPhysicianIdentificationSequence ProtocolName
        ReferencedPerformedProcedureStepSequence RelatedSeriesSequence
        SeriesDescriptionCodeSequence SoftwareVersions""",
}

TIMEZONE = tags.key("TimezoneOffsetFromUTC")
"""The time zone is kept at every level, since it qualifies that level's dates and times."""
INSTITUTION = tags.tag("InstitutionName")
"""It belongs to each series. A study that is a search's match shows that of one of its series."""
_AT_EVERY_LEVEL = ("TimezoneOffsetFromUTC", "InstanceAvailability")


def _levels_by_tag() -> dict[int, Level]:
    levels = {}
    for level, keywords in _UNINDEXED.items():
        for keyword in keywords.split():
            levels[tags.tag(keyword)] = level
    for keyword in (*PATIENT_COUNTS, *_AT_EVERY_LEVEL):
        levels[tags.tag(keyword)] = PATIENT
    for indexed in INDEXED:
        levels[indexed.path[0]] = indexed.level
    return levels


_LEVELS = _levels_by_tag()


def level_of(tag: int) -> Level:
    """Return the level that an attribute belongs to."""
    return _LEVELS.get(tag, INSTANCE)


def is_returned_at(tag: int, level: Level) -> bool:
    """Tell whether a search at this level can return an attribute."""
    return level_of(tag) <= level or (tag == INSTITUTION and level == STUDY)


def catalogued_tags_down_to(level: Level) -> list[int]:
    """Return the tags that the catalog holds at this level and at the levels above it."""
    return [tag for tag, tag_level in _LEVELS.items() if tag_level <= level]


def is_catalogued(tag: int) -> bool:
    """Tell whether the catalog holds the attribute outside the instances' headers."""
    return tag in _LEVELS
