"""Print settings.md, from the settings' own types and docstrings. `make generated` runs this."""

from typing import NamedTuple, get_origin

from pydantic import BaseModel, ByteSize
from pydantic.fields import FieldInfo

from app.config import Settings
from app.config.loading import repeated_section_of

INTRODUCTION = """\
# Settings

A flag beats a `FILMROOM_*` variable, which beats the settings file. The file is the one that
`--config` or `FILMROOM_CONFIG` names, or else `filmroom.toml` in the current folder. A relative
path in it starts from the file's folder. An unknown or mistyped setting stops the start.

```toml
data = "/srv/filmroom"

[http]
cors_origins = ["http://127.0.0.1:3000"]

[peers.CT1]        # the key is its AE title
host = "10.0.0.21"
port = 104
```

A variable's name is the setting's in capitals: `FILMROOM_HTTP_PORT=8042`. Lists take commas, and
sizes take units (`"500 MiB"`). Sections of which there can be several have no variables."""


class Subsection(NamedTuple):
    model: type[BaseModel]
    heading: str
    prefix: str
    """What comes before the names of its settings, such as `peers.NAME.`."""


def format_value(value: object) -> str:
    if isinstance(value, ByteSize):
        return value.human_readable(separator=" ").replace(".0", "")
    if isinstance(value, tuple | frozenset):
        return ", ".join(sorted(map(format_value, value)))
    if isinstance(value, bool):
        return f"`{str(value).lower()}`"
    return "" if value is None else f"`{value}`"


def format_default(field: FieldInfo) -> str:
    if field.default_factory:
        return ""
    if field.is_required():
        return "required"
    return format_value(field.default)


def subsection_of(name: str, annotation: object, prefix: str) -> Subsection | None:
    """Return the section that a field holds, or None if the field is a plain setting."""
    if model := repeated_section_of(annotation):
        is_by_name = get_origin(annotation) is dict
        heading = f"`[{name}.NAME]`" if is_by_name else f"`[[{prefix}{name}]]`"
        return Subsection(model, heading, f"{name}.NAME.")
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return Subsection(annotation, f"`[{prefix}{name}]`", f"{prefix}{name}.")
    return None


def print_section(model: type[BaseModel], heading: str, prefix: str = "") -> None:
    """Print the table of a section's settings, and then its subsections."""
    print(f"\n## {heading}\n\n| Setting | Default | Meaning |\n|---|---|---|")
    subsections = []
    for name, field in model.model_fields.items():
        if subsection := subsection_of(name, field.annotation, prefix):
            subsections.append(subsection)
        else:
            meaning = " ".join((field.description or "").split())
            print(f"| `{name}` | {format_default(field)} | {meaning} |")
    for subsection in subsections:
        print_section(subsection.model, subsection.heading, subsection.prefix)


def main() -> None:
    print(INTRODUCTION)
    print_section(Settings, "Top level")


if __name__ == "__main__":
    main()
