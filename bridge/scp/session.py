"""What the service classes know about an incoming association."""

from dataclasses import dataclass, field

from app.config import Peer
from app.dicom import statuses
from app.dicom.charsets import Charset
from app.dicom.dataset import DataSet
from app.dicom.header import Header
from app.services.archive import Archive
from app.services.callers import Caller
from app.services.exchange.network import Networks
from bridge.data_sets import read_data_set, to_header
from bridge.upper_layer.association import Association
from bridge.upper_layer.messages import Message


@dataclass(frozen=True)
class Session:
    """An accepted association, with the peer that requested it and the archive that serves it."""

    archive: Archive
    caller: Caller
    link: Association
    """The association."""
    called: str
    """The called AE title, by which the peer knows the archive."""
    peer: Peer
    """The peer's settings, or the defaults if it is not listed."""
    is_listed: bool
    """The calling AE title is that of a known peer."""
    fuzzy_classes: frozenset[str]
    """The SOP classes for which fuzzy matching of names was negotiated."""
    networks: Networks
    received: set[str] = field(default_factory=set)
    """The UIDs of the studies to which this association has added instances."""
    time_zone_classes: frozenset[str] = frozenset()
    """The SOP classes for which timezone query adjustment was negotiated."""

    @property
    def charset(self) -> Charset:
        """The character set of a data set from this peer that has no Specific Character Set."""
        return self.archive.charset.for_label(self.peer.charset or "")

    def read_data_set(self, request: Message) -> DataSet:
        """Parse a request's data set."""
        return read_data_set(request, self.archive.limits)

    def read_header(self, request: Message) -> Header:
        """Parse a request's data set into DICOM JSON attributes."""
        return to_header(self.read_data_set(request), self.charset)

    def respond_with_comment(self, request: Message, status: int, cause: Exception | str) -> None:
        """Send a failure or a warning, with its cause as the Error Comment."""
        self.link.respond(request, status, ErrorComment=statuses.error_comment(cause))
