"""Define `filmroom echo`, `send`, `pull`, `print` and `export`, which deal with other systems."""

from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

import typer

from app.catalog.records import Target
from app.cli.options import ConfigFile, DataFolder, open_archive, progress_bar
from app.dicom.dump import printable
from app.errors import BadRequest, FilmroomError
from app.services.callers import operator
from app.services.exchange import media, peers, printing, pulling, remote_query, sending
from app.services.exchange.network import Networks
from app.wording import counted

PeerTitle = Annotated[
    str,
    typer.Argument(metavar="PEER", help="Its name under [peers], which for DIMSE is its AE title."),
]
Study = Annotated[str, typer.Argument(metavar="STUDY_UID")]

_LISTED_KEYWORDS = ("StudyInstanceUID", "StudyDate", "PatientID", "PatientName", "StudyDescription")
_UNSUPPORTED_SUFFIXES = (".tar", ".gz", ".tgz", ".7z", ".rar")


def echo(
    context: typer.Context, peer: PeerTitle, config_file: ConfigFile = None, data: DataFolder = None
) -> None:
    """Check that a peer answers."""
    with open_archive(config_file, data) as archive:
        seconds = peers.echo(archive, context.obj, operator(), peer)
    print(f"{peer} answered in {seconds * 1000:.0f} ms")


def send(
    context: typer.Context,
    peer: PeerTitle,
    study: Study,
    config_file: ConfigFile = None,
    data: DataFolder = None,
) -> None:
    """Send a study to a peer, now. The exit status is 1 if any instance was not taken."""
    with open_archive(config_file, data) as archive, progress_bar("Sending") as progress:
        deliveries = sending.send_now(
            archive, context.obj, operator(), peer, Target(study), progress
        )
    failures = Counter(delivery.failure for delivery in deliveries if delivery.failure)
    example_uids = {delivery.failure: delivery.uid for delivery in deliveries}
    for failure, count in failures.items():
        others = f" and {count - 1} more" if count > 1 else ""
        print(f"{example_uids[failure]}{others}: {failure}")
    print(f"{len(deliveries) - failures.total()} sent, {failures.total()} failed")
    if failures:
        raise typer.Exit(1)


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
) -> None:
    """Pull studies from another archive. Run again, it fetches only what is still missing."""
    if not (studies or match or only_list):
        raise BadRequest("Name studies, or give --match; --match 'PatientID=*' is all of them")
    networks: Networks = context.obj
    with open_archive(config_file, data) as archive, ExitStack() as stack:
        source = remote_query.pull_source(archive, networks, peer, _parse_pairs(match, "--match"))
        if only_list:
            _list_studies(source, studies)
            return
        if not source.to.peer.url:  # a C-MOVE needs an SCP to send to
            stack.enter_context(networks.dimse.receiving(archive, networks))
        study_uids = studies or [
            study.text("StudyInstanceUID") for study in source.find_studies_with_matching_series()
        ]
        totals = _pull_studies(source, study_uids)
    pulled = counted(totals["pulled"], "instance")
    tried = counted(len(study_uids), "study")
    print(f"{pulled} pulled; {totals['failed']} of {tried} failed")
    if totals["failed"]:
        raise typer.Exit(1)


def _list_studies(source: remote_query.PullSource, study_uids: list[str] | None) -> None:
    """Print a line of tab-separated values for each study that matches at the peer."""
    keys = {"StudyInstanceUID": "\\".join(study_uids)} if study_uids else {}
    for study in source.find_studies_with_matching_series(**keys):
        values = [printable(study.text(keyword)) for keyword in _LISTED_KEYWORDS]
        print("\t".join(value.replace("\t", " ") for value in values))


def _pull_studies(source: remote_query.PullSource, study_uids: list[str]) -> Counter[str]:
    """Pull each study, going on after a failure. Count instances `pulled` and studies `failed`."""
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
    return totals


def print_films(
    context: typer.Context,
    peer: PeerTitle,
    study: Study,
    series: Annotated[str | None, typer.Option(metavar="UID", help="Only this series.")] = None,
    instance: Annotated[
        list[str] | None, typer.Option(metavar="UID", help="Only this image; repeat for more.")
    ] = None,
    window: Annotated[
        tuple[float, float] | None,
        typer.Option(metavar="CENTRE WIDTH", help="Instead of each image's own."),
    ] = None,
    layout: Annotated[
        str | None, typer.Option(metavar="COLUMNS,ROWS", help="The images on a film.")
    ] = None,
    copies: Annotated[int | None, typer.Option(help="How many of each film.")] = None,
    film: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=VALUE", help="Any setting of [peers.NAME.film], such as size=A4."
        ),
    ] = None,
    config_file: ConfigFile = None,
    data: DataFolder = None,
) -> None:
    """Print a study's images on a DICOM printer, now."""
    flags = {"layout": layout, "copies": copies, **_parse_pairs(film, "--film")}
    options = {name: value for name, value in flags.items() if value is not None}
    request = printing.PrintRequest(study, series, instance or (), window, options)
    with open_archive(config_file, data) as archive, progress_bar("Printing") as progress:
        result = printing.print_now(
            archive,
            context.obj,
            operator(),
            peer,
            request,
            progress=lambda so_far: progress(so_far["printed"], so_far["films"]),
        )
    for warning in result["warnings"]:
        print(printable(warning))
    print(f"{counted(result['printed'], 'film')} printed")


def export(
    studies: Annotated[list[str], typer.Argument(metavar="STUDY_UID...")],
    out: Annotated[
        Path, typer.Option(help="An empty folder; or a new file, NAME.zip or NAME.iso.")
    ],
    anonymize: Annotated[
        bool, typer.Option("--anonymize", help="Apply the basic confidentiality profile.")
    ] = False,
    config_file: ConfigFile = None,
    data: DataFolder = None,
) -> None:
    """Write studies as media with a DICOMDIR. The exit status is 1 if an instance is left out."""
    suffix = "" if out.is_dir() else out.suffix.lower()
    if suffix in _UNSUPPORTED_SUFFIXES:
        raise BadRequest(f"Cannot write {suffix}; name a folder, a .zip or an .iso")
    if _would_overwrite(out):
        raise BadRequest(f"{out} would be written over; name another place")
    with (
        open_archive(config_file, data, "existing") as archive,
        progress_bar("Exporting") as progress,
        media.build_file_set(archive, operator(), studies, anonymize, progress) as file_set,
    ):
        try:
            _write_file_set(file_set, out, suffix)
        except OSError as error:
            raise BadRequest(f"Cannot write {out}: {error.strerror}") from error
    for warning in file_set.warnings:
        print(warning)
    instance_count = len(file_set.files) - 1  # one of the files is the DICOMDIR
    print(f"{counted(instance_count, 'instance')} written to {out}")
    if file_set.left_out:
        raise typer.Exit(1)


def _would_overwrite(out: Path) -> bool:
    """Tell whether `out` is an existing file, or a folder that holds a file-set."""
    if out.is_dir():
        return (out / "DICOMDIR").exists() or (out / "DICOM").exists()
    return out.exists()


def _write_file_set(file_set: media.FileSet, out: Path, suffix: str) -> None:
    """Write a folder, a ZIP or an ISO image. A file gets its name only once it is complete."""
    if suffix not in (".zip", ".iso"):
        file_set.to_folder(out)
        return
    temporary = out.with_name(f"{out.name}.part")
    with temporary.open("wb") as file:
        if suffix == ".iso":
            file_set.to_iso(file)
        else:
            file_set.to_zip(file)
    temporary.rename(out)


def _parse_pairs(arguments: list[str] | None, flag: str) -> dict[str, str]:
    """Read the NAME=VALUE arguments of a flag that may be repeated."""
    pairs = {}
    for argument in arguments or ():
        if "=" not in argument:
            raise BadRequest(f"{flag} takes NAME=VALUE")
        name, value = argument.split("=", 1)
        pairs[name] = value
    return pairs


COMMANDS: dict[str, Callable[..., None]] = {
    "echo": echo,
    "send": send,
    "pull": pull,
    "print": print_films,
    "export": export,
}
