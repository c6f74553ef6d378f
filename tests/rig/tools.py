"""Outside programs. Where one is missing its tests are skipped, which CI does not allow."""

import atexit
import os
import shutil
import socket
import subprocess
import tempfile
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import pytest

from tests.rig.server import wait_for

_PORTS = iter(range(20_000, 32_000))


def find(name):
    # pynetdicom installs scripts with the names of DCMTK's tools beside the interpreter.
    folders = ["/usr/bin", "/usr/local/bin", "/opt/homebrew/bin", "/usr/sbin"]
    folders += map(str, Path("/usr/lib/postgresql").glob("*/bin"))
    if path := shutil.which(name, path=os.pathsep.join(folders)):
        return path
    return lacking(name)


def lacking(name):
    if os.environ.get("FILMROOM_TEST_NO_SKIPS"):
        pytest.fail(f"{name} is not installed")
    pytest.skip(f"{name} is not installed")


def run(name, *arguments, check=True, **options):
    done = subprocess.run(
        [find(name), *map(str, arguments)],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        errors="replace",
        env=os.environ | {"TCP_NODELAY": "1", "no_proxy": "*"} | options.pop("env", {}),
        timeout=100,
        **options,
    )
    assert not check or done.returncode == 0, f"{name} ended with {done.returncode}: {done.stdout}"
    return done


@cache
def preloading(name):
    """Variables that load one of this folder's C files into a program."""
    folder = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, folder)
    source = Path(__file__).with_name(f"{name}.c")
    run("gcc", "-shared", "-fPIC", "-o", f"{folder}/{name}.so", source, "-ldl")
    return {"LD_PRELOAD": f"{folder}/{name}.so"}


def on_loopback():
    """Variables that confine a program's listening. DCMTK and Orthanc have no setting for that."""
    return preloading("loopback") | {"TCP_NODELAY": "1"}


def certificate(path):
    """A self-signed certificate for 127.0.0.1, with its key in the same file."""
    subject = ["-subj", f"/CN={path.name}", "-addext", "subjectAltName=IP:127.0.0.1"]
    files = ["-keyout", path.with_suffix(".key"), "-out", path]
    run("openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", *subject, *files)
    path.write_text(path.read_text() + path.with_suffix(".key").read_text())
    return path


def is_listening(port):
    return f"0100007F:{port:04X} 00000000:0000 0A" in Path("/proc/net/tcp").read_text()


@contextmanager
def listening(name, port, *arguments):
    """Run a server for as long as the block lasts."""
    command, quiet = [find(name), *map(str, arguments)], subprocess.DEVNULL
    with subprocess.Popen(
        command, env=os.environ | on_loopback(), stdout=quiet, stderr=quiet
    ) as process:
        try:
            wait_for(lambda: is_listening(port))
            yield
        finally:
            process.kill()


def scu(name, server, *arguments, **options):
    """Run one of DCMTK's clients against the archive."""
    return run(name, "-aec", "FILMROOM", "127.0.0.1", server.port, *arguments, **options)


def free_port():
    """One that stays free until its server binds it.

    It is below the ports that the kernel gives to outgoing connections. Other test processes pass
    it over, because this one holds a socket that is named after it.
    """
    for port in _PORTS:
        claim = socket.socket(socket.AF_UNIX)
        try:
            claim.bind(f"\0filmroom-test-port-{port}")
            socket.create_server(("127.0.0.1", port)).close()
        except OSError:
            claim.close()
            continue
        atexit.register(claim.close)
        return port
    raise AssertionError("there is no free port")


CHROMIUM_FLAGS = [
    "--headless",
    *["--no-sandbox"] * (os.geteuid() == 0),
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-component-update",
    "--disable-sync",
    "--no-proxy-server",
    "--disable-background-networking",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]


def browse(url, folder):
    """The page's document once its scripts have run."""
    return run(
        "chromium", *CHROMIUM_FLAGS, f"--user-data-dir={folder}/chromium", "--dump-dom", url
    ).stdout
