"""What programs can be written against: routes, commands, flags, settings and Python names."""

import ast
import importlib
import inspect
import re
from pathlib import Path

import pydantic
import typer

from app import config
from app.main import cli
from app.web import application
from app.web.api.openapi import build_document

ARCHITECTURE = Path(__file__).parents[2] / "docs" / "architecture.md"


def routes():
    paths = build_document(application.table_routes())["paths"]
    return {
        f"{method.upper()} {path}": [
            parameter["name"] for parameter in operation["parameters"] if parameter["in"] != "path"
        ]
        for path, operations in paths.items()
        for method, operation in operations.items()
    }


def commands(command=None, name="filmroom"):
    command = command or typer.main.get_command(cli)
    found = {name: [flag for each in command.params for flag in each.opts]}
    for word, inner in getattr(command, "commands", {}).items():
        found |= commands(inner, f"{name} {word}")
    return found


def settings():
    return list(config.setting_names())


def parameters(thing):
    """As a signature writes them, with `=` after one that has a default. None if it takes none."""
    if not (inspect.isroutine(thing) or inspect.isclass(thing)):
        return None
    if inspect.isclass(thing) and issubclass(thing, pydantic.BaseModel):
        thing.model_rebuild()  # until its first use, a deferred model shows only `**data`
    try:
        listed = inspect.signature(thing).parameters.values()
    except (TypeError, ValueError):
        return None
    marks = {"VAR_POSITIONAL": "*", "VAR_KEYWORD": "**", "KEYWORD_ONLY": ":"}
    return [
        marks.get(each.kind.name, "") + each.name + "=" * (each.default is not each.empty)
        for each in listed
    ]


def resolve(name):
    """The thing that `module:Class.member` names. A field that has no default gives None."""
    module, _, path = name.partition(":")
    thing = importlib.import_module(module)
    for word in filter(None, path.split(".")):
        annotated = (
            vars(each).get("__annotations__", ()) for each in getattr(thing, "__mro__", ())
        )
        if not hasattr(thing, word) and any(word in each for each in annotated):
            return None
        thing = getattr(thing, word)
    return thing


def offered():
    """The names in the architecture page's table, each as `module:Name`."""
    rows = re.findall(r"^\| `(app[\w.]*)` \| (`.*`) \|$", ARCHITECTURE.read_text(), re.MULTILINE)
    return [f"{module}:{name}" for module, names in rows for name in re.findall(r"`(\w+)`", names)]


def python_names():
    """The offered names and the public members of their classes, with their parameters."""
    names = offered()
    for name in offered():
        if inspect.isclass(thing := resolve(name)):
            (definition,) = ast.parse(inspect.getsource(thing)).body
            names += [f"{name}.{member}" for member in _defined(definition.body)]
    return {name: parameters(resolve(name)) for name in names}


def _defined(statements):
    for statement in statements:
        if isinstance(statement, ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef):
            names = [statement.name]
        elif isinstance(statement, ast.Assign | ast.AnnAssign):
            stored = (each for each in ast.walk(statement) if _is_assigned(each, statement))
            names = [each.id for each in stored]
        else:
            names = []
        for name in (each for each in names if not each.startswith("_")):
            yield name
            if isinstance(statement, ast.ClassDef):
                yield from (f"{name}.{member}" for member in _defined(statement.body))


def _is_assigned(node, statement):
    if not (isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)):
        return False
    loops = (each.target for each in ast.walk(statement) if isinstance(each, ast.comprehension))
    return all(node not in ast.walk(target) for target in loops)
