"""Define `filmroom echo`, `send`, `print` and `export`, and list them with `pull`."""

from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import typer

from app.cli.options import (
    ConfigFile,
    DataFolder,
    PeerTitle,
    open_archive,
    parse_pairs,
    progress_bar,
)
from app.cli.pulling import pull
from app.dicom.dump import printable
from app.errors import BadRequest
from app.services.callers import operator
from app.services.exchange import media, peers, printing, sending
from app.services.jobs import Unfinished
from app.wording import counted

Study = Annotated[str, typer.Argument(metavar="STUDY_UID")]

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
    study: Annotated[str | None, typer.Argument(metavar="[STUDY_UID]")] = None,
    config_file: ConfigFile = None,
    data: DataFolder = None,
    series: Annotated[str | None, typer.Option(metavar="UID", help="Only this series.")] = None,
    instance: Annotated[
        str | None,
        typer.Option(metavar="UID", help="Only this instance; with no study, a non-patient one."),
    ] = None,
    category: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="All non-patient objects of a kind: color-palettes."),
    ] = None,
) -> None:
    """Send a study or non-patient objects to a peer, now. The exit status is 1 if any failed."""
    with open_archive(config_file, data) as archive, progress_bar("Sending") as progress:
        target = sending.choose_target(archive, operator(), study, series, instance, category)
        deliveries = sending.send_now(archive, context.obj, operator(), peer, target, progress)
    if lossy_count := sum(each.is_lossy_copy and not each.failure for each in deliveries):
        print(f"{counted(lossy_count, 'image')} compressed with loss, under new UIDs")
    failures = Counter(delivery.failure for delivery in deliveries if delivery.failure)
    example_uids = {delivery.failure: delivery.uid for delivery in deliveries}
    for failure, count in failures.items():
        others = f" and {count - 1} more" if count > 1 else ""
        print(f"{example_uids[failure]}{others}: {failure}")
    print(f"{len(deliveries) - failures.total()} sent, {failures.total()} failed")
    if failures:
        raise typer.Exit(1)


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
        str | None, typer.Option(metavar="COLUMNS,ROWS", help="The images on a film, or auto.")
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
    true_size: Annotated[
        bool | None, typer.Option(help="At the size that the pixel spacing gives, or fail.")
    ] = None,
    colour: Annotated[bool | None, typer.Option(help="In colour, if the printer can.")] = None,
) -> None:
    """Print a study's images on a DICOM printer, now."""
    flags = {"layout": layout, "copies": copies, "true_size": true_size, "colour": colour}
    flags |= parse_pairs(film, "--film")
    options = {name: value for name, value in flags.items() if value is not None}
    request = printing.PrintRequest(study, series, instance or (), window, options)
    try:
        with open_archive(config_file, data) as archive, progress_bar("Printing") as progress:
            result = printing.print_now(
                archive,
                context.obj,
                operator(),
                peer,
                request,
                progress=lambda so_far: progress(so_far["printed"], so_far["films"]),
            )
    except Unfinished as error:
        _show_warnings(error.result["warnings"])  # they hold for the films that did come out
        raise
    _show_warnings(result["warnings"])
    print(f"{counted(result['printed'], 'film')} printed")


def _show_warnings(warnings: list[str]) -> None:
    for warning in warnings:
        print(printable(warning))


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


COMMANDS: dict[str, Callable[..., None]] = {
    "echo": echo,
    "send": send,
    "pull": pull,
    "print": print_films,
    "export": export,
}
