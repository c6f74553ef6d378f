"""Adapt pynetdicom's upper layer (PS3.8) so that it waits on events and streams data.

Only this module uses pynetdicom's internals.

Left alone, pynetdicom polls every millisecond in two threads for each association, reads 4 KB at
a time, believes any PDU length, copies what it reads four times, and queues a whole object in
memory before it sends any of it.
`tests/bridge/upper_layer/test_provider.py` fails when a release changes what is relied on here.
"""

import logging
import queue
import select
import socket
import ssl
import struct
import threading
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any, NoReturn

from pynetdicom import AE, _config
from pynetdicom.association import Association
from pynetdicom.pdu_primitives import A_ABORT, A_ASSOCIATE, A_P_ABORT, A_RELEASE, P_DATA
from pynetdicom.transport import T_CONNECT, AddressInformation, AssociationSocket

from app.config import MIB, Limits
from app.errors import LimitExceeded, PeerFailed

MAX_PDU_LENGTH = 16 * MIB
"""The longest PDU that is read. It is far above the archive's offer, which some devices ignore."""

P_DATA_TF = 4
"""The type of the PDU that carries messages."""

_MAX_FRAGMENTS_IN_PDU = 65_536
_DEFAULT_LIMITS = Limits()
_POLL_SECONDS = 0.5
_CLOSE_TIMEOUT_SECONDS = 5

# A state and two events of the state machine (PS3.8 9.2).
_ESTABLISHED = "Sta6"
_CONNECTION_CONFIRMED = "Evt2"
_CONNECTION_CLOSED = "Evt17"

_PDU_HEADER = struct.Struct(">BxI")  # the PDU's type and length
_ITEM_HEADER = struct.Struct(">IB")  # the item's length and presentation context ID
_ITEM_LENGTH_SIZE = 4

_config.LOG_HANDLER_LEVEL = "none"
# pynetdicom logs a traceback for each dropped connection, and may quote what was sent.
logging.getLogger("pynetdicom").setLevel(logging.CRITICAL)


class UpperLayer:
    """The upper layer service of one connection, with a thread that reads from it.

    That thread calls `on_fragment` with each fragment and its presentation context ID. Any result
    but None is queued for `receive`, in order with the ACSE primitives.
    """

    def __init__(
        self,
        connection: socket.socket,
        accepting: bool,
        on_fragment: Callable[[int, memoryview], object],
        limits: Limits = _DEFAULT_LIMITS,
    ) -> None:
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._connection = connection
        self._on_fragment = on_fragment
        association = Association(AE(), "acceptor" if accepting else "requestor")
        self._address = AddressInformation.from_tuple(connection.getpeername())
        association.requestor.address_info = self._address
        association.acceptor.address_info = self._address
        association.dimse.receive_primitive = self._on_p_data  # type: ignore[method-assign]
        self._socket = _Socket(association, connection, accepting, limits)
        association.set_socket(self._socket)
        self._provider = association.dul
        self._provider._run_loop_delay = 0
        self._read_other_pdu = self._provider._is_transport_event
        self._provider._is_transport_event = self._read_data  # type: ignore[method-assign]
        self._provider.daemon = True
        self._provider.start()

    @property
    def backlog(self) -> int:
        """The number of received messages and primitives that `receive` has yet to return."""
        return self._provider.to_user_queue.qsize()

    def receive(self, silence_limit: Callable[[], float]) -> Any:
        """Wait for the next message or primitive. Return None after `silence_limit()` seconds.

        Only the peer's silence counts toward the limit. The limit is a function so that another
        thread can shorten a wait that has begun.
        """
        idle_timer = self._provider._idle_timer
        idle_timer.restart()
        while True:
            is_alive = self._provider.is_alive()
            idle_timer.timeout = silence_limit()
            timeout = min(_POLL_SECONDS, idle_timer.timeout)
            with suppress(queue.Empty):
                return self._provider.to_user_queue.get(block=is_alive, timeout=timeout)
            if not is_alive:
                return A_P_ABORT()
            if idle_timer.expired:
                return None

    def send(self, primitive: A_ASSOCIATE | A_RELEASE | A_ABORT) -> None:
        """Hand an ACSE primitive to the state machine, which sends it from its own thread."""
        if isinstance(primitive, A_ASSOCIATE):
            primitive.called_presentation_address = self._address
        self._provider.send_pdu(primitive)
        self._socket.wake()

    def write(self, pdus: bytearray) -> None:
        """Send P-DATA, which changes no state, straight from the caller's thread."""
        with self._socket.lock:
            self._connection.sendall(pdus)

    def close(self) -> None:
        """Let the last primitive go out, and free everything."""
        self._provider.join(_CLOSE_TIMEOUT_SECONDS)
        self._provider.kill_dul()
        with suppress(OSError):
            self._connection.shutdown(socket.SHUT_RDWR)
        self._socket.wake()
        self._provider.join()
        self._connection.close()
        self._socket.wakeup_reader.close()
        self._socket.wakeup_writer.close()

    def _read_data(self) -> bool:
        """Read P-DATA, which changes no state, until the state machine has something to do.

        Return whether a PDU, or the connection's end, was handed to the state machine.
        """
        provider = self._provider
        if provider.state_machine.current_state != _ESTABLISHED:
            return self._read_other_pdu()
        while provider.to_provider_queue.empty() and self._socket.ready:
            try:
                fragments = self._socket.read_fragments()
            except OSError:
                provider.event_queue.put(_CONNECTION_CLOSED)
                return True
            if not fragments:
                return self._read_other_pdu()
            provider._idle_timer.restart()
            self._deliver(fragments)
        return False

    def _on_p_data(self, primitive: P_DATA) -> None:
        """Deliver the fragments of a PDU that pynetdicom has read itself."""
        values = primitive.presentation_data_value_list
        self._deliver((context_id, memoryview(value)) for context_id, value in values)

    def _deliver(self, fragments: Iterable[tuple[int, memoryview]]) -> None:
        for context_id, fragment in fragments:
            result: Any = self._on_fragment(context_id, fragment)
            if result is not None:
                self._provider.to_user_queue.put(result)


class _Socket(AssociationSocket):
    """A socket for pynetdicom that blocks until there is work, and reads a whole PDU at once."""

    def __init__(
        self, association: Association, connection: socket.socket, accepted: bool, limits: Limits
    ) -> None:
        super().__init__(association, client_socket=connection)
        if not accepted:
            self.event_queue.get()  # the event that says that a peer has connected to us
        self.lock = threading.Lock()
        """Guards the connection, as a TLS socket cannot be used from two threads at once."""
        self.wakeup_reader, self.wakeup_writer = socket.socketpair()
        self._connection = connection
        self._is_secure = isinstance(connection, ssl.SSLSocket)
        self._read_ahead = b""
        self._provider = association.dul
        self._max_negotiation_size = limits.negotiation_size
        self._pdu_type: int | None = None
        """The type of the PDU whose header pynetdicom has read last."""
        self._poll = select.poll()
        self._poll.register(connection, select.POLLIN)
        self._poll.register(self.wakeup_reader, select.POLLIN)
        state_machine = association.dul.state_machine
        original_do_action = state_machine.do_action

        def do_action(event: str) -> None:
            try:
                original_do_action(event)
            except Exception:  # such as an abort that crosses the peer's own
                association.dul.kill_dul()

        state_machine.do_action = do_action  # type: ignore[method-assign]

    def wake(self) -> None:
        """Interrupt the reading thread's wait in `ready`."""
        self.wakeup_writer.send(b"\0")

    def connect(self, primitive: T_CONNECT) -> None:
        """Tell the state machine that the connection, which was opened beforehand, is made."""
        primitive.result = _CONNECTION_CONFIRMED
        self.provider_queue.put(primitive)

    @property
    def ready(self) -> bool:
        """Whether there is something to read. This waits briefly for data, or for `wake`."""
        if self.socket is None or not self.event_queue.empty():
            return False
        if self._read_ahead or self._has_decrypted_data():
            return True
        events = dict(self._poll.poll(_POLL_SECONDS * 1000))
        if events.pop(self.wakeup_reader.fileno(), None):
            self.wakeup_reader.recv(64)
        if not events:
            return False
        return not self._is_secure or self._has_decrypted_data()

    def _has_decrypted_data(self) -> bool:
        """Tell whether a TLS connection has data, by trying to read one byte ahead.

        Under TLS a readable socket may yield no data, and data may wait while it is not readable.
        """
        if not self._is_secure:
            return False
        with self.lock:
            timeout = self._connection.gettimeout()
            self._connection.settimeout(0)
            try:
                self._read_ahead = self._connection.recv(1)
            except (ssl.SSLWantReadError, ssl.SSLWantWriteError):
                return False
            except OSError:
                pass  # `recv` meets the same error, and reports it
            finally:
                self._connection.settimeout(timeout)
        return True

    def read_fragments(self) -> list[tuple[int, memoryview]]:
        """Read a P-DATA-TF PDU, and return each fragment with its presentation context ID.

        A PDU that is malformed or of another type is put back for pynetdicom, and gives none.
        """
        header = self._read(_PDU_HEADER.size)
        pdu_type = None
        pdu_length = 0
        if len(header) == _PDU_HEADER.size:
            pdu_type, pdu_length = _PDU_HEADER.unpack(header)
        body = self._read(pdu_length if pdu_type == P_DATA_TF else 0)
        is_complete = len(body) == pdu_length
        fragments = []
        start = 0
        while is_complete and start + _ITEM_HEADER.size <= pdu_length:
            item_length, context_id = _ITEM_HEADER.unpack_from(body, start)
            end = start + _ITEM_LENGTH_SIZE + item_length
            fragments.append((context_id, memoryview(body)[start + _ITEM_HEADER.size : end]))
            start = end
            if len(fragments) > _MAX_FRAGMENTS_IN_PDU:
                self._refuse(f"A PDU has more than {_MAX_FRAGMENTS_IN_PDU} fragments")
        if fragments and start == pdu_length:
            return fragments
        if not header:
            raise OSError("The connection is closed")
        self._read_ahead = bytes(header + body) + self._read_ahead
        return []

    def recv(self, nr_bytes: int) -> bytearray:
        """Read the header of a PDU for pynetdicom, or the rest of it, which it parses slowly."""
        is_established = self._provider.state_machine.current_state == _ESTABLISHED
        limit = self._max_negotiation_size
        if nr_bytes > limit and not (is_established and self._pdu_type == P_DATA_TF):
            self._refuse(str(LimitExceeded("A PDU", "negotiation_size", limit)))
        data = self._read(nr_bytes)
        if len(data) == _PDU_HEADER.size:
            self._pdu_type = data[0]
        return data

    def _refuse(self, cause: str) -> NoReturn:
        """Hand the cause to whoever waits for the peer, and end the connection."""
        failure: Any = PeerFailed(cause)
        self._provider.to_user_queue.put(failure)
        raise OSError(cause)

    def _read(self, nr_bytes: int) -> bytearray:
        """Read exactly `nr_bytes`, or fewer if the connection closes first."""
        if nr_bytes > MAX_PDU_LENGTH:
            self._refuse(f"A PDU is longer than {MAX_PDU_LENGTH} bytes")
        data = bytearray(nr_bytes)
        filled = min(len(self._read_ahead), nr_bytes)
        data[:filled] = self._read_ahead[:filled]
        self._read_ahead = self._read_ahead[filled:]
        with self.lock, memoryview(data) as view:
            while filled < nr_bytes:
                count = self._connection.recv_into(view[filled:])
                if not count:
                    break
                filled += count
        del data[filled:]
        return data

    def send(self, bytestream: bytes) -> None:
        with self.lock:
            super().send(bytestream)
