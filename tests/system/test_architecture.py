"""The architecture page is true of the code."""

import ast
import importlib
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pydicom

from tests.released import surface
from tests.rig import samples

ROOT = Path(__file__).parents[2]
PAGE = surface.ARCHITECTURE.read_text()
PACKAGES = [path.parent for top in ("app", "bridge") for path in (ROOT / top).rglob("__init__.py")]


def test_every_source_file_that_it_names_exists():
    named = re.findall(r"`(\w+/[\w/]+\.(?:py|txt|in))`", PAGE)
    assert len(named) > 30
    assert [
        name for name in named if not any((d / name).exists() for d in (ROOT, ROOT / "app"))
    ] == []


def test_it_lists_every_package_of_services():
    packages = {path.name for path in PACKAGES if path.parent == ROOT / "app" / "services"}
    assert set(re.findall(r"^\| `(\w+)/` \|", PAGE, re.MULTILINE)) == packages


def test_every_package_says_what_it_is_for():
    for package in PACKAGES:
        assert ast.get_docstring(ast.parse((package / "__init__.py").read_text())), package


def test_the_offered_names_exist_and_can_be_recorded_for_a_release():
    for name in surface.offered():
        module, _, member = name.partition(":")
        assert hasattr(importlib.import_module(module), member), name
    assert surface.python_names()["app.services.ingestion.ingest:Ingest.add"][0] == "self"


def test_the_example_runs_on_offered_names_alone(tmp_path):
    example = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)[-1]
    for module, names in re.findall(r"^from (app\.\S+) import (.*)", example, re.MULTILINE):
        assert {f"{module}:{name}" for name in names.split(", ")} <= {*surface.offered()}

    sent = pydicom.dcmread(shutil.copy(samples.bundled("CT_small.dcm"), tmp_path / "image.dcm"))
    run = subprocess.run(
        [sys.executable, "-c", example], cwd=tmp_path, capture_output=True, text=True
    )
    assert (run.stdout, run.stderr) == ("stored\n", "")
    assert pydicom.dcmread(tmp_path / f"{sent.SOPInstanceUID}.dcm") == sent
