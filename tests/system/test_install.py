"""The package works away from the checkout."""

import subprocess
import sys
from pathlib import Path

import pytest

from tests.rig.samples import encoded, instance

CHECKOUT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def venv(tmp_path_factory):
    """One for both sources, since the dependencies take most of the time to install."""
    folder = tmp_path_factory.mktemp("venv")
    subprocess.run([sys.executable, "-m", "venv", folder], check=True)
    return folder


@pytest.mark.slow
@pytest.mark.timeout(600)
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_archive_serves(tmp_path, venv, start, source):
    pip, command = [venv / "bin/pip", "--quiet"], venv / "bin/filmroom"
    subprocess.run([*pip, "uninstall", "--yes", "filmroom"], check=True)
    assert not command.exists()
    package = f"git+file://{CHECKOUT}"
    if source == "wheel":
        subprocess.run([*pip, "wheel", "--no-deps", "-w", tmp_path, CHECKOUT], check=True)
        (package,) = tmp_path.glob("*.whl")
    pinned = ["--constraint", CHECKOUT / "constraints.txt"]
    subprocess.run([*pip, "install", "--no-compile", *pinned, package], check=True)
    server = start(command=command)
    sent = server.store(instance())
    assert server.fetch(sent) == encoded(sent)
    assert server.get(f"{server.root}/docs/swagger-ui.css").is_success
