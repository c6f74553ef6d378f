"""Provide what all commands share: options, opening the archive, and a progress bar."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer
from rich.console import Console
from rich.progress import Progress

from app import config
from app.dicom.dump import printable
from app.errors import BadRequest
from app.services.archive import Archive, OpenMode
from app.services.startup import opening

ConfigFile = Annotated[
    Path | None, typer.Option("--config", help="The settings file. [default: filmroom.toml]")
]
PeerTitle = Annotated[
    str,
    typer.Argument(metavar="PEER", help="Its name under [peers], which for DIMSE is its AE title."),
]
DataFolder = Annotated[
    Path | None, typer.Option("--data", help="The archive's folder. [default: data]")
]


def open_archive(config_file: Path | None, data: Path | None, use: OpenMode = "any") -> Archive:
    """Return the archive ready for use: checked, and created or upgraded if need be."""
    archive = opening.prepare(unchecked_archive(config_file, data), use)
    if archive.is_new:
        archive.notify_operator(
            f"There was no archive in {archive.location.name}; created a new, empty one."
        )
    return archive


def unchecked_archive(config_file: Path | None, data: Path | None) -> Archive:
    """Return the archive unchecked, with its notices for the operator going to standard error."""
    archive = Archive(config.load(config_file, {"data": data}))
    archive.notify_operator = _print_notice
    return archive


def _print_notice(text: str) -> None:
    print(printable(text), file=sys.stderr, flush=True)


@contextmanager
def progress_bar(title: str) -> Iterator[Callable[[int, int | None], None]]:
    """Show a progress bar on a terminal. Yield a function that takes what is done and the total."""
    with Progress(transient=True, disable=not Console().is_terminal) as bar:
        task = bar.add_task(title, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


def parse_pairs(arguments: list[str] | None, flag: str) -> dict[str, str]:
    """Read the NAME=VALUE arguments of a flag that may be repeated."""
    pairs = {}
    for argument in arguments or ():
        if "=" not in argument:
            raise BadRequest(f"{flag} takes NAME=VALUE")
        name, value = argument.split("=", 1)
        pairs[name] = value
    return pairs
