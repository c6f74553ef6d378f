"""Read the table of moved names, and look names up in it.

A name is written `package.module`, `package.module:Name` or `package.module:Class.member`.
"""

import importlib
from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple


class Move(NamedTuple):
    target: str
    """The name today."""
    keywords: dict[str, str]
    """Today's name of each parameter that has had another."""


def _read() -> dict[str, dict[str, Move]]:
    moves: dict[str, dict[str, Move]] = defaultdict(dict)
    for line in Path(__file__).with_suffix(".txt").read_text().splitlines():
        if line and not line.startswith("#"):
            old, target, *keywords = line.split()
            module, _, name = old.partition(":")
            moves[module][name] = Move(target, dict(pair.split("=") for pair in keywords))
    return dict(moves)


MOVES = _read()
"""By old module, then by old name within it. The empty name is the module itself."""


def target_of(module: str, name: str) -> str:
    """Return today's name for a top-level name. Without a row, it has followed its module."""
    moves = MOVES[module]
    if name in moves:
        return moves[name].target
    home = moves[""].target if "" in moves else module
    return f"{home}:{name}"


def load(target: str) -> Any:
    """Import and return what a name of today stands for."""
    module, _, path = target.partition(":")
    value: Any = importlib.import_module(module)
    for name in filter(None, path.split(".")):
        value = getattr(value, name)
    return value
