"""Read the settings: flags over FILMROOM_* variables over filmroom.toml."""

import codecs
import os
import re
import tomllib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from difflib import get_close_matches
from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel, ValidationError

from app.config.settings import Settings, Tls
from app.config.values import Section
from app.errors import CannotStart

DEFAULT_FILE = Path("filmroom.toml")

# Not settings: the test suite's variables, and those that Kubernetes sets for our service.
_OTHERS_VARIABLES = re.compile(r"FILMROOM_(TEST_|SERVICE_|PORT_\d|PORT=tcp:)")


def load(file: Path | None = None, flags: Mapping[str, object] | None = None) -> Settings:
    """Read the settings. `flags` maps dotted names to values; None means not given."""
    if file is None and (named := os.environ.get("FILMROOM_CONFIG")):
        file = Path(named)
    if file is None and DEFAULT_FILE.exists():
        file = DEFAULT_FILE
    values = _read_file(file) if file else {}
    for name, value in [*_variables(), *(flags or {}).items()]:
        section, _, key = name.rpartition(".")
        table = values.setdefault(section, {}) if section else values
        if value is not None and isinstance(table, dict):
            table[key] = value
    try:
        return Settings.model_validate(values)
    except ValidationError as error:
        faults = (_explain(fault["loc"], fault["type"], fault["msg"]) for fault in error.errors())
        raise CannotStart("\n".join(faults)) from error


def names(model: type[BaseModel] = Settings, prefix: str = "", key: str = "NAME") -> Iterator[str]:
    """Every setting's dotted name, with `key` standing for one of several, such as a peer."""
    for name, field in model.model_fields.items():
        kind = field.annotation
        if inner := listed_section(kind):
            yield from names(inner, f"{prefix}{name}.{key}.")
        elif isinstance(kind, type) and issubclass(kind, Section):
            yield from names(kind, f"{prefix}{name}.", key)
        else:
            yield prefix + name


def listed_section(kind: object) -> type[Section] | None:
    """Of a setting that holds several sections, by name or in a row."""
    inner = (each for each in get_args(kind) if isinstance(each, type))
    return next((each for each in inner if issubclass(each, Section)), None)


def _read_file(file: Path) -> dict[str, Any]:
    try:
        raw = file.read_bytes()
        is_utf16 = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        text = raw.decode("utf-16" if is_utf16 else "utf-8-sig")
        values = tomllib.loads(re.sub(r"\r\n?", "\n", text))
    except OSError as error:
        raise CannotStart(f"Cannot read the settings file {file}: {error.strerror}") from error
    except UnicodeDecodeError as error:
        raise CannotStart(f"{file} is not UTF-8 text; save it as UTF-8") from error
    except tomllib.TOMLDecodeError as error:
        raise CannotStart(f"{file} is not valid TOML: {error}") from error
    with_paths = [(values, ["data"]), (values.get("tls"), [*Tls.model_fields])]
    with suppress(KeyError, TypeError):  # it has none, or validation will say what is wrong
        with_paths += [(each, ["path"]) for each in values["storage"]["copies"]]
    for table, keys in with_paths:
        for key in keys:
            if isinstance(table, dict) and isinstance(table.get(key), str):
                table[key] = file.parent / Path(table[key]).expanduser()
    return values


def _variables() -> Iterator[tuple[str, str]]:
    known = {
        "FILMROOM_" + name.upper().replace(".", "_"): name for name in names() if "NAME" not in name
    }
    for variable, value in os.environ.items():
        if not variable.startswith("FILMROOM_") or variable == "FILMROOM_CONFIG":
            continue
        if name := known.get(variable.replace("__", "_")):
            if value:
                yield name, value
        elif not _OTHERS_VARIABLES.match(f"{variable}={value}"):
            raise CannotStart(_unknown(variable, known))


def _explain(location: Sequence[str | int], kind: str, message: str) -> str:
    name = ".".join(str(part) for part in location if part != "[key]")
    has_sections = any(each.startswith(f"{name}.NAME.") for each in names())
    if has_sections and kind in ("tuple_type", "dict_type"):
        form = f"[{name}.NAME]" if kind == "dict_type" else f"[[{name}]]"
        return f"The setting {name} is not valid: each one starts with {form}"
    if f"{name}s" in Settings.model_fields:
        return _unknown(name, [f"{name}s"])
    if kind != "extra_forbidden":
        return f"The setting {name} is not valid: {message.removeprefix('Value error, ')}"
    position = next((each for each in location if isinstance(each, int)), None)
    key = str(location[1] if position is None else position) if len(location) > 2 else "NAME"
    return _unknown(name, [*names(key=key), *Settings.model_fields])


def _unknown(name: str, known: Iterable[str]) -> str:
    known = list(known)
    # The right word under the wrong heading is a likelier slip than a similar word.
    misplaced = [each for each in known if each.split(".")[-1] == name.split(".")[-1]]
    nearest = get_close_matches(name, misplaced or known, n=1, cutoff=0)[0]
    return f"Unknown setting {name}; the nearest valid one is {nearest}"
