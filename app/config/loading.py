"""Read the settings. A flag beats a FILMROOM_* variable, which beats filmroom.toml."""

import codecs
import os
import re
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from difflib import get_close_matches
from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel, ValidationError

from app.config.settings import Settings, Tls
from app.config.value_types import Section
from app.errors import CannotStart

DEFAULT_FILE = Path("filmroom.toml")

# Not settings: the test suite's variables, and those that Kubernetes sets for our service.
_FOREIGN_VARIABLES = re.compile(r"FILMROOM_(TEST_|SERVICE_|PORT_\d|PORT=tcp:)")


def load(file: Path | None = None, flags: Mapping[str, object] | None = None) -> Settings:
    """Read the settings. `flags` maps dotted names to values; None means not given."""
    if file is None:
        file = _find_file()
    values = _read_file(file) if file else {}
    overrides = [*_read_variables(), *(flags or {}).items()]
    for name, value in overrides:
        section, _, key = name.rpartition(".")
        table = values.setdefault(section, {}) if section else values
        if value is not None and isinstance(table, dict):
            table[key] = value
    try:
        return Settings.model_validate(values)
    except ValidationError as error:
        lines = [_explain(fault["loc"], fault["type"], fault["msg"]) for fault in error.errors()]
        raise CannotStart("\n".join(lines)) from error


def setting_names(
    model: type[BaseModel] = Settings, prefix: str = "", key: str = "NAME"
) -> Iterator[str]:
    """Yield every setting's dotted name. `key` stands for one of several, as in peers.NAME.host."""
    for name, field in model.model_fields.items():
        annotation = field.annotation
        if section := repeated_section_of(annotation):
            yield from setting_names(section, f"{prefix}{name}.{key}.")
        elif isinstance(annotation, type) and issubclass(annotation, Section):
            yield from setting_names(annotation, f"{prefix}{name}.", key)
        else:
            yield prefix + name


def repeated_section_of(kind: object) -> type[Section] | None:
    """Return the class of the sections in a dict or a tuple type, or None for any other type."""
    for argument in get_args(kind):
        if isinstance(argument, type) and issubclass(argument, Section):
            return argument
    return None


def _find_file() -> Path | None:
    if path := os.environ.get("FILMROOM_CONFIG"):
        return Path(path)
    return DEFAULT_FILE if DEFAULT_FILE.exists() else None


def _read_file(file: Path) -> dict[str, Any]:
    """Parse the settings file, whatever byte order mark and line ends an editor gave it."""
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
    _resolve_paths(values, file.parent)
    return values


def _resolve_paths(values: dict[str, Any], folder: Path) -> None:
    """Make each relative path among the values start from `folder`."""

    def resolve(table: object, key: str) -> None:
        if isinstance(table, dict) and isinstance(table.get(key), str):
            table[key] = folder / Path(table[key]).expanduser()

    resolve(values, "data")
    for key in Tls.model_fields:
        resolve(values.get("tls"), key)
    copies = []
    with suppress(KeyError, TypeError):  # there are none, or validation will say what is wrong
        copies = list(values["storage"]["copies"])
    for copy in copies:
        resolve(copy, "path")


def _read_variables() -> Iterator[tuple[str, str]]:
    """Yield the dotted name and the value of each setting in the environment."""
    setting_by_variable = {
        "FILMROOM_" + name.upper().replace(".", "_"): name
        for name in setting_names()
        if "NAME" not in name
    }
    for variable, value in os.environ.items():
        if not variable.startswith("FILMROOM_") or variable == "FILMROOM_CONFIG":
            continue
        if name := setting_by_variable.get(variable.replace("__", "_")):
            if value:
                yield name, value
        elif not _FOREIGN_VARIABLES.match(f"{variable}={value}"):
            raise CannotStart(_explain_unknown(variable, list(setting_by_variable)))


def _explain(location: Sequence[str | int], error_type: str, message: str) -> str:
    """Turn one of pydantic's validation errors into a line for the operator."""
    name = ".".join(str(part) for part in location if part != "[key]")
    holds_sections = any(setting.startswith(f"{name}.NAME.") for setting in setting_names())
    if holds_sections and error_type in ("tuple_type", "dict_type"):
        heading = f"[{name}.NAME]" if error_type == "dict_type" else f"[[{name}]]"
        return f"The setting {name} is not valid: each one starts with {heading}"
    plural = f"{name}s"
    if plural in Settings.model_fields:
        return _explain_unknown(name, [plural])
    if error_type == "extra_forbidden":
        valid_names = [*setting_names(key=_section_key(location)), *Settings.model_fields]
        return _explain_unknown(name, valid_names)
    return f"The setting {name} is not valid: {message.removeprefix('Value error, ')}"


def _section_key(location: Sequence[str | int]) -> str:
    """Return which of several sections an error is in: CT1 in peers.CT1.host, 0 in routes.0.to."""
    if len(location) <= 2:
        return "NAME"
    for part in location:
        if isinstance(part, int):
            return str(part)
    return str(location[1])


def _explain_unknown(name: str, valid_names: list[str]) -> str:
    # The right word under the wrong heading is a likelier slip than a similar word.
    last_word = name.split(".")[-1]
    same_last_word = [valid for valid in valid_names if valid.split(".")[-1] == last_word]
    nearest = get_close_matches(name, same_last_word or valid_names, n=1, cutoff=0)[0]
    return f"Unknown setting {name}; the nearest valid one is {nearest}"
