"""The import hook that serves old module paths, and adds old names to modules and classes.

Modules that the table does not mention are imported as usual. Old names are added beside today's
and wrap nothing, so code that uses today's names pays nothing for them.
"""

import inspect
import sys
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import wraps
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any, NamedTuple

from app.moved_names.table import MOVES, Move, load, target_of


def install() -> None:
    sys.meta_path.insert(0, _Finder())


class _OldMember(NamedTuple):
    owner: str
    """The class, by its name today."""
    name: str
    move: Move


def _old_members() -> dict[str, list[_OldMember]]:
    """Return the old names of methods and attributes, by the module that has their class today."""
    members = defaultdict(list)
    for module, moves in MOVES.items():
        for name, move in moves.items():
            if "." in name:
                old_owner, member = name.split(".")
                owner = target_of(module, old_owner)
                members[owner.partition(":")[0]].append(_OldMember(owner, member, move))
    return dict(members)


_OLD_MEMBERS = _old_members()


class _Finder:
    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name not in MOVES and name not in _OLD_MEMBERS:
            return None
        spec = PathFinder.find_spec(name, path, target)
        loader: Any = _OldPathLoader() if spec is None else _OldNamesLoader(spec.loader)
        spec = spec or ModuleSpec(name, None)
        spec.loader = loader
        return spec


class _OldPathLoader:
    """Makes the module for a path that has no file any more."""

    def create_module(self, spec: ModuleSpec) -> ModuleType:
        return _OldModule(spec.name)

    def exec_module(self, module: ModuleType) -> None:
        pass


class _OldModule(ModuleType):
    """Passes the reading and writing of each name on to where that name is today.

    Deleting a name only takes back what was written here. That is how mocking libraries undo a
    patch of a name that the module's own dictionary lacked.
    """

    def __init__(self, name: str) -> None:
        super().__init__(name)
        vars(self)["__replaced__"] = {}

    def __getattr__(self, name: str) -> Any:
        if name == "__all__":
            return dir(self)
        if not self._is_passed_on(name):
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        return _load_old(self.__name__, name)

    def __setattr__(self, name: str, value: Any) -> None:
        if self._is_passed_on(name):
            home, name_today = self._home_of(name)
            if hasattr(home, name_today):
                self.__replaced__.setdefault(name, getattr(home, name_today))
                setattr(home, name_today, value)
        super().__setattr__(name, value)

    def __delattr__(self, name: str) -> None:
        super().__delattr__(name)
        if name in self.__replaced__:
            setattr(*self._home_of(name), self.__replaced__.pop(name))

    def __dir__(self) -> list[str]:
        successor = MOVES[self.__name__].get("")
        return _public_names(self.__name__, load(successor.target) if successor else self)

    def _is_passed_on(self, name: str) -> bool:
        moves = MOVES[self.__name__]
        return name in moves or ("" in moves and not name.startswith("__"))

    def _home_of(self, name: str) -> tuple[ModuleType, str]:
        module, _, name_today = target_of(self.__name__, name).partition(":")
        return load(module), name_today


class _OldNamesLoader:
    """Runs a module of today as usual, and then adds the old names to it and to its classes."""

    def __init__(self, loader: Any) -> None:
        self._loader = loader

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loader, name)

    def exec_module(self, module: ModuleType) -> None:
        self._loader.exec_module(module)
        for member in _OLD_MEMBERS.get(module.__name__, ()):
            owner = getattr(module, member.owner.partition(":")[2])
            setattr(owner, member.name, _MemberAlias(member))
        _add_old_names(module)


def _add_old_names(module: ModuleType) -> None:
    """Add a module's old names. One that now lives elsewhere is imported only if it is used."""
    elsewhere = set()
    for name, move in MOVES.get(module.__name__, {}).items():
        home, _, name_today = move.target.partition(":")
        if "." in name:
            continue
        if home == module.__name__:
            setattr(module, name, _with_old_keywords(getattr(module, name_today), move))
        else:
            elsewhere.add(name)

    def look_elsewhere(name: str) -> Any:
        if name == "__all__":
            return _public_names(module.__name__, module)
        if name not in elsewhere:
            raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")
        return _load_old(module.__name__, name)

    if elsewhere:
        vars(module)["__getattr__"] = look_elsewhere


class _MemberAlias:
    """The old name of a method or an attribute. A stand-in takes the instance as its `self`."""

    def __init__(self, member: _OldMember) -> None:
        self._move = member.move
        owner, _, name_today = member.move.target.rpartition(".")
        self._name_today = name_today if owner == member.owner else None

    def __get__(self, instance: Any, owner: type) -> Any:
        if self._name_today is None:
            return load(self._move.target).__get__(instance, owner)
        value = getattr(owner if instance is None else instance, self._name_today)
        return _with_old_keywords(value, self._move)

    def __set__(self, instance: Any, value: Any) -> None:
        if self._name_today is None:
            raise AttributeError(f"{self._move.target} stands in for this, and cannot be replaced")
        setattr(instance, self._name_today, value)


def _load_old(module: str, name: str) -> Any:
    value = load(target_of(module, name))
    move = MOVES[module].get(name)
    return _with_old_keywords(value, move) if move else value


def _public_names(old_module: str, successor: ModuleType) -> list[str]:
    """Return what `from old_module import *` gives."""
    names = {*MOVES[old_module], *vars(successor)}
    return sorted(name for name in names if name.isidentifier() and not name.startswith("_"))


def _with_old_keywords(function: Callable[..., Any], move: Move) -> Callable[..., Any]:
    """Wrap a function so that it takes its parameters' old names, if any of them has had one."""
    if not move.keywords:
        return function

    @wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        today = {move.keywords.get(name, name): value for name, value in keywords.items()}
        return function(*arguments, **today)

    old_names = {today: old for old, today in move.keywords.items()}
    signature = inspect.signature(function)
    parameters = [
        parameter.replace(name=old_names.get(name, name))
        for name, parameter in signature.parameters.items()
    ]
    vars(call)["__signature__"] = signature.replace(parameters=parameters)
    return call
