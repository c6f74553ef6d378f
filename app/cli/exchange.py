"""`filmroom echo`, `send`, `pull`, `print` and `export`."""

from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

import typer

from app.catalog.records import Target
from app.cli.options import ConfigFile, DataFolder, opened, progress_bar
from app.dicom.dump import printable
from app.errors import BadRequest, FilmroomError
from app.services.callers import operator
from app.services.exchange import media, peers, printing, pulling, sending
from app.services.exchange.network import Networks
from app.wording import counted

PeerTitle = Annotated[
    str,
    typer.Argument(metavar="PEER", help="Its name under [peers], which for DIMSE is its AE title."),
]
Study = Annotated[str, typer.Argument(metavar="STUDY_UID")]

_LISTED = ("StudyInstanceUID", "StudyDate", "PatientID", "PatientName", "StudyDescription")


def echo(
    context: typer.Context, peer: PeerTitle, config_file: ConfigFile = None, data: DataFolder = None
) -> None:
    """Check that a peer answers."""
    with opened(config_file, data) as archive:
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
    with opened(config_file, data) as archive, progress_bar("Sending") as progress:
        deliveries = sending.send(archive, context.obj, operator(), peer, Target(study), progress)
    failures = Counter(each.failure for each in deliveries if each.failure)
    examples = {each.failure: each.uid for each in deliveries}
    for failure, count in failures.items():
        print(f"{examples[failure]}{f' and {count - 1} more' if count > 1 else ''}: {failure}")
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
    totals: Counter[str] = Counter()
    with opened(config_file, data) as archive, ExitStack() as stack:
        origin = pulling.source(archive, networks, peer, _pairs(match, "--match"))
        if only_list:
            for found in origin.matching(
                **({"StudyInstanceUID": "\\".join(studies)} if studies else {})
            ):
                print("\t".join(printable(found.text(each)).replace("\t", " ") for each in _LISTED))
            return
        if not origin.to.peer.url:
            stack.enter_context(networks.dimse.receiving(archive, networks))
        uids = studies or [each.text("StudyInstanceUID") for each in origin.matching()]
        for number, uid in enumerate(uids, 1):
            try:
                with progress_bar(f"Study {number} of {len(uids)}") as progress:
                    result = pulling.pull(origin, uid, progress)
                totals.update(result)
                print(f"{uid}: {result['pulled']} pulled, {result['held']} already held")
            except FilmroomError as error:
                totals.update(getattr(error, "result", {}), failed=1)
                print(printable(f"{uid}: {error}"))
    pulled, tried = counted(totals["pulled"], "instance"), counted(len(uids), "study")
    print(f"{pulled} pulled; {totals['failed']} of {tried} failed")
    if totals["failed"]:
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
    given = {"layout": layout, "copies": copies, **_pairs(film, "--film")}
    options = {name: value for name, value in given.items() if value is not None}
    request = printing.Request(study, series, instance or (), window, options)
    with opened(config_file, data) as archive, progress_bar("Printing") as progress:
        result = printing.print_now(
            archive,
            context.obj,
            operator(),
            peer,
            request,
            progress=lambda so_far: progress(so_far["printed"], so_far["films"]),
        )
    print(
        *map(printable, result["warnings"]),
        f"{counted(result['printed'], 'film')} printed",
        sep="\n",
    )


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
    form = "" if out.is_dir() else out.suffix.lower()
    if form in (".tar", ".gz", ".tgz", ".7z", ".rar"):
        raise BadRequest(f"Cannot write {form}; name a folder, a .zip or an .iso")
    if out.exists() and (
        not out.is_dir() or (out / "DICOMDIR").exists() or (out / "DICOM").exists()
    ):
        raise BadRequest(f"{out} would be written over; name another place")
    with (
        opened(config_file, data, "existing") as archive,
        progress_bar("Exporting") as progress,
        media.file_set(archive, operator(), studies, anonymize, progress) as made,
    ):
        try:
            if form in (".zip", ".iso"):
                with (draft := out.with_name(f"{out.name}.part")).open("wb") as file:
                    (made.to_iso if form == ".iso" else made.to_zip)(file)
                draft.rename(out)
            else:
                made.to_folder(out)
        except OSError as error:
            raise BadRequest(f"Cannot write {out}: {error.strerror}") from error
    print(*made.warnings, f"{counted(len(made.files) - 1, 'instance')} written to {out}", sep="\n")
    if made.left_out:
        raise typer.Exit(1)


def _pairs(written: list[str] | None, flag: str) -> dict[str, str]:
    if any("=" not in each for each in written or ()):
        raise BadRequest(f"{flag} takes NAME=VALUE")
    return dict(each.split("=", 1) for each in written or ())


COMMANDS: dict[str, Callable[..., None]] = {
    "echo": echo,
    "send": send,
    "pull": pull,
    "print": print_films,
    "export": export,
}
