"""pynetdicom's upper layer (PS3.8), made to wait on events. Only this module uses its internals.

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
from typing import Any

from pynetdicom import AE, _config
from pynetdicom.association import Association
from pynetdicom.pdu_primitives import A_ABORT, A_ASSOCIATE, A_P_ABORT, A_RELEASE, P_DATA
from pynetdicom.transport import T_CONNECT, AddressInformation, AssociationSocket

from app.config import MIB

LARGEST_PDU = 16 * MIB
"""Far above what the archive offers to take, since some devices ignore the offer."""

_TICK = 0.5
_CLOSING_TIME = 5
_ESTABLISHED, _CLOSED = "Sta6", "Evt17"
_P_DATA_TF = 4
_PDU_HEAD, _ITEM_HEAD = struct.Struct(">BxI"), struct.Struct(">IB")

_config.LOG_HANDLER_LEVEL = "none"
# It logs a traceback for each dropped connection, and may quote what was sent.
logging.getLogger("pynetdicom").setLevel(logging.CRITICAL)


class UpperLayer:
    """One connection. `on_fragment` gets each fragment, with its context ID, in the reading thread.

    What it returns, unless that is None, comes out of `next` in order with the ACSE primitives.
    """

    def __init__(
        self,
        connection: socket.socket,
        accepting: bool,
        on_fragment: Callable[[int, memoryview], object],
    ) -> None:
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._connection = connection
        self._on_fragment = on_fragment
        association = Association(AE(), "acceptor" if accepting else "requestor")
        self._address = AddressInformation.from_tuple(connection.getpeername())
        association.requestor.address_info = association.acceptor.address_info = self._address
        association.dimse.receive_primitive = self._take  # type: ignore[method-assign]
        self._socket = _Socket(association, connection, accepting)
        association.set_socket(self._socket)
        self._provider = association.dul
        self._provider._run_loop_delay = 0
        self._read_any = self._provider._is_transport_event
        self._provider._is_transport_event = self._read  # type: ignore[method-assign]
        self._provider.daemon = True
        self._provider.start()

    @property
    def backlog(self) -> int:
        return self._provider.to_user_queue.qsize()

    def next(self, patience: Callable[[], float]) -> Any:
        """What came next, or None once the peer has been silent for `patience()` seconds."""
        silence = self._provider._idle_timer
        silence.restart()
        while True:
            is_alive = self._provider.is_alive()
            silence.timeout = patience()
            with suppress(queue.Empty):
                return self._provider.to_user_queue.get(is_alive, min(_TICK, silence.timeout))
            if not is_alive:
                return A_P_ABORT()
            if silence.expired:
                return None

    def send(self, primitive: A_ASSOCIATE | A_RELEASE | A_ABORT) -> None:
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
        self._provider.join(_CLOSING_TIME)
        self._provider.kill_dul()
        with suppress(OSError):
            self._connection.shutdown(socket.SHUT_RDWR)
        self._socket.wake()
        self._provider.join()
        for each in (self._connection, *self._socket.bell):
            each.close()

    def _read(self) -> bool:
        """Take P-DATA, which changes no state, until the state machine has something to do."""
        provider = self._provider
        if provider.state_machine.current_state != _ESTABLISHED:
            return self._read_any()
        while provider.to_provider_queue.empty() and self._socket.ready:
            try:
                items = self._socket.data_items()
            except OSError:
                provider.event_queue.put(_CLOSED)
                return True
            if not items:
                return self._read_any()
            provider._idle_timer.restart()
            self._give(items)
        return False

    def _take(self, primitive: P_DATA) -> None:
        self._give((c, memoryview(each)) for c, each in primitive.presentation_data_value_list)

    def _give(self, items: Iterable[tuple[int, memoryview]]) -> None:
        for context_id, fragment in items:
            result: Any = self._on_fragment(context_id, fragment)
            if result is not None:
                self._provider.to_user_queue.put(result)


class _Socket(AssociationSocket):
    def __init__(self, association: Association, connection: socket.socket, accepted: bool) -> None:
        super().__init__(association, client_socket=connection)
        if not accepted:
            self.event_queue.get()  # the event that says that a peer has connected to us
        self.lock = threading.Lock()
        """A TLS socket cannot be used from two threads at once."""
        self.bell = socket.socketpair()
        self._connection = connection
        self._is_secure = isinstance(connection, ssl.SSLSocket)
        self._ahead = b""
        self._poll = select.poll()
        self._poll.register(connection, select.POLLIN)
        self._poll.register(self.bell[0], select.POLLIN)
        machine = association.dul.state_machine
        act = machine.do_action

        def do_action(event: str) -> None:
            try:
                act(event)
            except Exception:  # such as an abort that crosses the peer's own
                association.dul.kill_dul()

        machine.do_action = do_action  # type: ignore[method-assign]

    def wake(self) -> None:
        self.bell[1].send(b"\0")

    def connect(self, primitive: T_CONNECT) -> None:
        """Report as made the connection that was made beforehand."""
        primitive.result = "Evt2"
        self.provider_queue.put(primitive)

    @property
    def ready(self) -> bool:
        if self.socket is None or not self.event_queue.empty():
            return False
        if self._ahead or self._has_decrypted():
            return True
        events = dict(self._poll.poll(_TICK * 1000))
        if events.pop(self.bell[0].fileno(), None):
            self.bell[0].recv(64)
        return bool(events) and (not self._is_secure or self._has_decrypted())

    def _has_decrypted(self) -> bool:
        """Under TLS, a readable socket need not mean data, nor data a readable socket."""
        if not self._is_secure:
            return False
        with self.lock:
            timeout = self._connection.gettimeout()
            self._connection.settimeout(0)
            try:
                self._ahead = self._connection.recv(1)
            except (ssl.SSLWantReadError, ssl.SSLWantWriteError):
                return False
            except OSError:
                pass  # which `recv` meets again
            finally:
                self._connection.settimeout(timeout)
        return True

    def data_items(self) -> list[tuple[int, memoryview]]:
        """The next PDU's fragments, if it is a sound P-DATA-TF. Any other is left to be read."""
        head = self.recv(_PDU_HEAD.size)
        kind, length = _PDU_HEAD.unpack(head) if len(head) == _PDU_HEAD.size else (None, 0)
        body = self.recv(length if kind == _P_DATA_TF else 0)
        items, start = [], 0
        while start + _ITEM_HEAD.size <= len(body) == length:
            size, context_id = _ITEM_HEAD.unpack_from(body, start)
            items.append((context_id, memoryview(body)[start + 5 : start + 4 + size]))
            start += 4 + size
        if items and start == length:
            return items
        if not head:
            raise OSError("The connection is closed")
        self._ahead = bytes(head + body) + self._ahead
        return []

    def recv(self, nr_bytes: int) -> bytearray:
        if nr_bytes > LARGEST_PDU:
            raise OSError("The PDU is too long")
        data, filled = bytearray(nr_bytes), min(len(self._ahead), nr_bytes)
        data[:filled], self._ahead = self._ahead[:filled], self._ahead[filled:]
        with self.lock, memoryview(data) as view:
            while filled < nr_bytes and (count := self._connection.recv_into(view[filled:])):
                filled += count
        del data[filled:]
        return data

    def send(self, bytestream: bytes) -> None:
        with self.lock:
            super().send(bytestream)
