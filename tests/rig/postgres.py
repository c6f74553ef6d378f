"""A throwaway PostgreSQL server on loopback."""

import os
import shutil
import signal
import subprocess
import tempfile
import uuid
from contextlib import contextmanager

import psycopg

from tests.rig import tools
from tests.rig.server import wait_for

USER = "nobody" if os.geteuid() == 0 else None  # it refuses to run as root


class Postgres:
    def __init__(self, folder, durable):
        self.port = tools.free_port()
        self.base = f"postgresql://filmroom@127.0.0.1:{self.port}"
        self._folder = folder
        self._options = ["-h", "127.0.0.1", "-p", str(self.port), "-k", "", "-N", "400"]
        self._options += [] if durable else ["-F"]

    def start(self):
        command = [tools.find("postgres"), "-D", self._folder, *self._options]
        self._process = subprocess.Popen(
            command, user=USER, cwd=self._folder, stderr=subprocess.DEVNULL
        )
        wait_for(self._connect).close()

    def stop(self):
        """At once, so that the next start has to recover as from a crash."""
        self._process.send_signal(signal.SIGQUIT)
        self._process.wait()

    def create(self):
        """The URL of a new, empty database."""
        name = f"test_{uuid.uuid4().hex}"
        with self._connect() as admin:
            admin.execute(f"CREATE DATABASE {name}")
        return f"{self.base}/{name}"

    def _connect(self):
        try:
            return psycopg.connect(f"{self.base}/postgres", autocommit=True)
        except psycopg.OperationalError:
            return None


@contextmanager
def server(durable=False):
    with tempfile.TemporaryDirectory() as folder:
        if USER:
            shutil.chown(folder, USER)
        setup = ["-U", "filmroom", "-A", "trust", "-E", "UTF8", "--no-locale", "--no-sync"]
        tools.run("initdb", "-D", folder, *setup, user=USER, cwd=folder)
        running = Postgres(folder, durable)
        running.start()
        try:
            yield running
        finally:
            running.stop()
