"""The SOP classes that the archive serves, other than storage (PS3.4 C.6, Y.6, Z.6)."""

from dataclasses import dataclass

from app.config import Service
from app.dicom import part10, sop_classes

FILMROOM_MARKER = f"{part10.IMPLEMENTATION_CLASS}.1"
"""The abstract syntax by which a Filmroom under another Implementation Class UID is recognized.

It is proposed with a query or a retrieval, and never accepted. Any other peer just refuses it too.
"""


@dataclass(frozen=True)
class InformationModel:
    """The service that a SOP class belongs to and, for Query/Retrieve, its information model."""

    service: Service
    levels: tuple[str, ...] = ()
    """The values of Query/Retrieve Level that the model allows."""
    without_bulk: bool = False
    """Instances are retrieved without their bulk data."""


_QUERY_RETRIEVE = "1.2.840.10008.5.1.4.1.2"
_PATIENT_ROOT = ("PATIENT", "STUDY", "SERIES", "IMAGE")
_STUDY_ROOT = ("STUDY", "SERIES", "IMAGE")
_PATIENT_STUDY_ONLY = ("PATIENT", "STUDY")
_COMPOSITE_INSTANCE_ROOT = ("IMAGE", "FRAME")

INFORMATION_MODELS = {
    sop_classes.VERIFICATION: InformationModel("echo"),
    sop_classes.COMMITMENT: InformationModel("commit"),
    sop_classes.WORKLIST: InformationModel("worklist"),
    sop_classes.PERFORMED_STEP: InformationModel("mpps"),
    sop_classes.PERFORMED_STEP_RETRIEVE: InformationModel("mpps"),
    f"{_QUERY_RETRIEVE}.1.1": InformationModel("find", _PATIENT_ROOT),
    f"{_QUERY_RETRIEVE}.1.2": InformationModel("move", _PATIENT_ROOT),
    f"{_QUERY_RETRIEVE}.1.3": InformationModel("get", _PATIENT_ROOT),
    f"{_QUERY_RETRIEVE}.2.1": InformationModel("find", _STUDY_ROOT),
    f"{_QUERY_RETRIEVE}.2.2": InformationModel("move", _STUDY_ROOT),
    f"{_QUERY_RETRIEVE}.2.3": InformationModel("get", _STUDY_ROOT),
    f"{_QUERY_RETRIEVE}.3.1": InformationModel("find", _PATIENT_STUDY_ONLY),
    f"{_QUERY_RETRIEVE}.3.2": InformationModel("move", _PATIENT_STUDY_ONLY),
    f"{_QUERY_RETRIEVE}.3.3": InformationModel("get", _PATIENT_STUDY_ONLY),
    f"{_QUERY_RETRIEVE}.4.2": InformationModel("move", _COMPOSITE_INSTANCE_ROOT),
    f"{_QUERY_RETRIEVE}.4.3": InformationModel("get", _COMPOSITE_INSTANCE_ROOT),
    f"{_QUERY_RETRIEVE}.5.3": InformationModel("get", ("IMAGE",), without_bulk=True),
}


def service_of(sop_class: str) -> Service | None:
    """Return the service that handles a SOP class, or None if the archive does not serve it."""
    if sop_class in INFORMATION_MODELS:
        return INFORMATION_MODELS[sop_class].service
    return "store" if sop_classes.is_storable(sop_class) and sop_class != FILMROOM_MARKER else None
