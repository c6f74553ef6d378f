"""Accept connections on the DIMSE port, in one of several worker processes."""

import logging
import multiprocessing
import select
import socket
import threading
import time
from contextlib import suppress

from app.services.archive import Archive
from app.services.exchange.network import Networks
from bridge.scp import acceptor
from bridge.upper_layer import tls
from bridge.upper_layer.association import Link

log = logging.getLogger(__name__)

_TICK = 0.5
_DEFERENCE = 0.005
_SILENT_CONNECTIONS = 128


class Tally:
    """What each worker has open. Made before they are forked, so that they all share it."""

    def __init__(self, workers: int) -> None:
        self.connections = multiprocessing.RawArray("i", workers)
        self.associations = multiprocessing.RawArray("i", workers)


class Listener:
    def __init__(
        self, archive: Archive, networks: Networks, port: socket.socket, tally: Tally, index: int
    ) -> None:
        self._archive = archive
        self._networks = networks
        self._port = port
        self._tls = tls.for_accepting(archive.settings)
        self._tally = tally
        self._index = index
        self._counting = threading.Lock()
        self._links: set[Link] = set()
        self._admitted: set[Link] = set()
        self._is_stopping = False
        tally.connections[index] = tally.associations[index] = 0

    def stop(self) -> None:
        """Safe to call from a signal handler."""
        self._is_stopping = True

    def run(self, grace: float) -> None:
        """Serve until stopped, and then give associations that are busy `grace` seconds to end."""
        self._port.setblocking(False)
        most = self._archive.limits.associations + _SILENT_CONNECTIONS
        while not self._is_stopping:
            own = self._tally.connections[self._index]
            if own >= most:
                time.sleep(_TICK)
            elif select.select([self._port], [], [], _TICK)[0]:
                if own > min(self._tally.connections):
                    time.sleep(_DEFERENCE)  # a worker with less to do gets there first
                self._accept()
        self._port.close()
        deadline = time.monotonic() + grace
        while self._links and time.monotonic() < deadline:
            for link in list(self._links):
                link.patience = 1
            time.sleep(0.05)

    def _accept(self) -> None:
        try:
            connection, address = self._port.accept()
        except (BlockingIOError, ConnectionError):
            return
        except OSError as error:
            log.error("Cannot accept a DIMSE connection: %s", error.strerror)
            time.sleep(_TICK)
            return
        self._count(+1)
        threading.Thread(target=self._attend, args=(connection, address[0]), daemon=True).start()

    def _attend(self, connection: socket.socket, address: str) -> None:
        settings = self._archive.settings.dicom
        try:
            with connection, suppress(OSError):
                # A load balancer connects and says nothing, which is no association and no error.
                connection.settimeout(settings.connect_timeout_seconds)
                first = connection.recv(1, socket.MSG_PEEK)
                ready = self._secured(connection, address) if first == tls.HANDSHAKE else connection
                if first and ready:
                    self._serve(Link(ready, settings, accepting=True), address)
        finally:
            self._count(-1)

    def _secured(self, connection: socket.socket, address: str) -> socket.socket | None:
        if self._tls is None:
            log.warning("Rejected %s: it speaks TLS; to admit it, set dicom.tls", address)
            return None
        try:
            return self._tls.wrap_socket(connection, server_side=True)
        except OSError as error:
            remedy = "see tls.authority and dicom.client_certificates"
            log.warning("Rejected %s: the TLS handshake failed (%s); %s", address, error, remedy)
            return None

    def _serve(self, link: Link, address: str) -> None:
        self._links.add(link)
        with link:
            try:
                acceptor.serve(
                    self._archive, self._networks, link, address, lambda: self._take_slot(link)
                )
            except Exception:
                log.exception("An association from %s failed unexpectedly", address)
            finally:
                with self._counting:
                    self._admitted.discard(link)
                    self._tally.associations[self._index] = len(self._admitted)
        self._links.discard(link)

    def _take_slot(self, link: Link) -> bool:
        """Counting first and checking after may turn away one too many, but never admits one."""
        with self._counting:
            self._admitted.add(link)
            self._tally.associations[self._index] = len(self._admitted)
            return bool(sum(self._tally.associations) <= self._archive.limits.associations)

    def _count(self, change: int) -> None:
        with self._counting:
            self._tally.connections[self._index] += change
