"""Move an archive out of its data folder, to the database and the bucket in its settings."""

from collections import Counter
from contextlib import ExitStack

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
from app.storage.disk import sync
from app.storage.spool import disk_errors
from app.wording import counted


def move(settings: Settings, report: Report) -> Counter[str]:
    """The files first, which it can copy while the archive still runs; then the catalog.

    Nothing is removed, and it goes on from where it was cut off.
    """
    data = settings.data
    moves_catalog = bool(settings.catalog.url) and (data / FILE_NAME).exists()
    moves_files = bool(settings.storage.url) and (data / "objects").exists()
    if not (moves_catalog or moves_files):
        raise CannotStart(f"There is nothing in {data} to move to catalog.url or storage.url")
    former = {
        "catalog": Catalog() if moves_catalog else settings.catalog,
        "storage": Storage() if moves_files else settings.storage,
    }
    with ExitStack() as stack:
        source, is_stopped = _opened(stack, settings.model_copy(update=former))
        if begun := unfinished.find(source):
            raise begun.refusal(source)
        target = stack.enter_context(transfer.unlimited(settings))
        target.incoming = source.incoming
        if moves_catalog:
            target.locks.exclude_other_nodes()
        else:
            target.catalog = source.catalog
        is_there = not moves_catalog or _has_arrived(source, target)
        journals.check_history(source.catalog, target.place)
        counts = transfer.copy_files(source, target, inventory.holdings_of(source), report)
        if not is_stopped:
            raise InUse(
                f"The new place has {counted(counts.total(), 'file')}. To finish, stop the archive "
                "and run this again."
            )
        last = journals.write_out(source.catalog, target.place)
        for fault in journals.compare(source.catalog, target.place, last, mend=True):
            if not fault.remedy:
                report(fault)
        if not is_there:
            target.catalog.migrate()  # only now, so that no node can start on half an archive
            transfer.copy_catalog(source, target)
        source.trail.close()
        source.catalog.close()
        names = [FILE_NAME, f"{FILE_NAME}-wal", f"{FILE_NAME}-shm"] * moves_catalog
        with disk_errors():
            (data / MOVED).mkdir(exist_ok=True)
            for name in (*names, *["notes", "journal", "objects"] * moves_files):
                if (data / name).exists():
                    (data / name).rename(data / MOVED / name)
            sync(data)
    return counts


def _opened(stack: ExitStack, settings: Settings) -> tuple[Archive, bool]:
    """The archive, and whether nobody else has it open."""
    with ExitStack() as attempt:
        try:
            archive = opening.prepare(attempt.enter_context(Archive(settings)), "alone")
            stack.enter_context(attempt.pop_all())
            return archive, True
        except CannotStart as error:
            if not isinstance(error.__cause__, BlockingIOError):
                raise
    return opening.prepare(stack.enter_context(Archive(settings)), "existing"), False


def _has_arrived(source: Archive, target: Archive) -> bool:
    """Whether an earlier run copied the catalog, and was cut off just after."""
    if target.catalog.is_blank():
        return False
    target.catalog.migrate()
    with source.catalog.read() as ours, target.catalog.read() as theirs:
        if maintenance.is_empty(theirs):
            return False
        is_copy = locator.uid_secret(ours) == locator.uid_secret(theirs)
    if not is_copy or inventory.unlisted(target, (e.key for e in inventory.holdings_of(source))):
        raise CannotStart("The database at catalog.url holds another archive; use an empty one")
    return True
