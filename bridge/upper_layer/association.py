"""Send and receive DIMSE messages on an association (PS3.8 annex E).

Data sets are streamed fragment by fragment, so memory use does not grow with an object's size.
"""

import io
import socket
import ssl
import struct
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from itertools import chain
from typing import Any, Self

from pydicom.uid import UID
from pynetdicom.pdu_primitives import (
    A_ABORT,
    A_ASSOCIATE,
    A_P_ABORT,
    A_RELEASE,
    ImplementationVersionNameNotification,
)

from app.config import MIB, Dicom, Limits
from app.dicom import part10, statuses
from app.errors import FilmroomError, LimitExceeded, PeerFailed
from bridge.upper_layer import messages
from bridge.upper_layer.messages import Command, Message, PresentationContext, Sink
from bridge.upper_layer.provider import P_DATA_TF, UpperLayer

APPLICATION_CONTEXT = "1.2.840.10008.3.1.1.1"

# The bits of a fragment's message control header (PS3.8 E.2).
_IS_DATA_SET = 0
_IS_COMMAND = 1
_IS_LAST = 2

# The header of a P-DATA-TF PDU with one fragment: PDU type, PDU length, item length,
# presentation context ID and message control header (PS3.8 9.3.5).
_PDU_HEADER = struct.Struct(">BxIIBB")
# How many bytes the item's length and the PDU's length count besides the fragment.
_ITEM_OVERHEAD = 2
_PDU_OVERHEAD = 6

_ABORTED_BY_SERVICE_USER = 0
_MAX_MESSAGE_ID = 0xFFFF
_WRITE_SIZE = MIB // 4
_MAX_UNREAD_MESSAGES = 64
_MAX_UNREAD_PENDING_RESPONSES = 50_000
_DEFAULT_LIMITS = Limits()


class MemorySink(io.BytesIO):
    """A sink that collects a command set, or any data set that is not an object to store."""

    error: LimitExceeded | None = None
    """Why the content was dropped. No response may be sent before the last fragment."""

    def write(self, chunk: Any, /) -> int:
        return 0 if self.error else super().write(chunk)

    def drop(self, error: LimitExceeded) -> None:
        """Free what has been collected, and collect no more."""
        self.error = error
        self.seek(0)
        self.truncate()

    def discard(self) -> None:
        self.close()


class Association:
    """One association, as its acceptor or as its requestor.

    Leaving the `with` block aborts the association, unless it has been released or rejected.
    """

    def __init__(
        self,
        connection: socket.socket,
        settings: Dicom,
        accepting: bool,
        limits: Limits = _DEFAULT_LIMITS,
    ) -> None:
        self.contexts: dict[int, PresentationContext] = {}
        """The accepted presentation contexts, by ID."""
        self.open_sink: Callable[[Message], Sink] = lambda _: MemorySink()
        """Chooses where the data set of an incoming message is written."""
        self.on_peer_request: Callable[[Message], None] = self._defer
        """Handles a request that the peer sends while its response is awaited."""
        self.idle_timeout = settings.idle_timeout_seconds
        """The seconds that the peer may stay silent while a message from it is awaited."""
        self.is_secure = isinstance(connection, ssl.SSLSocket)
        self._settings = settings
        self._limits = limits
        self._has_ended = False
        self._send_lock = threading.Lock()
        self._deferred_requests: deque[Message] = deque()
        self._fragment_size = MIB
        self._message_id = 0
        self._cancelled_message_id: int | None = None
        self._command_buffer = MemorySink()
        self._awaiting_data_set: Message | None = None
        self._has_reading_failed = False
        connection.settimeout(settings.idle_timeout_seconds)
        self._upper_layer = UpperLayer(connection, accepting, self._on_fragment, limits)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.abort()
        self._upper_layer.close()
        unread = [self._upper_layer.receive(lambda: 0) for _ in range(self._upper_layer.backlog)]
        for message in (*unread, *self._deferred_requests, self._awaiting_data_set):
            if isinstance(message, Message) and message.data:
                message.data.discard()

    def send_association(self, primitive: A_ASSOCIATE) -> None:
        """Send a request, an acceptance or a rejection, adding what is the same for every peer."""
        self._has_ended = _is_rejection(primitive)
        implementation = part10.implementation_of(self._settings)
        version = ImplementationVersionNameNotification()
        version.implementation_version_name = implementation.version_name
        # The setters below append to the user information, and their items are to come first.
        negotiation_items = primitive.user_information
        primitive.user_information = []
        primitive.application_context_name = UID(APPLICATION_CONTEXT)
        primitive.maximum_length_received = self._settings.pdu_size
        primitive.implementation_class_uid = UID(implementation.class_uid)
        primitive.user_information += [version, *negotiation_items]
        self._upper_layer.send(primitive)

    def receive_association(self) -> A_ASSOCIATE:
        """Wait for the peer's association request, or for its acceptance or rejection."""
        primitive = self._wait_for_peer(lambda: self._settings.connect_timeout_seconds)
        if not isinstance(primitive, A_ASSOCIATE):
            raise PeerFailed("The peer did not negotiate an association")
        self._has_ended = _is_rejection(primitive)
        pdu_length = min(primitive.maximum_length_received or MIB, MIB)  # 0 stands for no limit
        room = max(pdu_length - _PDU_OVERHEAD, 2)
        self._fragment_size = room - room % 2  # fragments have an even length
        return primitive

    def receive(self) -> Message | None:
        """Return the next message, or None if the peer has released the association instead."""
        if self._deferred_requests:
            return self._deferred_requests.popleft()
        return self._receive_from_peer()

    def _receive_from_peer(self) -> Message | None:
        if self._has_ended:
            return None
        received = self._wait_for_peer(lambda: self.idle_timeout)
        if isinstance(received, A_ASSOCIATE):
            raise PeerFailed("The peer negotiates again")
        if isinstance(received, Message):
            return received
        self._has_ended = True
        is_release_request = received.result is None
        if is_release_request:
            received.result = "affirmative"
            self._upper_layer.send(received)
        return None

    def abort(self) -> None:
        """Abort the association, unless it has ended already."""
        if not self._has_ended:
            self._has_ended = True
            abort = A_ABORT()
            abort.abort_source = _ABORTED_BY_SERVICE_USER
            self._upper_layer.send(abort)

    def release(self) -> None:
        """Release the association, and wait for the peer to confirm that.

        Every request has had its response, so it is no failure if the peer just hangs up.
        """
        if not self._has_ended:
            self.idle_timeout = self._settings.connect_timeout_seconds
            self._upper_layer.send(A_RELEASE())
            with suppress(PeerFailed):
                while self.receive():
                    pass

    def is_cancelled(self, request: Message) -> bool:
        """Tell whether the peer has sent a C-CANCEL for a request."""
        return self._cancelled_message_id == request.number("MessageID")

    def respond(
        self, request: Message, status: int, data: bytes | None = None, **more: int | str | None
    ) -> None:
        """Send a response to a request. `more` holds further command elements, by keyword."""
        fields = request.response_elements(status, **more)
        command_set = messages.encode_command_set(fields, has_data_set=data is not None)
        self.send(request.context, command_set, None if data is None else [data])

    def request(
        self,
        context: PresentationContext,
        command: Command,
        data: Iterable[bytes] | None,
        **more: int | str | None,
    ) -> Message:
        """Send a request and wait for its final response."""
        responses = self.iter_responses(context, command, data, **more)
        (final_response,) = deque(responses, maxlen=1)
        return final_response

    def iter_responses(
        self,
        context: PresentationContext,
        command: Command,
        data: Iterable[bytes] | None,
        **more: int | str | None,
    ) -> Iterator[Message]:
        """Send a request, and yield each pending response and then the final one."""
        self._message_id = self._message_id % _MAX_MESSAGE_ID + 1
        fields: messages.CommandElements = {
            "CommandField": command,
            "MessageID": self._message_id,
            "AffectedSOPClassUID": context.sop_class,
            **more,
        }
        self.send(context, messages.encode_command_set(fields, has_data_set=data is not None), data)
        while message := self._receive_from_peer():
            if not message.command_field & messages.RESPONSE_BIT:
                self.on_peer_request(message)
                continue
            answered_id = message.number("MessageIDBeingRespondedTo")
            if (
                message.command_field != command | messages.RESPONSE_BIT
                or answered_id != self._message_id
            ):
                raise PeerFailed("The peer sent another message than the response that was due")
            yield message
            if not statuses.is_pending(message.status):
                return
        raise PeerFailed("The peer released the association without answering")

    def _defer(self, request: Message) -> None:
        """Keep a request for a later call of `receive`."""
        self._deferred_requests.append(request)
        if len(self._deferred_requests) > _MAX_UNREAD_MESSAGES:
            raise PeerFailed("The peer sends requests instead of the response that is due")

    def send(
        self, context: PresentationContext, command_set: bytes, data: Iterable[bytes] | None
    ) -> None:
        """Send one message: an encoded command set, and the chunks of a data set if it has one."""
        pieces = self._encode_pdus(context, [command_set], _IS_COMMAND)
        if data is not None:
            pieces = chain(pieces, self._encode_pdus(context, data, _IS_DATA_SET))
        buffer = bytearray()
        with self._send_lock:
            for piece in pieces:
                buffer += piece
                if len(buffer) >= _WRITE_SIZE:
                    self._flush(buffer)
            self._flush(buffer)

    def _flush(self, buffer: bytearray) -> None:
        try:
            self._upper_layer.write(buffer)
        except OSError as error:
            raise PeerFailed(f"The connection broke: {error.strerror or error}") from error
        buffer.clear()

    def _encode_pdus(
        self, context: PresentationContext, chunks: Iterable[bytes], control: int
    ) -> Iterator[memoryview | bytes]:
        """Cut chunks into fragments, and yield each fragment after a P-DATA-TF header."""
        size = self._fragment_size
        unsent = memoryview(b"")
        for chunk in chunks:
            unsent = memoryview(bytes(unsent) + chunk if unsent else chunk)
            while len(unsent) > size:
                yield _pdu_header(context, size, control)
                yield unsent[:size]
                unsent = unsent[size:]
        yield _pdu_header(context, len(unsent), control | _IS_LAST)
        yield unsent

    def _wait_for_peer(self, timeout: Callable[[], float]) -> Message | A_ASSOCIATE | A_RELEASE:
        """Return what the peer sends next. Raise on silence, an abort or a failure to read."""
        received = self._upper_layer.receive(timeout)
        if received is None:
            raise PeerFailed(f"The peer was silent for {timeout():g} s")
        if isinstance(received, A_ABORT | A_P_ABORT):
            self._has_ended = True
            raise PeerFailed("The association was aborted, or its connection broke")
        if isinstance(received, Exception):
            raise received
        return received  # type: ignore[no-any-return]

    def _on_fragment(self, context_id: int, fragment: memoryview) -> Message | Exception | None:
        """Take a fragment in the reading thread, and return what `_wait_for_peer` is to get."""
        if self._has_reading_failed:
            return None
        try:
            return self._assemble(context_id, fragment)
        except Exception as error:  # handed to the thread that can end the association
            self._has_reading_failed = True
            return PeerFailed(str(error)) if isinstance(error, FilmroomError) else error

    def _assemble(self, context_id: int, fragment: memoryview) -> Message | None:
        """Add a fragment to the message that is arriving, and return the message once it is whole.

        The fragment's first byte is its message control header.
        """
        context = self.contexts.get(context_id)
        message = self._awaiting_data_set
        expects_command = message is None
        if not fragment or context is None or bool(fragment[0] & _IS_COMMAND) != expects_command:
            raise PeerFailed("The peer sent a fragment out of turn, or in no accepted context")
        sink = message.data if message and message.data else self._command_buffer
        sink.write(fragment[1:])
        if isinstance(sink, MemorySink):
            self._check_size(sink, message)
        if not fragment[0] & _IS_LAST:
            return None
        if message is None:
            message = Message.decode(context, self._command_buffer.getvalue())
            self._command_buffer = MemorySink()
            if message.has_data_set:
                message.data = self.open_sink(message)
                self._awaiting_data_set = message
                return None
        self._check_backlog(message)
        self._awaiting_data_set = None
        if message.command_field == Command.C_CANCEL:
            self._cancelled_message_id = message.number("MessageIDBeingRespondedTo")
            return None
        if message.is_query:
            self._cancelled_message_id = None
        return message

    def _check_size(self, sink: MemorySink, message: Message | None) -> None:
        """Refuse a command set that is too large, or drop such a data set of a message."""
        if message:
            setting, limit = message.size_limit(self._limits)
            if sink.tell() > limit:
                sink.drop(LimitExceeded("Its size", setting, limit))
        elif sink.tell() > self._limits.command_size:
            raise LimitExceeded("A command set", "command_size", self._limits.command_size)

    def _check_backlog(self, message: Message) -> None:
        """Refuse a message if too many are unread. Pending responses may run far ahead."""
        has_sent_request = self._message_id > 0
        if has_sent_request and statuses.is_pending(message.status):
            limit = _MAX_UNREAD_PENDING_RESPONSES
        else:
            limit = _MAX_UNREAD_MESSAGES
        if self._upper_layer.backlog > limit:
            raise PeerFailed("The peer sends messages without waiting for answers")


def _is_rejection(primitive: A_ASSOCIATE) -> bool:
    """Tell a rejection from a request, which has no result, and an acceptance, which has 0."""
    return bool(primitive.result)


def _pdu_header(context: PresentationContext, fragment_size: int, control: int) -> bytes:
    pdu_length = fragment_size + _PDU_OVERHEAD
    item_length = fragment_size + _ITEM_OVERHEAD
    return _PDU_HEADER.pack(P_DATA_TF, pdu_length, item_length, context.id, control)
