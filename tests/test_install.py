"""The package works away from the checkout."""

import subprocess
import sys
from pathlib import Path

import pytest

from tests.rig.samples import encoded, instance

CHECKOUT = Path(__file__).parents[1]


@pytest.mark.slow
@pytest.mark.timeout(600)
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_archive_serves(tmp_path, start, source):
    subprocess.run([sys.executable, "-m", "venv", tmp_path / "venv"], check=True)
    pip = [tmp_path / "venv/bin/pip", "--quiet"]
    package = f"git+file://{CHECKOUT}"
    if source == "wheel":
        subprocess.run([*pip, "wheel", "--no-deps", "-w", tmp_path, CHECKOUT], check=True)
        (package,) = tmp_path.glob("*.whl")
    subprocess.run([*pip, "install", "-c", CHECKOUT / "constraints.txt", package], check=True)
    server = start(command=tmp_path / "venv/bin/filmroom")
    sent = server.store(instance())
    assert server.fetch(sent) == encoded(sent)
    assert server.get(f"{server.root}/docs/swagger-ui.css").is_success
