"""Run the application in one of several worker processes that share a port."""

import asyncio
import logging
import math
import resource
import socket
import time
from collections.abc import MutableSequence
from contextlib import suppress
from itertools import chain
from operator import attrgetter
from typing import cast

import uvicorn
from starlette.types import ASGIApp

from app.config import Settings
from app.web.connections import Connection

log = logging.getLogger(__name__)

# How long a worker waits before it accepts, so that a less busy worker gets there first.
_BUSY_DELAY_SECONDS = 0.002
_RETRY_DELAY_SECONDS = 0.5
_TICKS_BETWEEN_SWEEPS = 3  # uvicorn ticks ten times a second
_MAX_ENDING_CONNECTIONS = 64
"""How many connections may linger beyond the limit, so that their clients can read a refusal."""
_RESERVED_FILES = 256
_FILES_PER_CONNECTION = 2  # its socket, and the file that it sends or receives


class Server(uvicorn.Server):
    """One worker's HTTP server, which leaves a new connection to a worker that has fewer.

    Otherwise the first worker to wake takes all of a viewer's connections, and keeps them.
    `loads` has each worker's number of connections, in shared memory.
    """

    def __init__(
        self, app: ASGIApp, settings: Settings, grace: int, loads: MutableSequence[int], index: int
    ) -> None:
        config = uvicorn.Config(
            app,
            ssl_certfile=settings.tls.certificate if settings.http.tls else None,
            ssl_keyfile=settings.tls.key if settings.http.tls else None,
            lifespan="off",
            ws="none",
            log_config=None,
            access_log=False,  # a query string holds names and patient IDs
            proxy_headers=False,
            server_header=False,
            timeout_keep_alive=math.ceil(settings.http.idle_timeout_seconds),
            timeout_graceful_shutdown=grace,
        )
        super().__init__(config)
        self._settings = settings
        self._loads = loads
        self._worker_index = index
        self._max_connections = _reserve_files(settings.limits.http_connections)
        self._connections = cast(set[Connection], self.server_state.connections)
        self._opening_connections: dict[Connection, asyncio.Task[None]] = {}

    async def startup(self, sockets: list[socket.socket] | None = None) -> None:
        """Start uvicorn without a socket, as this class accepts the connections itself."""
        await super().startup([])
        assert sockets
        self._server_socket = sockets[0]
        self._server_socket.setblocking(False)
        self._watch_socket()

    async def on_tick(self, counter: int) -> bool:
        self._publish_load()
        if counter % _TICKS_BETWEEN_SWEEPS == 0:
            now = time.monotonic()
            for connection in list(self._connections):
                connection.close_if_overdue(now)
        return await super().on_tick(counter)

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        asyncio.get_running_loop().remove_reader(self._server_socket)
        await super().shutdown(sockets)

    def _publish_load(self) -> int:
        """Tell the other workers how many connections this one has, and return that number."""
        load = len(self._connections) + len(self._opening_connections)
        self._loads[self._worker_index] = load
        return load

    def _watch_socket(self) -> None:
        if not self.should_exit:
            asyncio.get_running_loop().add_reader(self._server_socket, self._on_incoming_connection)

    def _on_incoming_connection(self) -> None:
        if self._publish_load() > min(self._loads):
            self._pause(_BUSY_DELAY_SECONDS)
        else:
            self._accept()

    def _pause(self, seconds: float) -> None:
        """Stop watching the socket for a while, and then accept a connection if one still waits."""

        def resume() -> None:
            self._watch_socket()
            if not self.should_exit:
                self._accept()

        asyncio.get_running_loop().remove_reader(self._server_socket)
        asyncio.get_running_loop().call_later(seconds, resume)

    def _accept(self) -> None:
        try:
            accepted, _ = self._server_socket.accept()
        except (BlockingIOError, ConnectionError):
            return
        except OSError as error:
            log.error("Cannot accept an HTTP connection: %s", error.strerror)
            self._pause(_RETRY_DELAY_SECONDS)
            return
        connection = Connection(self.config, self.server_state, self._settings)
        if not self._make_room():
            connection.refuse_as_surplus(self._max_connections)
        task = asyncio.create_task(self._open_connection(connection, accepted))
        self._opening_connections[connection] = task
        task.add_done_callback(lambda _: self._opening_connections.pop(connection))
        self._publish_load()

    def _make_room(self) -> bool:
        """Tell whether there is room for a new connection, once an idle one has given way."""
        if self._publish_load() < self._max_connections:
            return True
        by_age = sorted(
            self._connections.union(self._opening_connections), key=attrgetter("waiting_since")
        )
        ending = [connection for connection in by_age if connection.is_ending]
        for connection in ending[:-_MAX_ENDING_CONNECTIONS]:
            self._drop(connection)
        live = [connection for connection in by_age if not connection.is_ending]
        if len(live) < self._max_connections:
            return True
        idle = (connection for connection in live if connection.is_idle)
        stalled = (connection for connection in live if connection.is_stalled)
        spare = next(chain(idle, stalled), None)
        if spare is None:
            return False
        if spare in self._connections and spare.is_idle:
            spare.give_way(self._max_connections)
        else:
            self._drop(spare)
        return True

    def _drop(self, connection: Connection) -> None:
        """End a connection at once, even in its TLS handshake."""
        connection.is_ending = True
        if connection in self._connections:
            connection.transport.abort()
        else:
            self._opening_connections[connection].cancel()

    async def _open_connection(self, connection: Connection, accepted: socket.socket) -> None:
        """Hand an accepted connection to uvicorn, after the TLS handshake if there is one."""
        tls = self.config.ssl
        with suppress(OSError):  # a client that hangs up, or fails its handshake
            accepted.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            await asyncio.get_running_loop().connect_accepted_socket(
                lambda: connection,
                accepted,
                ssl=tls,
                ssl_handshake_timeout=self._settings.http.head_timeout_seconds if tls else None,
            )


def _reserve_files(connections: int) -> int:
    """Let this process open enough files for some connections, and return how many it can have."""
    needed = _RESERVED_FILES + _FILES_PER_CONNECTION * connections
    allowed, ceiling = resource.getrlimit(resource.RLIMIT_NOFILE)
    if allowed == resource.RLIM_INFINITY or allowed >= needed:
        return connections
    raised = needed if ceiling == resource.RLIM_INFINITY else min(needed, ceiling)
    with suppress(OSError, ValueError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (raised, ceiling))
        allowed = raised
    if allowed >= needed:
        return connections
    possible = max(allowed - _RESERVED_FILES, allowed // 2) // _FILES_PER_CONNECTION
    log.warning(
        "limits.http_connections is lowered to %d, as a process may open only %d files; "
        "raise ulimit -n to %d",
        min(possible, connections),
        allowed,
        needed,
    )
    return min(possible, connections)
