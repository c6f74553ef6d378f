"""The archive as a DIMSE client. This module implements the services' `network.Dimse`."""

import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from app.services.archive import Archive
from app.services.exchange.network import Networks
from bridge.scp.listener import Listener, WorkerCounts
from bridge.scu.commitment import report, request_commitment
from bridge.scu.printing import print_films
from bridge.scu.query import find, find_orders, pull
from bridge.scu.retrieval import fetch
from bridge.scu.storage import send
from bridge.scu.verification import echo

__all__ = [
    "echo",
    "fetch",
    "find",
    "find_orders",
    "print_films",
    "pull",
    "receiving",
    "report",
    "request_commitment",
    "send",
]


_GRACE_SECONDS = 2


@contextmanager
def receiving(archive: Archive, networks: Networks) -> Iterator[None]:
    """Accept associations in this process for the length of the `with` block.

    If the port cannot be opened, as when a running server has it, this does nothing.
    """
    host = archive.settings.host
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        server_socket = socket.create_server((host, archive.settings.dicom.port), family=family)
    except OSError:
        server_socket = None
    if server_socket is None:
        yield
        return
    listener = Listener(archive, networks, server_socket, WorkerCounts(workers=1), index=0)
    thread = threading.Thread(target=listener.run, args=[_GRACE_SECONDS], daemon=True)
    thread.start()
    try:
        yield
    finally:
        listener.stop()
        thread.join()
