"""`filmroom verify`, `reindex`, `backup`, `restore`, `migrate` and `dose`."""

from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import typer

from app import config
from app.cli.options import ConfigFile, DataFolder, opened, progress_bar
from app.dicom.dump import printable
from app.services import backup as backups
from app.services import custody, dosimetry, moving
from app.services.archive import MOVED
from app.services.custody import Fault, Report
from app.wording import counted

Folder = Annotated[Path, typer.Argument(metavar="FOLDER", show_default=False)]


def verify(config_file: ConfigFile = None, data: DataFolder = None) -> None:
    """Rehash every file. Name what is missing or damaged, and files that the catalog lacks."""
    with opened(config_file, data, "existing") as archive:
        _run(lambda report: Counter(checked=custody.verify(archive, report)))


def reindex(config_file: ConfigFile = None, data: DataFolder = None) -> None:
    """Rebuild search from the files, even if the catalog is lost. The archive has to be stopped."""
    with opened(config_file, data, "alone") as archive:
        _run(lambda report: custody.reindex(archive, report))


def backup(folder: Folder, config_file: ConfigFile = None, data: DataFolder = None) -> None:
    """Back the archive up while it runs. To the same folder again, only new files are copied."""
    with opened(config_file, data, "existing") as archive:
        _run(lambda report: backups.back_up(archive, folder, report))


def restore(folder: Folder, config_file: ConfigFile = None, data: DataFolder = None) -> None:
    """Fill an empty archive from a backup, checking every file's hash."""
    with opened(config_file, data, "alone") as archive:
        _run(lambda report: backups.restore(archive, folder, report))


def migrate(config_file: ConfigFile = None, data: DataFolder = None) -> None:
    """Move the data folder's archive to catalog.url and storage.url, checking every file's hash.

    It goes on from where it was cut off. While the archive still runs, it only copies the files.
    """
    settings = config.load(config_file, {"data": data})
    _run(lambda report: moving.move(settings, report))
    print(f"Moved. Remove {settings.data / MOVED} once you have a backup of the new archive.")


def dose(config_file: ConfigFile = None, data: DataFolder = None) -> None:
    """Work out the radiation dose of every stored study anew. Safe beside a server."""
    with opened(config_file, data, "existing") as archive, progress_bar("Reading") as progress:
        events, problems = dosimetry.work_out_all(archive, progress)
    hint = "; see /api/v1/dose/problems" if problems else ""
    print(f"{counted(events, 'event')}, {counted(problems, 'problem')}{hint}")


def _run(work: Callable[[Report], Counter[str]]) -> None:
    faults: Counter[str] = Counter()

    def report(fault: Fault) -> None:
        faults[fault.kind] += 1
        print(printable(str(fault)), flush=True)

    counts = work(report)
    print(
        ", ".join(
            [
                *(f"{n} {what}" for what, n in (counts + faults).items()),
                *["no faults"] * (not faults),
            ]
        )
    )
    if faults:
        raise typer.Exit(1)


COMMANDS = (verify, reindex, backup, restore, migrate, dose)
