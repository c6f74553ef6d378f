"""Encode and decode DIMSE messages (PS3.7 9.3, 10.3), using `app.dicom` for their command sets."""

import io
import struct
from dataclasses import dataclass
from enum import IntEnum
from typing import Protocol, TypeAlias

from app.config import Limits
from app.dicom import dataset, tags, transfer_syntaxes, writer
from app.dicom.dataset import DataSet, Element
from app.dicom.parser import Encoding, parse_data_set
from app.dicom.transfer_syntaxes import TransferSyntax

RESPONSE_BIT = 0x8000
"""The bit of the Command Field that marks a response."""

MAX_UID_LENGTH = 64
MAX_UID_LENGTH_IN_FILE_META = 128
"""Where a request's overlong SOP Instance UID is cut when it is written to a file's meta header."""

CommandElements: TypeAlias = dict[str, int | str | None]
"""A command set's elements by keyword. An element whose value is None is left out."""

# Values of Command Data Set Type.
_HAS_DATA_SET = 0x0001
_NO_DATA_SET = 0x0101

_MAX_US = 0xFFFF
_COMMAND_LIMITS = Limits()


class Command(IntEnum):
    """The Command Field of each kind of request (PS3.7 E.1)."""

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


PRIORITIES = {"low": 0x0002, "medium": 0x0000, "high": 0x0001}
"""The values of a request's Priority (PS3.7 E.1)."""


@dataclass(frozen=True)
class PresentationContext:
    """An accepted presentation context."""

    id: int
    sop_class: str
    syntax: TransferSyntax
    requestor_is_scp: bool = False
    """The requestor of the association has taken the SCP role (PS3.7 D.3.3.4)."""


class Sink(Protocol):
    """The place to which a message's data set is written as it arrives."""

    def write(self, chunk: memoryview, /) -> object: ...

    def discard(self) -> None: ...


@dataclass
class Message:
    """A received request or response: its command set, and the sink that holds its data set."""

    context: PresentationContext
    command: DataSet
    data: Sink | None = None

    @classmethod
    def decode(cls, context: PresentationContext, command_set: bytes) -> "Message":
        """Build a message from a command set, which is always in Implicit VR Little Endian."""
        encoding = Encoding(implicit=True, big_endian=False)
        return cls(context, parse_data_set(io.BytesIO(command_set), 0, encoding, _COMMAND_LIMITS))

    @property
    def command_field(self) -> int:
        """The Command Field: a `Command`, with `RESPONSE_BIT` set in a response."""
        return self.number("CommandField")

    @property
    def is_query(self) -> bool:
        """Whether this is a request whose data set is an identifier."""
        return self.command_field in (Command.C_FIND, Command.C_MOVE, Command.C_GET)

    def size_limit(self, limits: Limits) -> tuple[str, int]:
        """Return the name and the value of the limit on a data set that is kept in memory."""
        if self.is_query:
            return "identifier_size", limits.identifier_size
        return "message_size", limits.message_size

    @property
    def status(self) -> int:
        return self.number("Status")

    @property
    def priority(self) -> int:
        """The request's Priority, or medium if that is not one of the three."""
        priority = self.number("Priority")
        return priority if priority in PRIORITIES.values() else PRIORITIES["medium"]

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
        """Return the text of a command element, or an empty string if it is absent."""
        return dataset.get_text(self.command, tags.tag(keyword))

    def number(self, keyword: str) -> int:
        """Return the value of a command element, or 0 if it is absent."""
        return dataset.get_integer(self.command, tags.tag(keyword)) or 0

    def response_elements(self, status: int, **more: int | str | None) -> CommandElements:
        """Return the command elements of a response to this request."""
        return {
            "CommandField": self.command_field | RESPONSE_BIT,
            "MessageIDBeingRespondedTo": self.number("MessageID"),
            "AffectedSOPClassUID": self.sop_class[:MAX_UID_LENGTH] or None,
            "AffectedSOPInstanceUID": self.sop_instance[:MAX_UID_LENGTH] or None,
            "Status": status,
            **more,
        }


def encode_command_set(fields: CommandElements, has_data_set: bool) -> bytes:
    """Encode a command set. A count that is too large for its element is sent as 65535."""
    fields = fields | {"CommandDataSetType": _HAS_DATA_SET if has_data_set else _NO_DATA_SET}
    command: DataSet = {}
    for keyword, value in fields.items():
        tag = tags.tag(keyword)
        if isinstance(value, str):
            command[tag] = dataset.text_element(tags.dictionary_vr(tag), value)
        elif value is not None:
            command[tag] = Element("US", struct.pack("<H", min(value, _MAX_US)))
    encoded = b"".join(writer.encode(command, transfer_syntaxes.IMPLICIT))
    # Command Group Length: the tag (0000,0000), a value length of 4, and the value.
    group_length = struct.pack("<III", 0, 4, len(encoded))
    return group_length + encoded
