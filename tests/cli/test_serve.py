import os
import signal
from pathlib import Path

import httpx
import pytest

from tests.rig import tools
from tests.rig.samples import encoded, instance
from tests.rig.server import filmroom, wait_for

pytestmark = pytest.mark.slow

FREE_PORTS = ("--http-port", 0, "--dicom-port", 0)


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().split()[2] != "Z"
    except OSError:
        return False


def test_dead_workers_are_replaced(start):
    server = start()
    sent, before = server.store(instance()), server.workers
    for pid in before:
        os.kill(pid, signal.SIGKILL)
    wait_for(lambda: not any(map(is_running, before)))
    wait_for(lambda: httpx.get(f"{server.root}/health", timeout=20, trust_env=False).is_success)
    tools.scu("echoscu", server)
    assert server.fetch(sent) == encoded(sent)


@pytest.mark.parametrize(("stop", "status"), [(signal.SIGINT, 0), (signal.SIGKILL, -9)])
def test_workers_never_outlive_their_supervisor(start, stop, status):
    server = start()
    workers = server.workers
    server.process.send_signal(stop)
    assert server.process.wait(30) == status
    wait_for(lambda: not any(map(is_running, workers)))


def test_a_busy_port_is_named(server, tmp_path):
    done = filmroom("serve", "--data", tmp_path, "--http-port", 0, "--dicom-port", server.port)
    assert done.returncode == 1 and "--dicom-port" in done.stderr and "Traceback" not in done.stderr


def test_an_exposed_archive_needs_insecure(tmp_path):
    (tmp_path / "filmroom.toml").write_text("http.public_url = 'https://pacs.example'")
    done = filmroom("serve", *FREE_PORTS, cwd=tmp_path)
    assert done.returncode == 1 and "--insecure" in done.stderr
