"""An incoming association, as the service classes see it."""

import io
from dataclasses import dataclass

import orjson

from app.config import Peer
from app.dicom import json_model, part10
from app.dicom.charsets import Charset
from app.dicom.dataset import DataSet
from app.dicom.header import Header
from app.dicom.scan import Encoding, scan
from app.errors import BadRequest, Unreadable
from app.services.archive import Archive
from app.services.callers import Caller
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

    @property
    def charset(self) -> Charset:
        """Of text that has no label."""
        return self.archive.charset.named(self.peer.charset or "")

    def data_set(self, request: Message) -> DataSet:
        if not isinstance(request.data, InMemory):
            raise BadRequest("The request has no data set")
        syntax, limits = request.context.syntax, self.archive.limits
        limits = limits.model_copy(update={"inflated_size": limits.header_size})
        try:
            with part10.plain(
                io.BytesIO(request.data.getvalue()), syntax, 0, limits, io.BytesIO
            ) as (file, _):
                return scan(file, 0, Encoding(syntax.implicit, syntax.big_endian), limits)
        except Unreadable as error:
            raise BadRequest(f"Malformed data set: {error}") from error

    def header(self, request: Message) -> Header:
        return Header(orjson.loads(json_model.encode(self.data_set(request), self.charset)))
