"""Read the data set that comes with a DIMSE message."""

import io

import orjson

from app.catalog import index_values
from app.config import Limits
from app.dicom import json_model, part10
from app.dicom.charsets import Charset
from app.dicom.dataset import DataSet
from app.dicom.header import Header
from app.dicom.parser import Encoding, parse_data_set
from app.errors import BadRequest, LimitExceeded, PeerFailed, Unreadable
from app.services.archive import Archive
from bridge.upper_layer.association import MemorySink
from bridge.upper_layer.messages import Message


def read_from_peer(message: Message, archive: Archive, charset: Charset) -> Header:
    """Read the data set in a message from a peer that the archive has called.

    The result is empty if the message has no data set. A malformed one is the peer's failure.
    """
    try:
        data_set = read_data_set(message, archive.limits) if message.data else {}
        return to_header(data_set, charset)
    except (BadRequest, LimitExceeded) as error:
        raise PeerFailed(f"The peer's answer cannot be read. {error}") from error


def to_header(data_set: DataSet, charset: Charset) -> Header:
    """Convert a data set to DICOM JSON attributes, leaving out its bulk data."""
    attributes = orjson.loads(json_model.encode(data_set, charset))
    return Header(index_values.without_bulk(attributes))


def read_data_set(message: Message, limits: Limits) -> DataSet:
    """Parse a message's data set, and refuse a message whose data set is missing or malformed."""
    if not isinstance(message.data, MemorySink):
        raise BadRequest("The request has no data set")
    if message.data.error:
        raise message.data.error
    syntax = message.context.syntax
    content = io.BytesIO(message.data.getvalue())
    try:
        if syntax.deflated:
            content = _inflate(content, message, limits)
        return parse_data_set(content, 0, Encoding(syntax.implicit, syntax.big_endian), limits)
    except Unreadable as error:
        raise BadRequest(f"Malformed data set: {error}") from error


def _inflate(content: io.BytesIO, message: Message, limits: Limits) -> io.BytesIO:
    """Inflate a data set in memory, as far as the limit that it would have if it came plain."""
    setting, limit = message.size_limit(limits)
    in_memory = limits.model_copy(update={"inflated_size": limit})
    try:
        with part10.open_inflated(content, message.context.syntax, 0, in_memory, io.BytesIO) as (
            file,
            _,
        ):
            file.seek(0)
            return io.BytesIO(file.read())
    except LimitExceeded as error:
        raise LimitExceeded("Its size", setting, limit) from error
