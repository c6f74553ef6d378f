"""Declare what the services need of a DIMSE client and of a DICOMweb client.

`bridge.client` and `app.web.client` implement it.
"""

from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Protocol

from app.catalog.records import StoredInstance, Target
from app.config import Film, Peer
from app.dicom.header import Header
from app.dicom.json_model import Attributes
from app.dicom.query_keys import Path
from app.errors import PeerRefused
from app.imaging.film import Hardcopy
from app.services.archive import Archive
from app.services.retrieval.outgoing import RetrievalOptions
from app.services.search import Search
from app.storage.spool import Spool


class AnswerCutShort(PeerRefused):
    """A peer has stopped before the last match. The matches that it has given are good."""


@dataclass(frozen=True)
class Destination:
    """A peer that is about to be called."""

    title: str
    peer: Peer
    calling: str
    """The AE title under which the archive calls."""
    patience: float | None = None
    """The seconds that the peer may stay silent, if fewer than usual."""
    asked_from: str | None = None
    """The IP address of the request that this call answers. A host with it is tried first."""

    def __str__(self) -> str:
        return f"{self.title} at {' or '.join(map(str, self.peer.addresses)) or self.peer.url}"


@dataclass(frozen=True)
class Delivery:
    """What became of one instance that was sent."""

    uid: str
    failure: str | None = None
    """Why it did not arrive; None if it did."""
    warned: bool = False
    """The peer stored it with a warning."""
    may_pass: bool = False
    """The cause of the failure may be gone when it is tried again."""
    retry_after: float | None = None
    """The seconds that the peer has asked to be left alone for."""
    is_lossy_copy: bool = False
    """What went is a copy that was compressed with loss, under a SOP Instance UID of its own."""


class Network(Protocol):
    """The operations that DIMSE and DICOMweb both have.

    Each method but `send` raises `PeerFailed` unless the peer answers with success.
    """

    def echo(self, archive: Archive, to: Destination) -> None:
        """Check that the peer answers."""

    def send(
        self,
        archive: Archive,
        to: Destination,
        instances: Sequence[StoredInstance],
        changes: RetrievalOptions,
    ) -> Generator[Delivery, None, None]:
        """Store instances at the peer, and yield what became of each."""

    def find(
        self, archive: Archive, to: Destination, wanted: Search
    ) -> Generator[Attributes, None, None]:
        """Yield every match, whatever limit the search has. Close the generator to stop early.

        The matches are as the peer gives them; `match_checks` checks them. One that cannot be read
        is empty. `AnswerCutShort` follows the last one if the peer shows that it has more.
        """

    def find_orders(
        self, archive: Archive, to: Destination, terms: Mapping[Path, Sequence[str]]
    ) -> Iterator[Attributes]:
        """Yield the items of the peer's worklist that match."""

    def pull(
        self,
        archive: Archive,
        to: Destination,
        targets: Sequence[Target],
        tick: Callable[[], object],
    ) -> None:
        """Have a study, a series or some instances of a series stored in this archive.

        `tick` is called for each instance.
        """

    def fetch(
        self, archive: Archive, to: Destination, instances: Sequence[StoredInstance]
    ) -> Generator[Spool, None, None]:
        """Yield the peer's own files of these instances' study, without storing them.

        Each is a closed spool, which is discarded when the next is asked for.
        """


class Dimse(Network, Protocol):
    """A DIMSE client, with the operations that only DIMSE has."""

    def report(self, archive: Archive, to: Destination, result: Attributes) -> None:
        """Deliver the result of a storage commitment."""

    def request_commitment(
        self, archive: Archive, to: Destination, request: Attributes
    ) -> Header | None:
        """Ask the peer to commit, and return its report if that comes straight away.

        If not, the report comes to the listener later.
        """

    def print_films(
        self, archive: Archive, to: Destination, film: Film, pages: Sequence[Iterator[Hardcopy]]
    ) -> Iterator[list[str]]:
        """Print the films, and yield the warnings about each as soon as the printer takes it.

        The printer is told to print a film only once the film's images have run out.
        """

    def receiving(self, archive: Archive, networks: "Networks") -> AbstractContextManager[None]:
        """Accept associations in this process, unless a server has the port."""


class Web(Network, Protocol):
    """A DICOMweb client, which also calls webhooks."""

    def post(
        self,
        archive: Archive,
        url: str,
        headers: Mapping[str, str],
        body: bytes,
        proxy: str | None = None,
    ) -> int:
        """POST a body, and return the HTTP status, which is a success."""


@dataclass(frozen=True)
class Networks:
    """The two clients."""

    dimse: Dimse
    web: Web

    def to(self, destination: Destination) -> Network:
        """Return the client for a peer: DICOMweb if it has a URL, and otherwise DIMSE."""
        return self.web if destination.peer.url else self.dimse
