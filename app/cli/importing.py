"""Define `filmroom import`, which stores files from the local disk."""

import logging
from collections import Counter
from pathlib import Path
from typing import Annotated

import typer
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

from app.cli.options import ConfigFile, DataFolder, open_archive
from app.dicom.dump import printable
from app.errors import Skipped
from app.services.callers import operator
from app.services.ingestion import file_discovery, samples, unpack
from app.services.ingestion.ingest import Ingest
from app.services.ingestion.outcomes import Outcome, Result

Paths = Annotated[
    list[Path] | None, typer.Argument(exists=True, metavar="PATH...", show_default=False)
]


def import_files(
    paths: Paths = None,
    with_samples: Annotated[
        bool, typer.Option("--samples", help="Store a few sample studies.")
    ] = False,
    config_file: ConfigFile = None,
    data: DataFolder = None,
) -> None:
    """Store files, folders, DICOMDIR media, ZIPs, tar files and ISO images.

    It is safe to run again, and beside a server. A disc's other files, such as its viewer, are
    skipped. The exit status is 1 if an object was refused, or a named file gave nothing.
    """
    paths = list(paths or ())
    if with_samples:
        paths.extend(samples.paths())
    if not paths:
        raise typer.BadParameter("Name files or folders, or pass --samples")
    logging.getLogger("app").setLevel(logging.CRITICAL)  # each reason is printed below, by file
    console = Console(highlight=False, markup=False, emoji=False, soft_wrap=True)
    counts: Counter[str] = Counter()

    def report(outcome: Outcome) -> None:
        label = _label_of(outcome)
        counts[label] += 1
        if outcome.pixel_fault:
            counts["of these with a warning"] += 1
            warning = f"{outcome.source}: {label}, with warning B007. {outcome.pixel_fault}"
            console.print(printable(warning))
        elif outcome.result not in (Result.STORED, Result.UNCHANGED):
            reason = f". {outcome.error}" if outcome.error else ""
            console.print(printable(f"{outcome.source}: {label}{reason}"))

    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with (
        open_archive(config_file, data) as archive,
        Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as bar,
        Ingest(archive, operator(), report) as ingest,
    ):
        files = file_discovery.find_files(
            archive, paths, lambda path, error: ingest.refuse(str(path), error)
        )
        for file in bar.track(files, description="Importing"):
            unpack.ingest_found_file(ingest, file)
    console.print(_summarise(counts))
    if counts[Result.REFUSED.value]:
        raise typer.Exit(1)


def _label_of(outcome: Outcome) -> str:
    """Say in a word what became of a file."""
    return "skipped" if isinstance(outcome.error, Skipped) else outcome.result.value


def _summarise(counts: Counter[str]) -> str:
    """List the counts. The usual three come first, even if they are zero."""
    usual = [Result.STORED.value, Result.UNCHANGED.value, Result.REFUSED.value]
    others = [label for label in counts if label not in usual]
    return ", ".join(f"{counts[label]} {label}" for label in usual + others)
