"""A throwaway PostgreSQL server on loopback."""

import os
import shutil
import subprocess
import tempfile
import uuid
from contextlib import contextmanager

import psycopg

from tests.rig import tools
from tests.rig.server import wait_for


@contextmanager
def server():
    """Gives a function that makes an empty database and returns its URL."""
    user = "nobody" if os.geteuid() == 0 else None  # it refuses to run as root
    port = tools.free_port()
    base = f"postgresql://filmroom@127.0.0.1:{port}"

    def connect():
        try:
            return psycopg.connect(f"{base}/postgres", autocommit=True)
        except psycopg.OperationalError:
            return None

    def database():
        name = f"test_{uuid.uuid4().hex}"
        admin.execute(f"CREATE DATABASE {name}")
        return f"{base}/{name}"

    with tempfile.TemporaryDirectory() as folder:
        if user:
            shutil.chown(folder, user)
        setup = ["-U", "filmroom", "-A", "trust", "-E", "UTF8", "--no-locale", "--no-sync"]
        tools.run("initdb", "-D", folder, *setup, user=user, cwd=folder)
        options = ["-h", "127.0.0.1", "-p", str(port), "-k", "", "-F"]
        command = [tools.find("postgres"), "-D", folder, *options]
        with subprocess.Popen(command, user=user, cwd=folder, stderr=subprocess.DEVNULL) as process:
            try:
                with wait_for(connect) as admin:
                    yield database
            finally:
                process.send_signal(2)
