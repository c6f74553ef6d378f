"""The SOP classes that the archive serves, other than storage (PS3.4 C.6, Y.6, Z.6)."""

from dataclasses import dataclass

from app.config import Service
from app.dicom import sop_classes


@dataclass(frozen=True)
class Model:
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

MODELS = {
    sop_classes.VERIFICATION: Model("echo"),
    sop_classes.COMMITMENT: Model("commit"),
    sop_classes.WORKLIST: Model("worklist"),
    sop_classes.PERFORMED_STEP: Model("mpps"),
    f"{_QUERY_RETRIEVE}.1.1": Model("find", _PATIENT_ROOT),
    f"{_QUERY_RETRIEVE}.1.2": Model("move", _PATIENT_ROOT),
    f"{_QUERY_RETRIEVE}.1.3": Model("get", _PATIENT_ROOT),
    f"{_QUERY_RETRIEVE}.2.1": Model("find", _STUDY_ROOT),
    f"{_QUERY_RETRIEVE}.2.2": Model("move", _STUDY_ROOT),
    f"{_QUERY_RETRIEVE}.2.3": Model("get", _STUDY_ROOT),
    f"{_QUERY_RETRIEVE}.3.1": Model("find", _PATIENT_STUDY_ONLY),
    f"{_QUERY_RETRIEVE}.3.2": Model("move", _PATIENT_STUDY_ONLY),
    f"{_QUERY_RETRIEVE}.3.3": Model("get", _PATIENT_STUDY_ONLY),
    f"{_QUERY_RETRIEVE}.4.2": Model("move", _COMPOSITE_INSTANCE_ROOT),
    f"{_QUERY_RETRIEVE}.4.3": Model("get", _COMPOSITE_INSTANCE_ROOT),
    f"{_QUERY_RETRIEVE}.5.3": Model("get", ("IMAGE",), without_bulk=True),
}


def service_of(sop_class: str) -> Service | None:
    """Return the service that handles a SOP class, or None if the archive does not serve it."""
    if sop_class in MODELS:
        return MODELS[sop_class].service
    return "store" if sop_classes.is_storable(sop_class) else None
