"""Run the application in one of several worker processes that share a port."""

import asyncio
import logging
import socket
from collections.abc import MutableSequence
from contextlib import suppress

import uvicorn
from starlette.types import ASGIApp

from app.config import Settings

log = logging.getLogger(__name__)

# How long a worker waits before it accepts, so that a less busy worker gets there first.
_BUSY_DELAY_SECONDS = 0.002
_RETRY_DELAY_SECONDS = 0.5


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
            timeout_keep_alive=75,
            timeout_graceful_shutdown=grace,
        )
        super().__init__(config)
        self._loads = loads
        self._worker_index = index
        self._opening_connections: set[asyncio.Task[None]] = set()

    async def startup(self, sockets: list[socket.socket] | None = None) -> None:
        """Start uvicorn without a socket, as this class accepts the connections itself."""
        await super().startup([])
        assert sockets
        self._server_socket = sockets[0]
        self._server_socket.setblocking(False)
        self._watch_socket()

    async def on_tick(self, counter: int) -> bool:
        self._publish_load()
        return await super().on_tick(counter)

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        asyncio.get_running_loop().remove_reader(self._server_socket)
        await super().shutdown(sockets)

    def _publish_load(self) -> int:
        """Tell the other workers how many connections this one has, and return that number."""
        load = len(self.server_state.connections) + len(self._opening_connections)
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
            connection, _ = self._server_socket.accept()
        except (BlockingIOError, ConnectionError):
            return
        except OSError as error:
            log.error("Cannot accept an HTTP connection: %s", error.strerror)
            self._pause(_RETRY_DELAY_SECONDS)
            return
        task = asyncio.create_task(self._open_connection(connection))
        self._opening_connections.add(task)
        task.add_done_callback(self._opening_connections.discard)
        self._publish_load()

    async def _open_connection(self, connection: socket.socket) -> None:
        """Hand an accepted connection to uvicorn, after the TLS handshake if there is one."""

        def create_protocol() -> asyncio.Protocol:
            return self.config.http_protocol_class(  # type: ignore[call-arg]
                config=self.config, server_state=self.server_state, app_state={}
            )

        with suppress(OSError):  # a client that hangs up, or fails its handshake
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            loop = asyncio.get_running_loop()
            await loop.connect_accepted_socket(create_protocol, connection, ssl=self.config.ssl)
