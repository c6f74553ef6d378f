"""Open an archive: refuse one that is not what it seems, upgrade it, and let it catch up."""

import logging
from contextlib import suppress
from pathlib import Path

from app import file_keys
from app.catalog.database import FILE_NAME, Connection
from app.catalog.journal import entries, recorder
from app.errors import CannotStart, CatalogCorrupt, OtherHistory, Unavailable
from app.services import journal as journals
from app.services.archive import BACKUP_MARKER, MOVED, Archive, Use
from app.services.faults import Fault
from app.services.recovery import legacy_notes, rebuild, sources, unfinished, upgrades
from app.services.recovery.unfinished import Recovery
from app.services.startup import settings_checks
from app.services.stored_files import inventory
from app.services.stored_files.inventory import later_keys, unlisted
from app.storage.disk import Disk

log = logging.getLogger(__name__)


def prepare(archive: Archive, use: Use = "any") -> Archive:
    """Check the archive, create or upgrade it, and return it. Do it once, before workers start."""
    settings_checks.check(archive)
    data = archive.settings.data
    try:
        if use == "existing" and not (archive.is_shared or _has_been_used(data)):
            raise CannotStart(f"There is no archive in {data}")
        data.mkdir(mode=0o700, parents=True, exist_ok=True)
        archive.locks.hold_archive(alone=use in ("alone", "recovery"))
        _check_place(archive)
        if use == "any" and archive.settings.storage.copies and archive.is_backup:
            raise CannotStart(
                f"{data} is a backup, and has no copies. Restore it to another folder, or remove "
                f"its file {BACKUP_MARKER} to make it the archive."
            )
        if use != "recovery":
            _open_catalog(archive, use)
    except BlockingIOError as error:
        is_alone = use in ("alone", "recovery")
        other = (
            "another command or a server. Stop that first."
            if is_alone
            else "reindex, restore or migrate. Wait for that to end."
        )
        raise CannotStart(f"The archive in {data} is in use by {other}") from error
    except OSError as error:
        raise CannotStart(f"Cannot use the data folder {data}: {error.strerror}") from error
    except Unavailable as error:
        raise CannotStart(f"Cannot open the archive in {data}. {error}") from error
    return archive


def exists(archive: Archive) -> bool:
    """Whether the settings name anything that there may be an archive in."""
    settings = archive.settings
    return bool(archive.is_shared or settings.storage.url) or _has_been_used(settings.data)


def _has_been_used(data: Path) -> bool:
    return any((data / name).exists() for name in (FILE_NAME, "objects", "journal", MOVED))


def _check_backup_catalog(archive: Archive) -> None:
    if (path := archive.settings.data / FILE_NAME).exists():
        try:
            archive.catalog.check_integrity()
        except CatalogCorrupt as error:
            raise CannotStart(
                f"The backup's catalog {path} is corrupt. Make the backup again. If the archive is "
                "gone, filmroom restore rebuilds the catalog from the backup's journal."
            ) from error


def _open_catalog(archive: Archive, use: Use) -> None:
    # A backup is only looked at. An entry of its own would part its journal from its archive's.
    if is_looked_at := archive.is_backup and use == "existing":
        _check_backup_catalog(archive)
    has_files = archive.place.has_files()
    has_journal = bool(journals.head_of(archive.place).number)
    begun = unfinished.find(archive)
    if begun and begun.command != "catch-up" and use != "alone":
        raise begun.refusal(archive)
    is_absent = not (archive.is_shared or (archive.settings.data / FILE_NAME).exists())
    if not (is_absent or archive.catalog.is_blank()):
        inventory.check_has_files(archive)
    elif has_files or has_journal:
        if use != "alone":
            raise CannotStart(
                f"{archive.place.name} has stored files but no catalog. Check catalog.url. If it "
                "is lost, run filmroom restore BACKUP; only without a backup, run filmroom reindex."
            )
        unfinished.mark(archive, begun := begun or Recovery("reindex", had_catalog=False))
    elif use == "existing":
        where = "at catalog.url" if archive.is_shared else f"in {archive.settings.data}"
        raise CannotStart(f"There is no archive {where}")
    elif use == "any":
        _check_nothing_to_restore(archive)
        archive.is_new = True
    archive.catalog.migrate()
    if not is_looked_at and (begun is None or begun.command == "catch-up"):
        _catch_up(archive)
        upgrades.finish_if_due(archive)


def _catch_up(archive: Archive) -> None:
    """Of processes that start together, one does the work and the others wait for it."""

    def tell(fault: Fault) -> None:
        archive.tell(str(fault))

    if not _reason_to_recover(archive):
        return _write_out(archive)
    with archive.locks.named("recovery", alone=True, wait=True):
        if not (reason := _reason_to_recover(archive)):
            return None
        if not sources.holds_anything(archive.place):
            archive.catalog.write(_begin_journal)
            return _write_out(archive)
        found = rebuild.survey(archive, [])
        archive.tell(f"{reason}. This may take a while.")
        unfinished.mark(archive, Recovery("catch-up"))
        rebuild.recover(archive, found, [], tell, is_upgrade=not found.last)
        return unfinished.clear(archive)


def _reason_to_recover(archive: Archive) -> str | None:
    """The journal is looked at before the catalog, as other nodes write them in the other order."""
    if unfinished.find(archive):
        return "The catalog is catching up with the journal, from where it was cut off"
    behind = "The catalog is older than the files and the journal, and is catching up with them"
    try:
        written = journals.check_history(archive.catalog, archive.place)
    except OtherHistory:
        return behind
    has_next = archive.place.journal.stat(entries.key_of(written + 1))
    with archive.catalog.read() as connection:
        last = recorder.last_number(connection)
    if not last or legacy_notes.are_present(archive):
        return "The archive's decisions are being written to a journal"
    if has_next and last <= written:
        return behind
    archive.incoming.sweep()
    return behind if _has_later_files(archive) else None


def _has_later_files(archive: Archive) -> bool:
    """Plain ingest writes no entry, so only the files show that a catalog has missed some."""
    later = unlisted(archive, later_keys(archive, archive.files))
    # A file that another process is about to commit looks the same.
    if not later or archive.incoming.intended() & set(later) or archive.catalog.has_other_users():
        return False
    sound = (key for key in later if archive.place.has(key, file_keys.checksum_of(key)))
    return any(unlisted(archive, [key]) for key in sound)


def _begin_journal(connection: Connection) -> None:
    recorder.take_turn(connection)
    if not recorder.last_number(connection):
        recorder.record_all(connection)


def _write_out(archive: Archive) -> None:
    """A store that takes no writes must not keep the archive from serving what it has."""
    try:
        archive.journal.flush()
    except OtherHistory:
        raise
    except Unavailable as error:
        log.error("The journal is behind the catalog: %s", error)


def _check_nothing_to_restore(archive: Archive) -> None:
    for copy in archive.copies:
        with suppress(Unavailable):
            if sources.has_entries(copy):
                raise CannotStart(
                    f"{archive.place.name} is empty, and its copy holds an archive. Run filmroom "
                    f"restore BACKUP; or, without a backup, run filmroom restore {copy.name}"
                )


def _check_place(archive: Archive) -> None:
    """A setting that is wrong must not split the archive in two, or make it look empty."""
    data, has_bucket = archive.settings.data, archive.settings.storage.url is not None
    if (archive.is_shared and (data / FILE_NAME).exists()) or (
        has_bucket and next(Disk(data / "objects").keys(), None)
    ):
        raise CannotStart(
            f"{data} holds an archive that catalog.url or storage.url would leave behind. "
            "Run filmroom migrate, or use another data folder."
        )
    for name, setting, is_set in (
        (FILE_NAME, "catalog.url", archive.is_shared),
        ("objects", "storage.url", has_bucket),
    ):
        if (data / MOVED / name).exists() and not is_set:
            raise CannotStart(f"The archive in {data} has moved; set {setting}")
