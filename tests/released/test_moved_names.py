"""The table of moved names serves old programs, and Filmroom's own code does not lean on it."""

import ast
import importlib
import subprocess
import sys
from pathlib import Path
from unittest import mock

import pytest

from app.moved_names import table
from tests.released import surface
from tests.rig import samples

HERE = Path(__file__).parent
ROOT = HERE.parents[1]


def test_a_program_written_against_the_first_release_runs_with_no_warning(tmp_path):
    program = [HERE / "first_release_program.py.txt", samples.bundled("CT_small.dcm")]
    run = subprocess.run(
        [sys.executable, "-W", "error", *program], cwd=tmp_path, capture_output=True, text=True
    )
    assert run.stderr == ""
    assert run.stdout.splitlines() == [
        "[True]",
        "correct True [{'Alphabetic': 'Doe^Jane'}]",
        "True",
        "1",
        "True True",
        "1 1",
        "True True",
        "True",
        "True False",
        "True",
    ]


def test_each_old_name_gives_what_its_row_says():
    """An old name would be lost if its module came to use it for something else."""
    for module, moves in table.MOVES.items():
        for name, move in moves.items():
            if name and "." not in name:
                old = surface.resolve(f"{module}:{name}")
                unwrapped = old.__wrapped__ if move.keywords else old
                assert unwrapped is table.load(move.target), f"{module}:{name}"


def test_a_value_set_through_an_old_path_reaches_the_module_of_today():
    today = importlib.import_module("app.services.ingestion.ingest")
    usual = today.BATCH_FILES
    with mock.patch("app.services.ingest.BATCH_FILES", 2):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("app.services.ingest.BATCH_FILES", 3)
            assert today.BATCH_FILES == 3
        assert today.BATCH_FILES == 2
    assert usual == today.BATCH_FILES
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("app.services.ingest.BATCH_FILES", 3)
    assert usual == today.BATCH_FILES


@pytest.mark.parametrize("path", ["app.services.never_was", "bridge.link.inner"])
def test_a_path_that_never_was_is_not_found(path):
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module(path)


def old_names_in(source):
    """Find old module paths and top-level names. Old members are left to mypy, which lacks them."""
    tree = ast.parse(source)
    used, modules = [], {}
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            used += [(alias.name, "") for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            for alias in node.names:
                path = modules[alias.asname or alias.name] = f"{node.module}.{alias.name}"
                used += [(node.module, ""), (node.module, alias.name), (path, "")]
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and getattr(node.value, "id", None) in modules:
            used.append((modules[node.value.id], node.attr))
    return {f"{module}:{name}" for module, name in used if name in table.MOVES.get(module, ())}


def test_the_project_uses_no_old_name():
    assert "app.catalog.ledger:" in old_names_in("from app.catalog import ledger")
    for folder in ("app", "bridge", "migrations", "benchmarks", "scripts", "tests"):
        for path in (ROOT / folder).rglob("*.py"):
            assert not old_names_in(path.read_text()), path
