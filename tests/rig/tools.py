"""Outside programs. Where one is missing its tests are skipped, which CI does not allow."""

import os
import shutil
import socket
import subprocess
from pathlib import Path

import pytest


def find(name):
    # pynetdicom installs scripts with the names of DCMTK's tools beside the interpreter.
    folders = ["/usr/bin", "/usr/local/bin", "/opt/homebrew/bin", "/usr/sbin"]
    folders += map(str, Path("/usr/lib/postgresql").glob("*/bin"))
    if path := shutil.which(name, path=os.pathsep.join(folders)):
        return path
    if os.environ.get("FILMROOM_TEST_NO_SKIPS"):
        pytest.fail(f"{name} is not installed")
    pytest.skip(f"{name} is not installed")


def run(name, *arguments, check=True, **options):
    done = subprocess.run(
        [find(name), *map(str, arguments)],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        errors="replace",
        env=os.environ | {"TCP_NODELAY": "1", "no_proxy": "*"},
        timeout=100,
        **options,
    )
    assert not check or done.returncode == 0, done.stdout
    return done


def scu(name, server, *arguments, check=True):
    """Run one of DCMTK's clients against the archive."""
    return run(name, "-aec", "FILMROOM", "127.0.0.1", server.port, *arguments, check=check)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]
