"""Define the archive's settings, and read them. Call `load`, which returns `Settings`."""

from app.config.film import Film
from app.config.integrations import ChangeKind, Match, Peer, Prefetch, Pull, Route, Webhook
from app.config.limits import Limits
from app.config.loading import load, setting_names
from app.config.settings import Catalog, Copy, Dicom, Oidc, ReferenceLevel, Settings, Storage
from app.config.value_types import (
    GIB,
    KIB,
    MIB,
    AeTitle,
    NodeRole,
    Service,
    is_confidential,
    is_loopback,
)

__all__ = [
    "GIB",
    "KIB",
    "MIB",
    "AeTitle",
    "Catalog",
    "ChangeKind",
    "Copy",
    "Dicom",
    "Film",
    "Limits",
    "Match",
    "NodeRole",
    "Oidc",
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
    "setting_names",
]
