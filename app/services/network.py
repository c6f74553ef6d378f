"""What the services need of outgoing DIMSE. `bridge.outgoing` provides it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

from app.catalog.records import StoredInstance
from app.config import Peer
from app.dicom.json_model import Attributes
from app.services.archive import Archive


@dataclass(frozen=True)
class Destination:
    title: str
    peer: Peer
    calling: str
    """The title under which the archive calls."""

    def __str__(self) -> str:
        return f"{self.title} at {self.peer.host}:{self.peer.port}"


@dataclass(frozen=True)
class Delivery:
    """What became of one instance that was sent."""

    uid: str
    failure: str | None = None
    warned: bool = False
    may_pass: bool = False
    """The cause of the failure may be gone when it is tried again."""


class Network(Protocol):
    """Each method but `send` raises `PeerFailed` unless the peer answers with success."""

    def echo(self, archive: Archive, to: Destination) -> None: ...

    def send(
        self, archive: Archive, to: Destination, instances: Sequence[StoredInstance]
    ) -> Iterator[Delivery]: ...

    def report(self, archive: Archive, to: Destination, result: Attributes) -> None:
        """Deliver the result of a storage commitment."""
