"""Print settings.md, from the settings' own types and docstrings. `make generated` runs this."""

from typing import get_origin

from pydantic import BaseModel, ByteSize

from app.config import Settings
from app.config.loading import listed_section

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


def shown(value: object) -> str:
    if isinstance(value, ByteSize):
        return value.human_readable(separator=" ").replace(".0", "")
    if isinstance(value, tuple | frozenset):
        return ", ".join(sorted(map(shown, value)))
    if isinstance(value, bool):
        return f"`{str(value).lower()}`"
    return "" if value is None else f"`{value}`"


def describe(model: type[BaseModel], heading: str, prefix: str = "") -> None:
    print(f"\n## {heading}\n\n| Setting | Default | Meaning |\n|---|---|---|")
    sections = {}
    for name, field in model.model_fields.items():
        kind = field.annotation
        if inner := listed_section(kind):
            is_named, path = get_origin(kind) is dict, f"{name}.NAME."
            sections[f"`[{name}.NAME]`" if is_named else f"`[[{prefix}{name}]]`"] = inner, path
        elif isinstance(kind, type) and issubclass(kind, BaseModel):
            sections[f"`[{prefix}{name}]`"] = kind, f"{prefix}{name}."
        else:
            default = "required" if field.is_required() else shown(field.default)
            meaning = " ".join((field.description or "").split())
            print(f"| `{name}` | {'' if field.default_factory else default} | {meaning} |")
    for title, (section, path) in sections.items():
        describe(section, title, path)


print(INTRODUCTION)
describe(Settings, "Top level")
