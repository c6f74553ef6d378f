"""The archive's HTTP service in a thread of the test's process, for tests that open it often."""

import socket
import threading
from contextlib import ExitStack

import httpx
import uvicorn

from app.main import NETWORKS
from app.services.archive import Archive
from app.services.startup import opening
from app.web import application
from tests.rig.server import Server


class Embedded(Server):
    """A `Server` with no DIMSE port and no job runner. It opens the archive as `serve` does."""

    port = None

    def __init__(self, settings, token=None):
        self.data, self.folder = settings.data, settings.data.parent
        with ExitStack() as stack:
            self.archive = opening.prepare(stack.enter_context(Archive(settings)))
            app = application.create_app(self.archive, NETWORKS, lambda: True)
            options = {"lifespan": "off", "ws": "none", "log_config": None, "access_log": False}
            service = uvicorn.Server(uvicorn.Config(app, **options))
            listening = socket.create_server(("127.0.0.1", 0))
            threading.Thread(target=service.run, args=[[listening]], daemon=True).start()
            stack.callback(setattr, service, "should_exit", True)
            self.root = f"http://127.0.0.1:{listening.getsockname()[1]}"
            self.url = f"{self.root}/dicomweb"
            client = httpx.Client(base_url=self.url, timeout=60, trust_env=False, verify=False)
            self.http = stack.enter_context(client)
            self._stack = stack.pop_all()
        if token:
            self.http.headers["Authorization"] = f"Bearer {token}"

    def stop(self):
        self._stack.close()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stop()
