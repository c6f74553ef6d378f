"""pyproject.toml declares every library that the product imports, each with a lowest version."""

import ast
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parents[2]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
OWN_PACKAGES = {"app", "bridge", "migrations"}
EXTRA_BY_FILE = {
    "app/storage/s3.py": "s3",
    "app/storage/s3_client.py": "s3",
    "app/storage/s3_deletion.py": "s3",
    "app/catalog/postgresql_checks.py": "postgres",
    "app/catalog/postgresql_url.py": "postgres",
}
"""The files that import an extra's library, which they do only when it is in use."""


def declared(extra=None):
    texts = PROJECT["dependencies"] + (PROJECT["optional-dependencies"][extra] if extra else [])
    return {canonicalize_name(each.name): each for each in map(Requirement, texts)}


def libraries_imported_by(path):
    modules = set()
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            modules.update(alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            modules.add(node.module)
    return {module.partition(".")[0] for module in modules} - OWN_PACKAGES - sys.stdlib_module_names


def test_every_import_is_declared():
    distributions = packages_distributions()
    undeclared = []
    for path in (path for package in OWN_PACKAGES for path in (ROOT / package).rglob("*.py")):
        file = path.relative_to(ROOT).as_posix()
        allowed = declared(EXTRA_BY_FILE.get(file))
        for library in libraries_imported_by(path):
            if not any(canonicalize_name(name) in allowed for name in distributions[library]):
                undeclared.append(f"{file} imports {library}")
    assert undeclared == []


def test_every_dependency_has_a_lowest_version():
    for extra in PROJECT["optional-dependencies"].keys() - {"dev"}:
        for name, requirement in declared(extra).items():
            assert ">=" in {clause.operator for clause in requirement.specifier}, name
