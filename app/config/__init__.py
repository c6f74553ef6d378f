"""Define the archive's settings, and read them. Call `load`, which returns `Settings`."""

from app.config.loading import load, names
from app.config.settings import (
    Catalog,
    Copy,
    Dicom,
    Limits,
    Oidc,
    ReferenceLevel,
    Settings,
    Storage,
)
from app.config.values import GIB, MIB, AeTitle, Part, Service, is_confidential, is_loopback
from app.config.workflow import ChangeKind, Film, Match, Peer, Prefetch, Pull, Route, Webhook

__all__ = [
    "GIB",
    "MIB",
    "AeTitle",
    "Catalog",
    "ChangeKind",
    "Copy",
    "Dicom",
    "Film",
    "Limits",
    "Match",
    "Oidc",
    "Part",
    "Peer",
    "Prefetch",
    "Pull",
    "ReferenceLevel",
    "Route",
    "Service",
    "Settings",
    "Storage",
    "Webhook",
    "is_confidential",
    "is_loopback",
    "load",
    "names",
]
