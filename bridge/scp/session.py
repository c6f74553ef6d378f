"""An incoming association, as the service classes see it."""

from dataclasses import dataclass, field

from app.config import Peer
from app.dicom.charsets import Charset
from app.dicom.dataset import DataSet
from app.dicom.header import Header
from app.services.archive import Archive
from app.services.callers import Caller
from app.services.exchange.network import Networks
from bridge.data_sets import as_header, read
from bridge.upper_layer.association import Link
from bridge.upper_layer.messages import Message


@dataclass(frozen=True)
class Session:
    archive: Archive
    caller: Caller
    link: Link
    called: str
    """The title by which the peer knows the archive."""
    peer: Peer
    """Its settings; the defaults, if it is not listed."""
    is_listed: bool
    fuzzy_classes: frozenset[str]
    networks: Networks
    received: set[str] = field(default_factory=set)
    """The studies to which it has added."""

    @property
    def charset(self) -> Charset:
        """Of text that has no label."""
        return self.archive.charset.named(self.peer.charset or "")

    def data_set(self, request: Message) -> DataSet:
        return read(request, self.archive.limits)

    def header(self, request: Message) -> Header:
        return as_header(self.data_set(request), self.charset)
