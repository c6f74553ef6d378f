"""A throwaway PostgreSQL server on loopback."""

import os
import shutil
import signal
import subprocess
import tempfile
import uuid
from contextlib import contextmanager
from pathlib import Path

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

    def create(self, options=""):
        """The URL of a new, empty database."""
        name = f"test_{uuid.uuid4().hex}"
        self.run(f"CREATE DATABASE {name} {options}")
        return f"{self.base}/{name}"

    def run(self, *statements):
        """Run statements as the superuser, outside any archive's database."""
        return run(f"{self.base}/postgres", *statements)

    def restart_as_standby(self):
        """Come back read-only, as a demoted primary does, until `promote`."""
        self.stop()
        Path(self._folder, "standby.signal").touch()
        self.start()

    def promote(self):
        assert self.run("SELECT pg_promote()") == [(True,)]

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


def run(url, *statements):
    """The rows of the last statement."""
    with psycopg.connect(url, autocommit=True) as connection:
        *_, last = map(connection.execute, statements)
        return last.fetchall() if last.description else None


@contextmanager
def pgbouncer(postgres, mode, settings=""):
    """PgBouncer before a server. Yields a function that gives a database's URL through it."""
    port = tools.free_port()
    with tempfile.TemporaryDirectory() as folder:
        Path(folder).chmod(0o755)
        Path(folder, "users").write_text('"filmroom" ""\n')
        Path(folder, "ini").write_text(
            f"[databases]\n* = host=127.0.0.1 port={postgres.port}\n[pgbouncer]\n"
            f"listen_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\n"
            f"auth_type = trust\nauth_file = {folder}/users\npool_mode = {mode}\n{settings}\n"
        )
        command = [tools.find("pgbouncer"), "-q", f"{folder}/ini"]
        with subprocess.Popen(command, user=USER, cwd=folder) as process:
            try:
                wait_for(lambda: tools.is_listening(port))
                yield lambda url: url.replace(f":{postgres.port}/", f":{port}/")
            finally:
                process.kill()
