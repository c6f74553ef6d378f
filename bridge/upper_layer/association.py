"""An association, as a way to send and receive messages in flat memory (PS3.8 annex E)."""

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

from app.config import MIB, Dicom
from app.dicom import part10, statuses
from app.errors import FilmroomError, PeerFailed
from bridge.upper_layer import messages
from bridge.upper_layer.messages import Command, Context, Message, Sink
from bridge.upper_layer.provider import LARGEST_PDU, UpperLayer

APPLICATION_CONTEXT = "1.2.840.10008.3.1.1.1"

_IS_COMMAND, _IS_LAST = 1, 2
_PDU_HEAD = struct.Struct(">BxIIBB")
_LARGEST_IN_MEMORY = 4 * LARGEST_PDU
_LONGEST_BACKLOG, _MOST_PENDING = 64, 50_000


class InMemory(io.BytesIO):
    """A command set, an identifier, or any other data set that is not an object to store."""

    def write(self, chunk: Any, /) -> int:
        if self.tell() + len(chunk) > _LARGEST_IN_MEMORY:
            raise PeerFailed(f"The peer sent a message of over {_LARGEST_IN_MEMORY} bytes")
        return super().write(chunk)

    def discard(self) -> None:
        self.close()


class Link:
    """Leaving the `with` block aborts the association, unless it has been released or rejected."""

    def __init__(self, connection: socket.socket, settings: Dicom, accepting: bool) -> None:
        self.contexts: dict[int, Context] = {}
        self.open_sink: Callable[[Message], Sink] = lambda _: InMemory()
        self.interject: Callable[[Message], None] = self._defer
        """Gets a request of the peer's own that comes while a response is due."""

        self.patience = settings.idle_timeout_seconds
        """How long the peer may stay silent when it is its turn."""
        self._settings = settings
        self.is_secure = isinstance(connection, ssl.SSLSocket)
        self._is_over = False
        self._sending = threading.Lock()
        self._deferred: deque[Message] = deque()
        self._fragment_size = MIB
        self._message_id = 0
        self._cancelled: int | None = None
        self._command = InMemory()
        self._incomplete: Message | None = None
        self._has_failed = False
        connection.settimeout(settings.idle_timeout_seconds)
        self._layer = UpperLayer(connection, accepting, self._take)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.abort()
        self._layer.close()
        unread = [self._layer.next(lambda: 0) for _ in range(self._layer.backlog)]
        for message in (*unread, *self._deferred, self._incomplete):
            if isinstance(message, Message) and message.data:
                message.data.discard()

    def send_association(self, primitive: A_ASSOCIATE) -> None:
        """Send a request, an acceptance or a rejection, adding what is the same for every peer."""
        self._is_over = bool(primitive.result)
        version = ImplementationVersionNameNotification()
        version.implementation_version_name = part10.IMPLEMENTATION_VERSION
        items, primitive.user_information = primitive.user_information, []
        primitive.application_context_name = UID(APPLICATION_CONTEXT)
        primitive.maximum_length_received = self._settings.pdu_size
        primitive.implementation_class_uid = UID(part10.IMPLEMENTATION_CLASS)
        primitive.user_information += [version, *items]
        self._layer.send(primitive)

    def receive_association(self) -> A_ASSOCIATE:
        primitive = self._next(lambda: self._settings.connect_timeout_seconds)
        if not isinstance(primitive, A_ASSOCIATE):
            raise PeerFailed("The peer did not negotiate an association")
        self._is_over = bool(primitive.result)
        # Fragments have an even length, and 0 stands for no limit.
        self._fragment_size = max(min(primitive.maximum_length_received or MIB, MIB) - 6, 2) & ~1
        return primitive

    def receive(self) -> Message | None:
        """The next message; None if the peer has released the association instead."""
        return self._deferred.popleft() if self._deferred else self._receive()

    def _receive(self) -> Message | None:
        if self._is_over:
            return None
        received = self._next(lambda: self.patience)
        if isinstance(received, A_ASSOCIATE):
            raise PeerFailed("The peer negotiates again")
        if isinstance(received, Message):
            return received
        self._is_over = True
        if received.result is None:
            received.result = "affirmative"
            self._layer.send(received)
        return None

    def abort(self) -> None:
        if not self._is_over:
            self._is_over, abort = True, A_ABORT()
            abort.abort_source = 0
            self._layer.send(abort)

    def release(self) -> None:
        """Everything has had its answer by now, so a peer that just hangs up has cost nothing."""
        if not self._is_over:
            self.patience = self._settings.connect_timeout_seconds
            self._layer.send(A_RELEASE())
            with suppress(PeerFailed):
                while self.receive():
                    pass

    def is_cancelled(self, request: Message) -> bool:
        return self._cancelled == request.number("MessageID")

    def respond(
        self, request: Message, status: int, data: bytes | None = None, **more: int | str | None
    ) -> None:
        command_set = messages.command_set(request.response(status, **more), data is not None)
        self.send(request.context, command_set, None if data is None else [data])

    def request(
        self,
        context: Context,
        command: Command,
        data: Iterable[bytes] | None,
        **more: int | str | None,
    ) -> Message:
        """Send a request and wait for its final response."""
        return deque(self.exchange(context, command, data, **more), maxlen=1)[0]

    def exchange(
        self,
        context: Context,
        command: Command,
        data: Iterable[bytes] | None,
        **more: int | str | None,
    ) -> Iterator[Message]:
        """Send a request, and give each response: those that are pending, and the final one."""
        self._message_id = self._message_id % 0xFFFF + 1
        fields: messages.Fields = {"CommandField": command, "MessageID": self._message_id}
        fields |= {"AffectedSOPClassUID": context.sop_class, **more}
        self.send(context, messages.command_set(fields, data is not None), data)
        while response := self._receive():
            if not response.field & messages.RESPONSE:
                self.interject(response)
                continue
            answered = response.number("MessageIDBeingRespondedTo")
            if (response.field, answered) != (command | messages.RESPONSE, self._message_id):
                raise PeerFailed("The peer sent another message than the response that was due")
            yield response
            if not statuses.is_pending(response.status):
                return
        raise PeerFailed("The peer released the association without answering")

    def _defer(self, request: Message) -> None:
        self._deferred.append(request)
        if len(self._deferred) > _LONGEST_BACKLOG:
            raise PeerFailed("The peer sends requests instead of the response that is due")

    def send(self, context: Context, command_set: bytes, data: Iterable[bytes] | None) -> None:
        pieces = chain(
            self._pdus(context, [command_set], _IS_COMMAND),
            () if data is None else self._pdus(context, data, 0),
        )
        batch = bytearray()
        with self._sending:
            for piece in pieces:
                batch += piece
                if len(batch) >= MIB // 4:
                    self._write(batch)
            self._write(batch)

    def _write(self, batch: bytearray) -> None:
        try:
            self._layer.write(batch)
        except OSError as error:
            raise PeerFailed(f"The connection broke: {error.strerror or error}") from error
        batch.clear()

    def _pdus(
        self, context: Context, chunks: Iterable[bytes], kind: int
    ) -> Iterator[memoryview | bytes]:
        """A P-DATA-TF PDU for each fragment, in pieces."""
        size, pending = self._fragment_size, memoryview(b"")
        for chunk in chunks:
            pending = memoryview(bytes(pending) + chunk if pending else chunk)
            while len(pending) > size:
                yield _PDU_HEAD.pack(4, size + 6, size + 2, context.id, kind)
                yield pending[:size]
                pending = pending[size:]
        yield _PDU_HEAD.pack(4, len(pending) + 6, len(pending) + 2, context.id, kind | _IS_LAST)
        yield pending

    def _next(self, patience: Callable[[], float]) -> Message | A_ASSOCIATE | A_RELEASE:
        received = self._layer.next(patience)
        if received is None:
            raise PeerFailed(f"The peer was silent for {patience():g} s")
        if isinstance(received, A_ABORT | A_P_ABORT):
            self._is_over = True
            raise PeerFailed("The association was aborted, or its connection broke")
        if isinstance(received, Exception):
            raise received
        return received  # type: ignore[no-any-return]

    def _take(self, context_id: int, fragment: memoryview) -> Message | Exception | None:
        if self._has_failed:
            return None
        try:
            return self._assemble(context_id, fragment)
        except Exception as error:  # handed to the thread that can end the association
            self._has_failed = True
            return PeerFailed(str(error)) if isinstance(error, FilmroomError) else error

    def _assemble(self, context_id: int, fragment: memoryview) -> Message | None:
        context, message = self.contexts.get(context_id), self._incomplete
        if not fragment or context is None or bool(fragment[0] & _IS_COMMAND) == bool(message):
            raise PeerFailed("The peer sent a fragment out of turn, or in no accepted context")
        (message.data if message and message.data else self._command).write(fragment[1:])
        if not fragment[0] & _IS_LAST:
            return None
        if message is None:
            message = Message.decode(context, self._command.getvalue())
            self._command = InMemory()
            if message.has_data_set:
                message.data, self._incomplete = self.open_sink(message), message
                return None
        is_pending = self._message_id and statuses.is_pending(message.status)
        if self._layer.backlog > (_MOST_PENDING if is_pending else _LONGEST_BACKLOG):
            raise PeerFailed("The peer sends messages without waiting for answers")
        self._incomplete = None
        if message.field == Command.C_CANCEL:
            self._cancelled = message.number("MessageIDBeingRespondedTo")
            return None
        if message.field in (Command.C_FIND, Command.C_MOVE, Command.C_GET):
            self._cancelled = None
        return message
