"""`filmroom verify`, `reindex`, `backup`, `restore`, `migrate` and `dose`."""

import sys
from collections import Counter
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from app import config
from app.cli.options import ConfigFile, DataFolder, opened, progress_bar, unopened
from app.dicom.dump import printable
from app.errors import FilmroomError
from app.services import audit
from app.services.archive import MOVED, Archive
from app.services.callers import operator
from app.services.dose import calculation
from app.services.faults import Fault, Report
from app.services.monitoring import status
from app.services.preservation import backup as preservation_backup
from app.services.preservation import copies, integrity, migration
from app.services.recovery import reindex as recovery_reindex
from app.services.recovery import restore as recovery_restore
from app.services.recovery import sources
from app.services.startup import opening
from app.wording import counted

Folder = Annotated[Path, typer.Argument(metavar="FOLDER", show_default=False)]
Sources = Annotated[
    list[str] | None,
    typer.Option("--from", metavar="FOLDER", help="Also use this backup or copy; repeat for more."),
]

_Work = Callable[[Report], Counter[str]]
_LAST_RESORT = (
    "If another backup has what is missing or damaged, run filmroom reindex --from FOLDER. "
    "An instance that no place has intact has to be sent again."
)


def verify(
    config_file: ConfigFile = None,
    data: DataFolder = None,
    repair: Annotated[
        bool,
        typer.Option(
            "--repair",
            help="Mend the archive, its copies and its backups from each other, and clear orphans.",
        ),
    ] = False,
    more: Sources = None,
) -> None:
    """Rehash every file, the journal and the copies. Name what is missing, damaged or unlisted."""

    def work(report: Report) -> Counter[str]:
        if repair:
            copies.make_absent_folders(archive)
        checked = integrity.verify(archive, report, repair, more or (), clear_orphans=repair)
        for lag in status.lag_of_copies(archive, operator()):
            if lag.backlog:
                archive.tell(f"The copy {lag.copy} is {counted(lag.backlog, 'change')} behind")
        return Counter(checked=checked)

    with opened(config_file, data, "existing") as archive:
        _run(work, hint=_LAST_RESORT if repair else "filmroom verify --repair mends what it can.")


def reindex(config_file: ConfigFile = None, data: DataFolder = None, more: Sources = None) -> None:
    """Rebuild the catalog from the files and the journal, even if it is lost or corrupt.

    The archive has to be stopped. If this is cut off, run it again.
    """
    with unopened(config_file, data) as archive:
        if not (more or opening.exists(archive)):
            raise recovery_reindex.no_archive(archive)
        for each in more or ():
            sources.named(archive, each)  # a slip must not leave a new data folder behind
        opening.prepare(archive, "recovery")
        work = partial(recovery_reindex.reindex, archive, more=more or ())
        _run(_audited(archive, audit.REINDEXED, "", work), _LAST_RESORT)


def backup(folder: Folder, config_file: ConfigFile = None, data: DataFolder = None) -> None:
    """Back the archive up while it runs. To the same folder again, only new files are copied.

    Those that are there are rehashed, and are replaced if they are damaged.
    """
    with opened(config_file, data, "existing") as archive:
        work = partial(preservation_backup.back_up, archive, folder)
        _run(_audited(archive, audit.BACKED_UP, f"to {folder}", work))


def restore(folder: Folder, config_file: ConfigFile = None, data: DataFolder = None) -> None:
    """Bring the archive back from a backup, or from a copy's folder or s3:// URL.

    Every file's hash is checked, and files and decisions that are newer than the backup are kept.
    The archive has to be stopped. If this is cut off, run it again.
    """
    with unopened(config_file, data) as archive:
        recovery_restore.check_source(
            archive, folder
        )  # a slip must not leave a new data folder behind
        opening.prepare(archive, "recovery")
        work = partial(recovery_restore.restore, archive, folder)
        _run(_audited(archive, audit.RECOVERED, f"from {folder}", work), _LAST_RESORT)


def migrate(config_file: ConfigFile = None, data: DataFolder = None) -> None:
    """Move the data folder's archive to catalog.url and storage.url, checking every file's hash.

    It goes on from where it was cut off. While the archive still runs, it only copies the files.
    """
    settings = config.load(config_file, {"data": data})
    _run(lambda report: migration.move(settings, report))
    print(f"Moved. Remove {settings.data / MOVED} once you have a backup of the new archive.")


def dose(config_file: ConfigFile = None, data: DataFolder = None) -> None:
    """Work out the radiation dose of every stored study anew. Safe beside a server."""
    with opened(config_file, data, "existing") as archive, progress_bar("Reading") as progress:
        events, problems = calculation.work_out_all(archive, progress)
    hint = "; see /api/v1/dose/problems" if problems else ""
    print(f"{counted(events, 'event')}, {counted(problems, 'problem')}{hint}")


def _audited(archive: Archive, kind: audit.Kind, detail: str, work: _Work) -> _Work:
    """It has failed if it leaves a fault. A recovery that stops may have no trail to say so in."""

    def audited(report: Report) -> Counter[str]:
        faults: list[Fault] = []

        def noting(fault: Fault) -> None:
            faults.append(fault)
            report(fault)

        try:
            counts = work(noting)
        except FilmroomError:
            if kind == audit.BACKED_UP:
                archive.trail.record(operator(), kind, detail=detail, failed=True)
            raise
        has_failed = any(not each.remedy for each in faults)
        archive.trail.record(operator(), kind, detail=detail, failed=has_failed)
        return counts

    return audited


def _run(work: _Work, hint: str = "") -> None:
    """Print each fault as it is found, and then the counts. `hint` is for when faults remain."""
    faults, remedies = Counter[str](), Counter[str]()

    def report(fault: Fault) -> None:
        if fault.remedy:
            remedies[fault.remedy] += 1
        else:
            faults[fault.kind] += 1
        print(printable(str(fault)), flush=True)

    counts = work(report) + remedies + faults
    summary = [f"{number} {what}" for what, number in counts.items()]
    print(", ".join(summary if faults else [*summary, "no faults"]), flush=True)
    if faults and hint:
        print(hint, file=sys.stderr)
    if faults:
        raise typer.Exit(1)


COMMANDS = (verify, reindex, backup, restore, migrate, dose)
