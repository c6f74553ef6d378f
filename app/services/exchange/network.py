"""What the services need of other nodes. `bridge.client` and `app.web.client` provide it."""

from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Protocol

from app.catalog.records import StoredInstance, Target
from app.config import Film, Peer
from app.dicom.header import Header
from app.dicom.json_model import Attributes
from app.dicom.query_keys import Path
from app.imaging.film import Hardcopy
from app.services.archive import Archive
from app.services.retrieval.retrieve import Changes
from app.services.search import Search
from app.storage.spool import Spool


@dataclass(frozen=True)
class Destination:
    title: str
    peer: Peer
    calling: str
    """The title under which the archive calls."""
    patience: float | None = None
    """The seconds that it may stay silent, if fewer than usual."""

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
        self,
        archive: Archive,
        to: Destination,
        instances: Sequence[StoredInstance],
        changes: Changes,
    ) -> Generator[Delivery, None, None]: ...

    def find(
        self, archive: Archive, to: Destination, wanted: Search
    ) -> Generator[Attributes, None, None]:
        """Every match, whatever limit the search has. Close it to stop early."""

    def find_orders(
        self, archive: Archive, to: Destination, terms: Mapping[Path, Sequence[str]]
    ) -> Iterator[Attributes]: ...

    def pull(
        self,
        archive: Archive,
        to: Destination,
        targets: Sequence[Target],
        tick: Callable[[], object],
    ) -> None:
        """Have these stored here: a study, a series, or instances of one. `tick` is for each."""

    def fetch(
        self, archive: Archive, to: Destination, instances: Sequence[StoredInstance]
    ) -> Generator[Spool, None, None]:
        """The peer's own files of the study that these instances are of. They are not stored.

        Each is a closed spool, which is discarded when the next is asked for.
        """


class Dimse(Network, Protocol):
    def report(self, archive: Archive, to: Destination, result: Attributes) -> None:
        """Deliver the result of a storage commitment."""

    def request_commitment(
        self, archive: Archive, to: Destination, request: Attributes
    ) -> Header | None:
        """The peer's report, if that comes straight away. If not, it comes to the listener."""

    def print_films(
        self, archive: Archive, to: Destination, film: Film, pages: Sequence[Iterator[Hardcopy]]
    ) -> Iterator[list[str]]:
        """The printer's warnings about each film, as soon as the printer has taken it."""

    def receiving(self, archive: Archive, networks: "Networks") -> AbstractContextManager[None]:
        """Accept associations in this process, unless a server has the port."""


class Web(Network, Protocol):
    def post(self, archive: Archive, url: str, headers: Mapping[str, str], body: bytes) -> int:
        """The status, which is a success."""


@dataclass(frozen=True)
class Networks:
    dimse: Dimse
    web: Web

    def to(self, destination: Destination) -> Network:
        return self.web if destination.peer.url else self.dimse
