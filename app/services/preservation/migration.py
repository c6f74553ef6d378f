"""Move an archive out of its data folder, to the database and the bucket in its settings."""

import shutil
from collections import Counter
from contextlib import ExitStack
from pathlib import Path

from app.catalog import locator, maintenance
from app.catalog.database import FILE_NAME
from app.config import Catalog, Settings, Storage
from app.errors import CannotStart, InUse
from app.services import journal as journals
from app.services.archive import MOVED, Archive
from app.services.faults import Report
from app.services.recovery import transfer, unfinished
from app.services.startup import opening
from app.services.stored_files import inventory
from app.storage import renditions
from app.storage.disk_errors import translate_disk_errors
from app.storage.filesystem import fsync_path
from app.wording import counted


def migrate(settings: Settings, report: Report) -> Counter[str]:
    """Copy the files, the journal and then the catalog to their new homes, and count the files.

    The files can be copied while the archive still runs. Nothing is removed, and a migration that
    was cut off goes on from where it was.
    """
    data = settings.data
    moves_catalog = bool(settings.catalog.url) and (data / FILE_NAME).exists()
    moves_files = bool(settings.storage.url) and (data / "objects").exists()
    if not (moves_catalog or moves_files):
        raise CannotStart(f"There is nothing in {data} to move to catalog.url or storage.url")
    source_settings = {
        "catalog": Catalog() if moves_catalog else settings.catalog,
        "storage": Storage() if moves_files else settings.storage,
    }
    with ExitStack() as stack:
        source, is_stopped = _open_source(stack, settings.model_copy(update=source_settings))
        if interrupted := unfinished.find(source):
            raise interrupted.cannot_start_error(source)
        target = stack.enter_context(transfer.archive_without_size_limit(settings))
        target.incoming = source.incoming
        if moves_catalog:
            target.locks.exclude_other_nodes()
        else:
            target.catalog = source.catalog
        needs_catalog = moves_catalog and not _is_catalog_copied(source, target)
        journals.check_history(source.catalog, target.location)  # refuses another archive's bucket

        counts = transfer.copy_files(
            source, target, inventory.list_catalogued_files(source), report
        )
        if not is_stopped:
            raise InUse(
                f"The new place has {counted(counts.total(), 'file')}. To finish, stop the archive "
                "and run this again."
            )
        _copy_journal(source, target, report)
        if needs_catalog:
            target.catalog.migrate()  # only now, so that no node can start on half an archive
            transfer.copy_catalog(source, target)

        source.audit_trail.close()
        source.catalog.close()
        _put_originals_away(data, moves_catalog, moves_files)
    return counts


def _open_source(stack: ExitStack, settings: Settings) -> tuple[Archive, bool]:
    """Open the archive, alone if possible. Return it, and whether no other process has it open."""
    with ExitStack() as attempt:
        try:
            archive = opening.prepare(attempt.enter_context(Archive(settings)), "alone")
            stack.enter_context(attempt.pop_all())
            return archive, True
        except CannotStart as error:
            is_in_use = isinstance(error.__cause__, BlockingIOError)
            if not is_in_use:
                raise
    return opening.prepare(stack.enter_context(Archive(settings)), "existing"), False


def _is_catalog_copied(source: Archive, target: Archive) -> bool:
    """Tell whether an earlier run copied the catalog, and refuse another archive's database."""
    if target.catalog.is_blank():
        return False
    target.catalog.migrate()
    with source.catalog.read() as in_source, target.catalog.read() as in_target:
        if maintenance.is_empty(in_target):
            return False
        is_same_archive = locator.uid_secret(in_source) == locator.uid_secret(in_target)
    source_keys = (file.key for file in inventory.list_catalogued_files(source))
    if not is_same_archive or inventory.filter_uncatalogued(target, source_keys):
        raise CannotStart("The database at catalog.url holds another archive; use an empty one")
    return True


def _copy_journal(source: Archive, target: Archive, report: Report) -> None:
    last = journals.write_out(source.catalog, target.location)
    for fault in journals.compare(source.catalog, target.location, last, repair=True):
        if not fault.remedy:
            report(fault)


def _put_originals_away(data: Path, moves_catalog: bool, moves_files: bool) -> None:
    """Move what has been copied into the folder `MOVED`, so that nothing can start on it."""
    names = []
    if moves_catalog:
        names += [FILE_NAME, f"{FILE_NAME}-wal", f"{FILE_NAME}-shm"]
    if moves_files:
        names += ["notes", "journal", "objects"]
    with translate_disk_errors():
        if moves_files and (data / renditions.FOLDER).exists():
            shutil.rmtree(data / renditions.FOLDER)  # no purge would find them here any more
        (data / MOVED).mkdir(exist_ok=True)
        for name in names:
            if (data / name).exists():
                (data / name).rename(data / MOVED / name)
        fsync_path(data)
