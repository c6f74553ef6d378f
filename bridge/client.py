"""The archive as a DIMSE client. This module is what the services know as `network.Dimse`."""

import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from app.services.archive import Archive
from app.services.exchange.network import Networks
from bridge.scp.listener import Listener, Tally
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


@contextmanager
def receiving(archive: Archive, networks: Networks) -> Iterator[None]:
    host = archive.settings.host
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        port = socket.create_server((host, archive.settings.dicom.port), family=family)
    except OSError:
        port = None
    if port is None:
        yield
        return
    listener = Listener(archive, networks, port, Tally(1), 0)
    (thread := threading.Thread(target=listener.run, args=[2], daemon=True)).start()
    try:
        yield
    finally:
        listener.stop()
        thread.join()
