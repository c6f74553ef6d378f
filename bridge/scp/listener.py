"""Accept connections on the DIMSE port, in one of several worker processes."""

import logging
import multiprocessing
import select
import socket
import threading
import time
from contextlib import suppress
from typing import NamedTuple

from app.services.archive import Archive
from app.services.exchange.network import Networks
from bridge.scp import acceptor
from bridge.upper_layer import tls
from bridge.upper_layer.association import Association

log = logging.getLogger(__name__)

_POLL_SECONDS = 0.5
# How long a worker waits before it accepts, so that a less busy worker gets there first.
_BUSY_DELAY_SECONDS = 0.005
# How long a new connection is safe from giving way, so that a burst of callers waits its turn.
_TIME_TO_ASSOCIATE_SECONDS = 0.5
_FULL_POLL_SECONDS = 0.02
_SHUTDOWN_IDLE_TIMEOUT_SECONDS = 1
_SHUTDOWN_POLL_SECONDS = 0.05


class WorkerCounts:
    """The number of connections and of admitted associations that each worker has open.

    The counts are in shared memory, so this is to be created before the workers are forked.
    """

    def __init__(self, workers: int) -> None:
        self.connections = multiprocessing.RawArray("i", workers)
        self.associations = multiprocessing.RawArray("i", workers)


class _Newcomer(NamedTuple):
    """A connection that has not been admitted as an association."""

    handle: socket.socket
    """A duplicate of its socket, which stays usable when TLS takes the original over."""
    address: str
    accepted_at: float


class Listener:
    """One worker's DIMSE server. It serves each connection in a thread of its own."""

    def __init__(
        self,
        archive: Archive,
        networks: Networks,
        port: socket.socket,
        tally: WorkerCounts,
        index: int,
    ) -> None:
        self._archive = archive
        self._networks = networks
        self._server_socket = port
        self._tls_context = tls.server_context(archive.settings)
        self._counts = tally
        self._worker_index = index
        self._counts_lock = threading.Lock()
        self._associations: set[Association] = set()
        self._admitted: set[Association] = set()
        self._newcomers: dict[socket.socket, _Newcomer] = {}
        """By connection, the earliest first."""
        self._is_stopping = False
        tally.connections[index] = 0
        tally.associations[index] = 0

    def stop(self) -> None:
        """Make `run` stop accepting connections. This is safe to call from a signal handler."""
        self._is_stopping = True

    def run(self, grace: float) -> None:
        """Serve until stopped, and then give associations that are busy `grace` seconds to end."""
        self._server_socket.setblocking(False)
        while not self._is_stopping:
            readable, _, _ = select.select([self._server_socket], [], [], _POLL_SECONDS)
            if not readable:
                continue
            if self._counts.connections[self._worker_index] > min(self._counts.connections):
                time.sleep(_BUSY_DELAY_SECONDS)
            if self._make_room():
                self._accept()
            else:
                time.sleep(_FULL_POLL_SECONDS)
        self._server_socket.close()
        self._wait_for_associations(grace)

    def _wait_for_associations(self, grace: float) -> None:
        """Wait for the open associations to end, and make the idle ones time out soon."""
        deadline = time.monotonic() + grace
        while self._associations and time.monotonic() < deadline:
            for association in list(self._associations):
                association.idle_timeout = _SHUTDOWN_IDLE_TIMEOUT_SECONDS
            time.sleep(_SHUTDOWN_POLL_SECONDS)

    def _make_room(self) -> bool:
        """Tell whether there is room for a new connection, once a silent one has given way."""
        limit = self._archive.limits.dimse_connections
        with self._counts_lock:
            if len(self._newcomers) < limit:
                return True
            connection, oldest = next(iter(self._newcomers.items()))
            if time.monotonic() - oldest.accepted_at < _TIME_TO_ASSOCIATE_SECONDS:
                return False
            del self._newcomers[connection]
        log.warning(
            "Dropped %s: of limits.dimse_connections = %d, it has waited longest to associate",
            oldest.address,
            limit,
        )
        with oldest.handle, suppress(OSError):
            oldest.handle.shutdown(socket.SHUT_RDWR)
        return True

    def _forget_newcomer(self, connection: socket.socket) -> None:
        with self._counts_lock:
            newcomer = self._newcomers.pop(connection, None)
        if newcomer:
            newcomer.handle.close()

    def _accept(self) -> None:
        try:
            connection, address = self._server_socket.accept()
            newcomer = _Newcomer(connection.dup(), address[0], time.monotonic())
        except (BlockingIOError, ConnectionError):
            return
        except OSError as error:
            log.error("Cannot accept a DIMSE connection: %s", error.strerror)
            time.sleep(_POLL_SECONDS)
            return
        with self._counts_lock:
            self._newcomers[connection] = newcomer
        self._count_connection(+1)
        threading.Thread(
            target=self._serve_connection, args=(connection, address[0]), daemon=True
        ).start()

    def _serve_connection(self, connection: socket.socket, address: str) -> None:
        settings = self._archive.settings.dicom
        try:
            with connection, suppress(OSError):
                # A load balancer connects and says nothing, which is no association and no error.
                connection.settimeout(settings.connect_timeout_seconds)
                first_byte = connection.recv(1, socket.MSG_PEEK)
                if not first_byte:
                    return
                is_tls = first_byte == tls.HANDSHAKE_BYTE
                transport = self._start_tls(connection, address) if is_tls else connection
                if transport is not None:
                    limits = self._archive.limits
                    association = Association(transport, settings, accepting=True, limits=limits)
                    self._serve_association(association, connection, address)
        finally:
            self._forget_newcomer(connection)
            self._count_connection(-1)

    def _start_tls(self, connection: socket.socket, address: str) -> socket.socket | None:
        """Do the TLS handshake. If that is not possible, log why and return None."""
        if self._tls_context is None:
            log.warning("Rejected %s: it speaks TLS; to admit it, set dicom.tls", address)
            return None
        try:
            return self._tls_context.wrap_socket(connection, server_side=True)
        except OSError as error:
            remedy = "see tls.authority and dicom.client_certificates"
            log.warning("Rejected %s: the TLS handshake failed (%s); %s", address, error, remedy)
            return None

    def _serve_association(
        self, association: Association, connection: socket.socket, address: str
    ) -> None:
        def take_slot() -> bool:
            has_slot = self._take_slot(association)
            if has_slot:
                self._forget_newcomer(connection)
            return has_slot

        self._associations.add(association)
        with association:
            try:
                acceptor.serve(self._archive, self._networks, association, address, take_slot)
            except Exception:
                log.exception("An association from %s failed unexpectedly", address)
            finally:
                with self._counts_lock:
                    self._admitted.discard(association)
                    self._counts.associations[self._worker_index] = len(self._admitted)
        self._associations.discard(association)

    def _take_slot(self, association: Association) -> bool:
        """Count an association, and tell whether all workers together are within the limit.

        Counting before checking may turn away one too many, but never admits one too many.
        """
        with self._counts_lock:
            self._admitted.add(association)
            self._counts.associations[self._worker_index] = len(self._admitted)
            return bool(sum(self._counts.associations) <= self._archive.limits.associations)

    def _count_connection(self, change: int) -> None:
        with self._counts_lock:
            self._counts.connections[self._worker_index] += change
