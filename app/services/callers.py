"""Who a service is working for, and what they may do."""

import getpass
from dataclasses import dataclass
from enum import Flag, auto
from typing import Literal

from app.catalog.records import Hidden
from app.catalog.repositories.tokens import Role
from app.config import Settings
from app.errors import Forbidden


class Right(Flag):
    """What a caller may do. Rights combine with `|`."""

    SEARCH = auto()
    RETRIEVE = auto()
    STORE = auto()
    COMMIT = auto()
    """Ask for storage commitment."""
    SEND = auto()
    """Have the archive exchange studies with its peers, and see the jobs."""
    ADMINISTER = auto()
    ALL = SEARCH | RETRIEVE | STORE | COMMIT | SEND | ADMINISTER


ROLES: dict[Role, Right] = {
    "reader": Right.SEARCH | Right.RETRIEVE,
    "writer": Right.ALL & ~Right.ADMINISTER,
    "admin": Right.ALL,
}


@dataclass(frozen=True)
class Caller:
    """The user, device or job on whose behalf a service runs."""

    name: str
    """An AE title, a token's name or a user."""
    address: str = ""
    rights: Right = Right.ALL
    protocol: Literal["http", "dimse", "cli", "job"] = "cli"
    studies: frozenset[str] | None = None
    """The UIDs of the only studies that the caller may touch; None for all."""

    is_filmroom: bool = False
    """The caller is another Filmroom. Its searches are not passed on, as they could loop."""
    view: Hidden = Hidden.NO
    """Which of the hidden instances the caller is shown."""

    def require(self, right: Right) -> None:
        """Raise `Forbidden` unless the caller has the right."""
        if right not in self.rights:
            raise Forbidden(f"{self.name} may not {(right.name or '').lower()}")

    def may_see(self, study: str | None) -> bool:
        """Tell whether the caller's credential covers a study."""
        return self.studies is None or study in self.studies

    def __str__(self) -> str:
        return f"{self.name}@{self.address}" if self.address else self.name


def admits_unlisted(settings: Settings) -> bool:
    """Tell whether DIMSE serves a caller that is not a listed peer."""
    admit = settings.dicom.admit
    return admit == "anyone" or (admit == "auto" and not settings.exposed)


def operator() -> Caller:
    """Return the user who runs a command. They can reach the data folder, so have every right."""
    try:
        return Caller(getpass.getuser())
    except (KeyError, OSError):
        return Caller("operator")
