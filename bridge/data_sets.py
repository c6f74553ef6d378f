"""Read the data set that comes with a DIMSE message."""

import io

import orjson

from app.catalog import index_values
from app.config import Limits
from app.dicom import json_model, part10
from app.dicom.charsets import Charset
from app.dicom.dataset import DataSet
from app.dicom.header import Header
from app.dicom.scan import Encoding, scan
from app.errors import BadRequest, LimitExceeded, PeerFailed, Unreadable
from app.services.archive import Archive
from bridge.upper_layer.association import InMemory
from bridge.upper_layer.messages import Message


def answer_in(message: Message, archive: Archive, charset: Charset) -> Header:
    """What a peer that the archive has called sends with a message, if anything."""
    try:
        return as_header(read(message, archive.limits) if message.data else {}, charset)
    except (BadRequest, LimitExceeded) as error:
        raise PeerFailed(f"The peer's answer cannot be read. {error}") from error


def as_header(data_set: DataSet, charset: Charset) -> Header:
    return Header(index_values.without_bulk(orjson.loads(json_model.encode(data_set, charset))))


def read(message: Message, limits: Limits) -> DataSet:
    if not isinstance(message.data, InMemory):
        raise BadRequest("The request has no data set")
    syntax, content = message.context.syntax, io.BytesIO(message.data.getvalue())
    limits = limits.model_copy(update={"inflated_size": limits.header_size})
    try:
        with part10.plain(content, syntax, 0, limits, io.BytesIO) as (file, _):
            return scan(file, 0, Encoding(syntax.implicit, syntax.big_endian), limits)
    except Unreadable as error:
        raise BadRequest(f"Malformed data set: {error}") from error
