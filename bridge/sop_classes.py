"""The SOP classes that the archive serves, other than storage (PS3.4 C.6, Y.6, Z.6)."""

from dataclasses import dataclass

from app.config import Service
from app.dicom import sop_classes


@dataclass(frozen=True)
class Model:
    service: Service
    levels: tuple[str, ...] = ()
    without_bulk: bool = False


_LEVELS = {
    "1": ("PATIENT", "STUDY", "SERIES", "IMAGE"),  # Patient Root
    "2": ("STUDY", "SERIES", "IMAGE"),  # Study Root
    "3": ("PATIENT", "STUDY"),  # Patient/Study Only
}
_SERVICES: dict[str, Service] = {"1": "find", "2": "move", "3": "get"}
_ROOT = "1.2.840.10008.5.1.4.1.2"

MODELS = {
    sop_classes.VERIFICATION: Model("echo"),
    sop_classes.COMMITMENT: Model("commit"),
    sop_classes.WORKLIST: Model("worklist"),
    sop_classes.PERFORMED_STEP: Model("mpps"),
    **{
        f"{_ROOT}.{model}.{verb}": Model(service, levels)
        for model, levels in _LEVELS.items()
        for verb, service in _SERVICES.items()
    },
    f"{_ROOT}.4.2": Model("move", ("IMAGE", "FRAME")),  # Composite Instance Root
    f"{_ROOT}.4.3": Model("get", ("IMAGE", "FRAME")),
    f"{_ROOT}.5.3": Model("get", ("IMAGE",), without_bulk=True),
}


def service_of(sop_class: str) -> Service | None:
    if sop_class in MODELS:
        return MODELS[sop_class].service
    return "store" if sop_classes.is_storable(sop_class) else None
