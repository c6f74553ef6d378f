"""SOP classes that the archive treats specially."""

from dataclasses import dataclass
from functools import lru_cache

from pydicom.uid import UID

from app.errors import BadRequest

VERIFICATION = "1.2.840.10008.1.1"
COMMITMENT = "1.2.840.10008.1.20.1"
COMMITMENT_INSTANCE = "1.2.840.10008.1.20.1.1"
WORKLIST = "1.2.840.10008.5.1.4.31"
PERFORMED_STEP = "1.2.840.10008.3.1.2.3.3"
PERFORMED_STEP_RETRIEVE = "1.2.840.10008.3.1.2.3.4"
DIRECTORY = "1.2.840.10008.1.3.10"
STUDY_CONTENT_NOTIFICATION = "1.2.840.10008.1.9"

# Retired classes that devices send by C-STORE, though their names in the dictionary do not say so.
_OTHER_STORABLE_CLASSES = (
    STUDY_CONTENT_NOTIFICATION,
    "1.2.840.10008.5.1.4.34.2",  # RT Conventional Machine Verification - Trial
    "1.2.840.10008.5.1.4.34.3",  # RT Ion Machine Verification - Trial
)


@dataclass(frozen=True)
class NonPatientCategory:
    """A category of non-patient instances, such as hanging protocols (PS3.18 12.1.1)."""

    name: str
    """The name of the category's DICOMweb resource."""
    sop_classes: tuple[str, ...]
    returned: str
    """The keywords that a search returns besides the UIDs."""


CATEGORIES = (
    NonPatientCategory(
        "hanging-protocols",
        ("1.2.840.10008.5.1.4.38.1",),
        """HangingProtocolName HangingProtocolDescription HangingProtocolLevel
        HangingProtocolCreator HangingProtocolCreationDateTime HangingProtocolDefinitionSequence
        NumberOfPriorsReferenced HangingProtocolUserIdentificationCodeSequence
        HangingProtocolUserGroupName NumberOfScreens NominalScreenDefinitionSequence""",
    ),
    NonPatientCategory(
        "color-palettes",
        ("1.2.840.10008.5.1.4.39.1",),
        "ContentLabel ContentDescription ContentCreatorName AlternateContentDescriptionSequence",
    ),
    NonPatientCategory(
        "implant-templates",
        ("1.2.840.10008.5.1.4.43.1", "1.2.840.10008.5.1.4.44.1", "1.2.840.10008.5.1.4.45.1"),
        """Manufacturer ImplantName ImplantSize ImplantPartNumber EffectiveDateTime
        ImplantAssemblyTemplateName ImplantTemplateGroupName""",
    ),
    NonPatientCategory(
        "defined-procedure-protocols",
        ("1.2.840.10008.5.1.4.1.1.200.1", "1.2.840.10008.5.1.4.1.1.200.7"),
        "ProtocolName ContentCreatorName EquipmentModality InstanceCreationDate",
    ),
    NonPatientCategory(
        "protocol-approvals",
        ("1.2.840.10008.5.1.4.1.1.200.3",),
        "InstanceCreationDate InstanceCreationTime ApprovalSubjectSequence",
    ),
    NonPatientCategory(
        "inventories",
        ("1.2.840.10008.5.1.4.1.1.201.1",),
        "InventoryPurpose InventoryLevel InventoryCompletionStatus TotalNumberOfStudyRecords",
    ),
)
_BY_CLASS = {uid: category for category in CATEGORIES for uid in category.sop_classes}


def category_of(sop_class: str) -> NonPatientCategory | None:
    """Return a SOP class's non-patient category, or None if its instances have a patient."""
    return _BY_CLASS.get(sop_class)


def category_named(name: str) -> NonPatientCategory:
    """Return the non-patient category with this name, or raise `BadRequest`."""
    for category in CATEGORIES:
        if category.name == name:
            return category
    names = ", ".join(category.name for category in CATEGORIES)
    raise BadRequest(f"The category has to be one of {names}")


def name_of(sop_class: str) -> str:
    """Return a SOP class's name, or the UID itself if the dictionary has none for it."""
    return UID(sop_class, validation_mode=0).name or sop_class


@lru_cache(maxsize=1024)
def is_image(sop_class: str) -> bool:
    """Tell whether the standard calls a class's instances images. A dose grid is not one."""
    return "Image Storage" in name_of(sop_class)


@lru_cache(maxsize=1024)
def is_storable(sop_class: str) -> bool:
    """Tell whether instances of a SOP class may be stored.

    A class with no name in the dictionary, such as a private or a future one, counts as storable.
    """
    class_name = name_of(sop_class)
    is_storage = (
        "Storage" in class_name and "Commitment" not in class_name and sop_class != DIRECTORY
    )
    is_unknown = class_name == sop_class
    return bool(sop_class) and (is_storage or is_unknown or sop_class in _OTHER_STORABLE_CLASSES)
