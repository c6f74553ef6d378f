"""DIMSE messages (PS3.7 9.3, 10.3), with command sets read and written by `app.dicom`."""

import io
import struct
from dataclasses import dataclass
from enum import IntEnum
from typing import Protocol, TypeAlias

from app.config import Limits
from app.dicom import dataset, tags, transfer_syntaxes, writer
from app.dicom.dataset import DataSet, Element
from app.dicom.scan import Encoding, scan
from app.dicom.transfer_syntaxes import Syntax

RESPONSE = 0x8000
"""Set in a Command Field to make it the response's."""

Fields: TypeAlias = dict[str, int | str | None]
"""A command set's elements by keyword. One that is None is left out."""

_NO_DATA_SET = 0x0101
_COMMAND_LIMITS = Limits()


class Command(IntEnum):
    C_STORE = 0x0001
    C_GET = 0x0010
    C_FIND = 0x0020
    C_MOVE = 0x0021
    C_ECHO = 0x0030
    N_EVENT_REPORT = 0x0100
    N_GET = 0x0110
    N_SET = 0x0120
    N_ACTION = 0x0130
    N_CREATE = 0x0140
    N_DELETE = 0x0150
    C_CANCEL = 0x0FFF


@dataclass(frozen=True)
class Context:
    """An accepted presentation context."""

    id: int
    sop_class: str
    syntax: Syntax


class Sink(Protocol):
    """Takes a message's data set as it arrives."""

    def write(self, chunk: memoryview, /) -> object: ...

    def discard(self) -> None: ...


@dataclass
class Message:
    context: Context
    command: DataSet
    data: Sink | None = None

    @classmethod
    def decode(cls, context: Context, command_set: bytes) -> "Message":
        encoding = Encoding(implicit=True, big_endian=False)
        return cls(context, scan(io.BytesIO(command_set), 0, encoding, _COMMAND_LIMITS))

    @property
    def field(self) -> int:
        return self.number("CommandField")

    @property
    def status(self) -> int:
        return self.number("Status")

    @property
    def has_data_set(self) -> bool:
        return self.number("CommandDataSetType") != _NO_DATA_SET

    @property
    def sop_class(self) -> str:
        return self.text("AffectedSOPClassUID") or self.text("RequestedSOPClassUID")

    @property
    def sop_instance(self) -> str:
        return self.text("AffectedSOPInstanceUID") or self.text("RequestedSOPInstanceUID")

    def text(self, keyword: str) -> str:
        return dataset.text(self.command, tags.tag(keyword))

    def number(self, keyword: str) -> int:
        return dataset.integer(self.command, tags.tag(keyword)) or 0

    def response(self, status: int, **more: int | str | None) -> Fields:
        """The fields of a response to this request."""
        return {
            "CommandField": self.field | RESPONSE,
            "MessageIDBeingRespondedTo": self.number("MessageID"),
            "AffectedSOPClassUID": self.sop_class[:64] or None,
            "AffectedSOPInstanceUID": self.sop_instance[:64] or None,
            "Status": status,
            **more,
        }


def command_set(fields: Fields, has_data_set: bool) -> bytes:
    command: DataSet = {}
    for keyword, value in (fields | {"CommandDataSetType": has_data_set or _NO_DATA_SET}).items():
        tag = tags.tag(keyword)
        if isinstance(value, str):
            command[tag] = dataset.text_element(tags.dictionary_vr(tag), value)
        elif value is not None:
            command[tag] = Element("US", struct.pack("<H", min(value, 0xFFFF)))
    encoded = b"".join(writer.encode(command, transfer_syntaxes.IMPLICIT))
    return struct.pack("<III", 0, 4, len(encoded)) + encoded
