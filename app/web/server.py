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

_DEFERENCE = 0.002


class Server(uvicorn.Server):
    """Leaves a new connection to a worker that has fewer.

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
        self._index = index
        self._opening: set[asyncio.Task[None]] = set()

    async def startup(self, sockets: list[socket.socket] | None = None) -> None:

        await super().startup([])
        assert sockets
        self._port = sockets[0]
        self._port.setblocking(False)
        self._watch()

    async def on_tick(self, counter: int) -> bool:
        self._publish()
        return await super().on_tick(counter)

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        asyncio.get_running_loop().remove_reader(self._port)
        await super().shutdown(sockets)

    def _publish(self) -> int:
        self._loads[self._index] = len(self.server_state.connections) + len(self._opening)
        return self._loads[self._index]

    def _watch(self) -> None:
        if not self.should_exit:
            asyncio.get_running_loop().add_reader(self._port, self._on_knock)

    def _on_knock(self) -> None:
        if self._publish() > min(self._loads):
            self._pause(_DEFERENCE)
        else:
            self._accept()

    def _pause(self, seconds: float) -> None:
        def resume() -> None:
            self._watch()
            if not self.should_exit:
                self._accept()

        asyncio.get_running_loop().remove_reader(self._port)
        asyncio.get_running_loop().call_later(seconds, resume)

    def _accept(self) -> None:
        try:
            connection = self._port.accept()[0]
        except (BlockingIOError, ConnectionError):
            return
        except OSError as error:
            log.error("Cannot accept an HTTP connection: %s", error.strerror)
            self._pause(0.5)
            return
        self._opening.add(task := asyncio.create_task(self._open(connection)))
        task.add_done_callback(self._opening.discard)
        self._publish()

    async def _open(self, connection: socket.socket) -> None:
        def protocol() -> asyncio.Protocol:
            return self.config.http_protocol_class(  # type: ignore[call-arg]
                config=self.config, server_state=self.server_state, app_state={}
            )

        with suppress(OSError):  # a client that hangs up, or fails its handshake
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            loop = asyncio.get_running_loop()
            await loop.connect_accepted_socket(protocol, connection, ssl=self.config.ssl)
