"""An incoming association, as the service classes see it."""

import io
from dataclasses import dataclass, field

import orjson

from app.catalog import summaries
from app.config import Limits, Peer
from app.dicom import json_model, part10
from app.dicom.charsets import Charset
from app.dicom.dataset import DataSet
from app.dicom.header import Header
from app.dicom.scan import Encoding, scan
from app.errors import BadRequest, LimitExceeded, PeerFailed, Unreadable
from app.services.archive import Archive
from app.services.callers import Caller
from app.services.network import Networks
from bridge.link import InMemory, Link
from bridge.messages import Message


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
        return _data_set(request, self.archive.limits)

    def header(self, request: Message) -> Header:
        return _header(self.data_set(request), self.charset)


def answer_in(message: Message, archive: Archive, charset: Charset) -> Header:
    """What a peer that the archive has called sends with a message, if anything."""
    try:
        return _header(_data_set(message, archive.limits) if message.data else {}, charset)
    except (BadRequest, LimitExceeded) as error:
        raise PeerFailed(f"The peer's answer cannot be read. {error}") from error


def _header(data_set: DataSet, charset: Charset) -> Header:
    return Header(summaries.without_bulk(orjson.loads(json_model.encode(data_set, charset))))


def _data_set(message: Message, limits: Limits) -> DataSet:
    if not isinstance(message.data, InMemory):
        raise BadRequest("The request has no data set")
    syntax, content = message.context.syntax, io.BytesIO(message.data.getvalue())
    limits = limits.model_copy(update={"inflated_size": limits.header_size})
    try:
        with part10.plain(content, syntax, 0, limits, io.BytesIO) as (file, _):
            return scan(file, 0, Encoding(syntax.implicit, syntax.big_endian), limits)
    except Unreadable as error:
        raise BadRequest(f"Malformed data set: {error}") from error
