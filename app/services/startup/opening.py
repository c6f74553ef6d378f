"""Open an archive. Every command and every server begins with `prepare`."""

from pathlib import Path

from app.catalog.database import FILE_NAME
from app.errors import CannotStart, Unavailable
from app.services import journal as journals
from app.services.archive import MOVED, Archive, OpenMode
from app.services.recovery import unfinished, upgrades
from app.services.recovery.unfinished import Recovery, RecoveryKind
from app.services.startup import archive_checks, catch_up, settings_checks
from app.services.stored_files import inventory


def prepare(archive: Archive, use: OpenMode = "any") -> Archive:
    """Check the archive, create or upgrade it, and return it. Do it once, before workers start."""
    settings_checks.check_settings(archive)
    data = archive.settings.data
    is_exclusive = use in ("alone", "recovery")
    try:
        if use == "existing" and not (archive.is_shared or _has_been_used(data)):
            raise CannotStart(f"There is no archive in {data}")
        data.mkdir(mode=0o700, parents=True, exist_ok=True)
        archive.locks.hold_archive(alone=is_exclusive)
        archive_checks.refuse_split_archive(archive)
        archive.catalog.check_database()
        if use == "any":
            archive_checks.refuse_backup_with_copies(archive)
        if use != "recovery":
            _open_catalog(archive, use)
    except BlockingIOError as error:
        if is_exclusive:
            holder = "another command or a server. Stop that first."
        else:
            holder = "reindex, restore or migrate. Wait for that to end."
        raise CannotStart(f"The archive in {data} is in use by {holder}") from error
    except OSError as error:
        raise CannotStart(f"Cannot use the data folder {data}: {error.strerror}") from error
    except Unavailable as error:
        raise CannotStart(f"Cannot open the archive in {data}. {error}") from error
    return archive


def archive_may_exist(archive: Archive) -> bool:
    """Tell whether the settings name a database, a bucket or a folder that may hold an archive."""
    settings = archive.settings
    return bool(archive.is_shared or settings.storage.url) or _has_been_used(settings.data)


def _has_been_used(data: Path) -> bool:
    return any((data / name).exists() for name in (FILE_NAME, "objects", "journal", MOVED))


def _open_catalog(archive: Archive, use: OpenMode) -> None:
    """Check that the catalog and the storage belong together, and bring the catalog up to date."""
    # A backup is only inspected. With an entry of its own, its journal would leave its archive's.
    is_inspecting_backup = archive.is_backup and use == "existing"
    if is_inspecting_backup:
        archive_checks.refuse_corrupt_backup_catalog(archive)

    has_files = archive.location.has_files()
    has_journal = bool(journals.head_of(archive.location).number)
    recovery = unfinished.find(archive)
    if recovery and recovery.command != RecoveryKind.CATCH_UP and use != "alone":
        raise recovery.cannot_start_error(archive)

    if _has_catalog(archive):
        inventory.check_has_files(archive)
    else:
        is_storage_used = has_files or has_journal
        archive_checks.refuse_missing_catalog(archive, use, is_storage_used)
        if is_storage_used:
            if recovery is None:
                recovery = Recovery(RecoveryKind.REINDEX, had_catalog=False)
            unfinished.mark(archive, recovery)
        elif use == "any":
            archive.is_new = True

    archive.catalog.migrate()
    if is_inspecting_backup:
        return
    if recovery is None or recovery.command == RecoveryKind.CATCH_UP:
        catch_up.catch_up_with_journal(archive)
        upgrades.finish_if_due(archive)


def _has_catalog(archive: Archive) -> bool:
    if not archive.is_shared and not (archive.settings.data / FILE_NAME).exists():
        return False  # asking SQLite would create the file
    return not archive.catalog.is_blank()
