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
    syntax = message.context.syntax
    content = io.BytesIO(message.data.getvalue())
    # A deflated data set is inflated in memory, so it gets the limit of a header.
    limits = limits.model_copy(update={"inflated_size": limits.header_size})
    try:
        with part10.open_inflated(content, syntax, 0, limits, io.BytesIO) as (file, _):
            return parse_data_set(file, 0, Encoding(syntax.implicit, syntax.big_endian), limits)
    except Unreadable as error:
        raise BadRequest(f"Malformed data set: {error}") from error
