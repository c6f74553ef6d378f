"""The archive as a DIMSE client. This module is what the services know as `network.Dimse`."""

import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from app.services.archive import Archive
from app.services.network import Networks
from bridge.asking import find, find_orders, pull
from bridge.committing import request_commitment
from bridge.fetching import fetch
from bridge.listener import Listener, Tally
from bridge.outgoing import echo, report, send
from bridge.printing import print_films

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
