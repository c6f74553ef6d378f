"""`filmroom echo` and `filmroom send`."""

from collections import Counter
from typing import Annotated

import typer
from rich.console import Console
from rich.progress import Progress

from app.catalog.records import Target
from app.cli.options import ConfigFile, DataFolder, opened
from app.services import peers
from app.services.callers import operator

PeerTitle = Annotated[str, typer.Argument(metavar="PEER", help="The peer's AE title.")]


def echo(
    context: typer.Context, peer: PeerTitle, config_file: ConfigFile = None, data: DataFolder = None
) -> None:
    """Check that a peer answers C-ECHO."""
    with opened(config_file, data) as archive:
        seconds = peers.echo(archive, context.obj, operator(), peer)
    print(f"{peer} answered in {seconds * 1000:.0f} ms")


def send(
    context: typer.Context,
    peer: PeerTitle,
    study: Annotated[str, typer.Argument(metavar="STUDY_UID")],
    config_file: ConfigFile = None,
    data: DataFolder = None,
) -> None:
    """Send a study to a peer, now. The exit status is 1 if any instance was not taken."""
    with (
        opened(config_file, data) as archive,
        Progress(transient=True, disable=not Console().is_terminal) as bar,
    ):
        task = bar.add_task("Sending", total=None)
        deliveries = peers.send(
            archive,
            context.obj,
            operator(),
            peer,
            Target(study),
            lambda tried, total: bar.update(task, completed=tried, total=total),
        )
    failures = Counter(each.failure for each in deliveries if each.failure)
    examples = {each.failure: each.uid for each in deliveries}
    for failure, count in failures.items():
        print(f"{examples[failure]}{f' and {count - 1} more' if count > 1 else ''}: {failure}")
    print(f"{len(deliveries) - failures.total()} sent, {failures.total()} failed")
    if failures:
        raise typer.Exit(1)


COMMANDS = (echo, send)
