"""Define `filmroom verify`, `reindex`, `backup`, `restore`, `migrate`, `dose` and `renditions`."""

import sys
from collections import Counter
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from app import config
from app.cli.options import ConfigFile, DataFolder, open_archive, progress_bar, unchecked_archive
from app.dicom.dump import printable
from app.errors import FilmroomError
from app.services import audit
from app.services.archive import MOVED, Archive
from app.services.background import rendition_jobs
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

_Task = Callable[[Report], Counter[str]]
"""Does some maintenance, reports each fault that it finds, and returns counts of what it did."""

_LAST_RESORT_HINT = (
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
            help="Repair the archive, its copies and its backups from each other, "
            "and clear orphans.",
        ),
    ] = False,
    more: Sources = None,
) -> None:
    """Rehash every file, the journal and the copies. Name what is missing, damaged or unlisted."""

    def task(report: Report) -> Counter[str]:
        if repair:
            copies.make_absent_folders(archive)
        checked = integrity.verify(archive, report, repair, more or (), clear_orphans=repair)
        for lag in status.lag_of_copies(archive, operator()):
            if lag.backlog:
                archive.notify_operator(
                    f"The copy {lag.copy} is {counted(lag.backlog, 'change')} behind"
                )
        return Counter(checked=checked)

    with open_archive(config_file, data, "existing") as archive:
        hint = _LAST_RESORT_HINT if repair else "filmroom verify --repair mends what it can."
        _run_and_report(task, hint)


def reindex(config_file: ConfigFile = None, data: DataFolder = None, more: Sources = None) -> None:
    """Rebuild the catalog from the files and the journal, even if it is lost or corrupt.

    The archive has to be stopped. If this is cut off, run it again.
    """
    with unchecked_archive(config_file, data) as archive:
        if not (more or opening.archive_may_exist(archive)):
            raise recovery_reindex.no_archive_error(archive)
        # The sources are checked first, so that a typing slip leaves no new data folder behind.
        for source_name in more or ():
            sources.open_location(archive, source_name)
        opening.prepare(archive, "recovery")
        task = partial(recovery_reindex.reindex, archive, more=more or ())
        _run_and_report(_with_audit(archive, audit.REINDEXED, "", task), _LAST_RESORT_HINT)


def backup(folder: Folder, config_file: ConfigFile = None, data: DataFolder = None) -> None:
    """Back the archive up while it runs. To the same folder again, only new files are copied.

    Files that are already there are rehashed, and are replaced if they are damaged.
    """
    with open_archive(config_file, data, "existing") as archive:
        task = partial(preservation_backup.back_up, archive, folder)
        _run_and_report(_with_audit(archive, audit.BACKED_UP, f"to {folder}", task))


def restore(folder: Folder, config_file: ConfigFile = None, data: DataFolder = None) -> None:
    """Bring the archive back from a backup, or from a copy's folder or s3:// URL.

    Every file's hash is checked, and files and decisions that are newer than the backup are kept.
    The archive has to be stopped. If this is cut off, run it again.
    """
    with unchecked_archive(config_file, data) as archive:
        # The source is checked first, so that a typing slip leaves no new data folder behind.
        recovery_restore.open_source(archive, folder)
        opening.prepare(archive, "recovery")
        task = partial(recovery_restore.restore, archive, folder)
        _run_and_report(
            _with_audit(archive, audit.RECOVERED, f"from {folder}", task), _LAST_RESORT_HINT
        )


def migrate(config_file: ConfigFile = None, data: DataFolder = None) -> None:
    """Move the data folder's archive to catalog.url and storage.url, checking every file's hash.

    It goes on from where it was cut off. While the archive still runs, it only copies the files.
    """
    settings = config.load(config_file, {"data": data})
    _run_and_report(lambda report: migration.migrate(settings, report))
    print(f"Moved. Remove {settings.data / MOVED} once you have a backup of the new archive.")


def dose(config_file: ConfigFile = None, data: DataFolder = None) -> None:
    """Work out the radiation dose of every stored study anew. Safe beside a server."""
    with (
        open_archive(config_file, data, "existing") as archive,
        progress_bar("Reading") as progress,
    ):
        events, problems = calculation.calculate_all(archive, progress)
    hint = "; see /api/v1/dose/problems" if problems else ""
    print(f"{counted(events, 'event')}, {counted(problems, 'problem')}{hint}")


def renditions(
    config_file: ConfigFile = None,
    data: DataFolder = None,
    drop: Annotated[bool, typer.Option("--drop", help="Remove them all, and make none.")] = False,
) -> None:
    """Make the renditions that storage.renditions asks for, and drop others. Safe beside a server.

    A running archive does this by itself.
    """
    with open_archive(config_file, data, "existing") as archive:
        if drop:
            print(f"{rendition_jobs.drop_all(archive)} dropped")
            return
        if not archive.settings.storage.renditions:
            archive.notify_operator("The setting storage.renditions lists no transfer syntax.")
        tally = rendition_jobs.Tally()
        with progress_bar("Converting") as progress:
            rendition_jobs.bring_up_to_date(archive, tally, lambda: progress(tally.made, None))
    for reason in tally.reasons:
        print(printable(reason))
    print(tally)
    if tally.unreadable:
        print(rendition_jobs.VERIFY_HINT, file=sys.stderr)
        raise typer.Exit(1)


def _with_audit(archive: Archive, kind: audit.Kind, detail: str, task: _Task) -> _Task:
    """Wrap a task so that it is recorded in the audit trail, as failed if it leaves a fault.

    A task that raises is recorded only if it is a backup. A recovery that stops may have no audit
    trail to write to.
    """

    def audited_task(report: Report) -> Counter[str]:
        faults: list[Fault] = []

        def collect_and_report(fault: Fault) -> None:
            faults.append(fault)
            report(fault)

        try:
            counts = task(collect_and_report)
        except FilmroomError:
            if kind == audit.BACKED_UP:
                archive.audit_trail.record(operator(), kind, detail=detail, failed=True)
            raise
        has_failed = any(not fault.remedy for fault in faults)
        archive.audit_trail.record(operator(), kind, detail=detail, failed=has_failed)
        return counts

    return audited_task


def _run_and_report(task: _Task, hint: str = "") -> None:
    """Run a task, printing each fault as it is found, and then the counts.

    If any fault is left without a remedy, print `hint` and exit with status 1.
    """
    faults: Counter[str] = Counter()
    remedies: Counter[str] = Counter()

    def report(fault: Fault) -> None:
        if fault.remedy:
            remedies[fault.remedy] += 1
        else:
            faults[fault.kind] += 1
        print(printable(str(fault)), flush=True)

    counts = task(report) + remedies + faults
    summary = [f"{count} {label}" for label, count in counts.items()]
    if not faults:
        summary.append("no faults")
    print(", ".join(summary), flush=True)
    if faults:
        if hint:
            print(hint, file=sys.stderr)
        raise typer.Exit(1)


COMMANDS = (verify, reindex, backup, restore, migrate, dose, renditions)
