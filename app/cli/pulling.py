"""Define `filmroom pull`, which lists, pulls or migrates the studies of another archive."""

import signal
import sys
import threading
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Annotated

import typer
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeRemainingColumn

from app.cli.options import (
    ConfigFile,
    DataFolder,
    PeerTitle,
    open_archive,
    parse_pairs,
    progress_bar,
)
from app.dicom.dump import printable
from app.errors import BadRequest, FilmroomError
from app.services.exchange import peer_migration, pulling, remote_query
from app.services.exchange.network import Networks
from app.services.exchange.peer_migration import MigrationReport
from app.services.exchange.remote_query import PullSource
from app.wording import counted

_LISTED_KEYWORDS = ("StudyInstanceUID", "StudyDate", "PatientID", "PatientName", "StudyDescription")
_SECONDS_BETWEEN_PROGRESS_LINES = 60
_SECONDS_FOR_TIME_ESTIMATE = 600


def pull(
    context: typer.Context,
    peer: PeerTitle,
    studies: Annotated[list[str] | None, typer.Argument(metavar="STUDY_UID")] = None,
    match: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KEY=VALUE", help="Such as PatientID=P1 or Modality=SR; repeat for more."
        ),
    ] = None,
    only_list: Annotated[
        bool, typer.Option("--list", help="List the studies, and pull none.")
    ] = False,
    config_file: ConfigFile = None,
    data: DataFolder = None,
    everything: Annotated[
        bool,
        typer.Option(
            "--all", help="Migrate: pull every study, and report what differs between the archives."
        ),
    ] = False,
) -> None:
    """Pull studies from another archive. Run again, it fetches only what is still missing.

    The exit status is 1 unless everything that was asked for is here.
    """
    if everything and studies:
        raise BadRequest("--all takes no study UIDs; narrow it with --match")
    if not (studies or match or only_list or everything):
        raise BadRequest("Name studies, or give --match or --all")
    networks: Networks = context.obj
    with open_archive(config_file, data) as archive, ExitStack() as stack:
        source = remote_query.pull_source(archive, networks, peer, parse_pairs(match, "--match"))
        if only_list:
            is_complete = _list_studies(source, studies)
        else:
            if not source.to.peer.url:  # a C-MOVE needs an SCP to send to
                stack.enter_context(networks.dimse.receiving(archive, networks))
            is_complete = _migrate(source) if everything else _pull_studies(source, studies)
    if not is_complete:
        raise typer.Exit(1)


def _list_studies(source: PullSource, study_uids: list[str] | None) -> bool:
    """Print a line of tab-separated values for each match. Tell whether that is all."""
    keys = {"StudyInstanceUID": ",".join(study_uids)} if study_uids else {}
    listing = source.list_studies(**keys)
    for study in listing:
        _print_fields(*(study.text(keyword) for keyword in _LISTED_KEYWORDS))
    for gap in listing.gaps:
        print(printable(f"Studies may be missing. {gap}"), file=sys.stderr)
    return not listing.gaps


def _pull_studies(source: PullSource, study_uids: list[str] | None) -> bool:
    """Pull the studies that are named, or else that match. Tell whether all have come."""
    gaps: list[str] = []
    if not study_uids:
        listing = source.list_studies_briefly()
        study_uids, gaps = listing.uids, listing.gaps
    totals: Counter[str] = Counter()
    for number, study_uid in enumerate(study_uids, 1):
        try:
            with progress_bar(f"Study {number} of {len(study_uids)}") as progress:
                result = pulling.pull(source, study_uid, progress)
            totals.update(result)
            print(f"{study_uid}: {result['pulled']} pulled, {result['held']} already held")
        except FilmroomError as error:
            partial_result = getattr(error, "result", {})  # an unfinished pull has one
            totals.update(partial_result, failed=1)
            print(printable(f"{study_uid}: {error}"))
    pulled = counted(totals["pulled"], "instance")
    print(f"{pulled} pulled; {totals['failed']} of {counted(len(study_uids), 'study')} failed")
    for gap in gaps:
        print(printable(f"Studies may be missing. {gap}"))
    return not (totals["failed"] or gaps)


def _migrate(source: PullSource) -> bool:
    """Pull everything and print the report, even if it is cut off. Tell whether all is here."""
    report = MigrationReport()
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # a report is due then too
    try:
        with _migration_progress(source.to.title, report) as tick:
            peer_migration.migrate_from(source, report, tick)
    except KeyboardInterrupt:
        report.gaps.append("It was interrupted")
    except FilmroomError as error:
        if not report.study_count:
            raise
        report.gaps.append(f"It stopped. {error}")
    _print_report(source, report)
    return report.is_complete


@contextmanager
def _migration_progress(title: str, report: MigrationReport) -> Iterator[Callable[[], None]]:
    """Show a bar on a terminal, and elsewhere a line each minute. Yield what updates them."""
    console = Console(stderr=True)
    columns = (TextColumn("{task.description}", markup=False), BarColumn(), TimeRemainingColumn())
    has_ended = threading.Event()

    def describe() -> str:
        if not report.study_count:
            return f"Listing the studies of {title}"
        done = f"{len(report.instance_counts)} of {counted(report.study_count, 'study')}"
        return f"{done}, {counted(report.pulled_count, 'instance')} pulled"

    def keep_printing() -> None:
        while not has_ended.wait(_SECONDS_BETWEEN_PROGRESS_LINES):
            print(describe(), file=sys.stderr, flush=True)

    with Progress(
        *columns,
        console=console,
        transient=True,
        disable=not console.is_terminal,
        speed_estimate_period=_SECONDS_FOR_TIME_ESTIMATE,
    ) as bar:
        task = bar.add_task(describe(), total=None)

        def tick() -> None:
            done = len(report.instance_counts)
            bar.update(task, description=describe(), completed=done, total=report.study_count)

        if not console.is_terminal:
            threading.Thread(target=keep_printing, daemon=True).start()
        try:
            yield tick
        finally:
            has_ended.set()


def _print_report(source: PullSource, report: MigrationReport) -> None:
    """Print a line of tab-separated values for each difference, and then the totals."""
    title = source.to.title
    kind_counts: Counter[str] = Counter()
    for differences in report.differences.values():
        for difference in differences:
            kind_counts[difference.kind] += 1
            _print_fields(*difference)
    if report.differences:
        print()
    compared_count = len(report.instance_counts)
    instances = counted(sum(report.instance_counts.values()), "instance")
    matching = " for these keys" if source.match else ""
    print(f"{title} lists {counted(report.study_count, 'study')}{matching}.")
    print(f"Compared: {counted(compared_count, 'study')}, with {instances}")
    if report.counted_only_uids:
        counted_only = counted(len(report.counted_only_uids), "study")
        print(f"Compared by count only, as {title} does not list every instance: {counted_only}")
    print(f"Pulled now: {counted(report.pulled_count, 'instance')}")
    print(f"The same in both: {counted(compared_count - len(report.differences), 'study')}")
    for kind, count in kind_counts.items():
        print(f"{kind.capitalize()}: {counted(count, 'study')}")
    if report.only_here_count:
        print(f"Only here: {counted(report.only_here_count, 'study')}")
    if compared_count < report.study_count:
        print(f"Not compared: {counted(report.study_count - compared_count, 'study')}")
    for gap in report.gaps:
        print(printable(f"{gap}."))
    if report.was_capped:
        print(
            f"{title} caps its answers, so it was asked by date and by Patient ID. "
            "A study that lacks a date or a time, and has no ID in ASCII, may not be listed."
        )
    if not report.is_complete:
        print(f"NOT COMPLETE. Keep {title}, and run this again to go on.")
    elif kind_counts[peer_migration.DifferenceKind.DELETED]:
        print(f"Complete, but for what is in the trash here, which {title} still has.")
    else:
        print(f"Complete: every instance that {title} lists is here.")


def _print_fields(*values: str) -> None:
    print("\t".join(printable(value).replace("\t", " ").replace("\n", " ") for value in values))
