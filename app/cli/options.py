"""What all commands share."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer
from rich.console import Console
from rich.progress import Progress

from app import config
from app.services.archive import Archive, Use

ConfigFile = Annotated[
    Path | None, typer.Option("--config", help="The settings file. [default: filmroom.toml]")
]
DataFolder = Annotated[
    Path | None, typer.Option("--data", help="The archive's folder. [default: data]")
]


def opened(config_file: Path | None, data: Path | None, use: Use = "any") -> Archive:
    return Archive(config.load(config_file, {"data": data})).prepare(use)


@contextmanager
def progress_bar(title: str) -> Iterator[Callable[[int, int], None]]:
    with Progress(transient=True, disable=not Console().is_terminal) as bar:
        task = bar.add_task(title, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)
