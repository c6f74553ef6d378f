"""Who a service is working for, and what they may do."""

import getpass
from dataclasses import dataclass
from enum import Flag, auto
from typing import Literal

from app.catalog.records import Hidden
from app.catalog.repositories.tokens import Role
from app.errors import Forbidden


class Right(Flag):
    SEARCH = auto()
    RETRIEVE = auto()
    STORE = auto()
    COMMIT = auto()
    SEND = auto()
    ADMINISTER = auto()
    ALL = SEARCH | RETRIEVE | STORE | COMMIT | SEND | ADMINISTER


ROLES: dict[Role, Right] = {
    "reader": Right.SEARCH | Right.RETRIEVE,
    "writer": Right.ALL & ~Right.ADMINISTER,
    "admin": Right.ALL,
}


@dataclass(frozen=True)
class Caller:
    name: str
    """An AE title, a token's name or a user."""
    address: str = ""
    rights: Right = Right.ALL
    protocol: Literal["http", "dimse", "cli", "job"] = "cli"
    studies: frozenset[str] | None = None
    """The only studies that it may touch; None for all."""

    is_filmroom: bool = False
    """It is another Filmroom. Its searches are not passed on, or they could go round in circles."""
    view: Hidden = Hidden.NO
    """What it is shown of the instances that are hidden."""

    def require(self, right: Right) -> None:
        if right not in self.rights:
            raise Forbidden(f"{self.name} may not {(right.name or '').lower()}")

    def may_see(self, study: str | None) -> bool:
        return self.studies is None or study in self.studies

    def __str__(self) -> str:
        return f"{self.name}@{self.address}" if self.address else self.name


def operator() -> Caller:
    """Whoever runs a command, and so has the data folder at their disposal."""
    try:
        return Caller(getpass.getuser())
    except (KeyError, OSError):
        return Caller("operator")
