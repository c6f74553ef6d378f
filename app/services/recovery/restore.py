"""`filmroom restore`: bring an archive back from a backup or a copy, which is only read."""

import shutil
from collections import Counter
from contextlib import ExitStack
from pathlib import Path

from app.catalog import maintenance
from app.catalog.database import FILE_NAME
from app.catalog.journal import entries, recorder
from app.errors import CannotStart
from app.services import faults
from app.services import journal as journals
from app.services.archive import BACKUP_MARKER, Archive
from app.services.faults import Fault, Report
from app.services.recovery import rebuild, reindex, sources, transfer, unfinished
from app.services.recovery.unfinished import Recovery
from app.storage.locations import Place
from app.storage.spool import disk_errors


def restore(archive: Archive, folder: Path | str, report: Report) -> Counter[str]:
    """Into an archive that is open alone, and that has lost its catalog, its files or both.

    What it still has is kept, and counts where it is newer than the backup.
    """
    report, source = faults.once_each(report), check_source(archive, folder)
    begun, has_catalog = unfinished.find(archive), reindex.has_sound_catalog(archive)
    has_files = archive.place.has_files()
    is_in_use = has_catalog and _lists_anything(archive)
    if is_in_use and has_files and not begun:
        raise CannotStart(
            f"The archive in {archive.settings.data} is not empty. To add the images and decisions "
            f"that it lacks, run filmroom reindex --from {folder}. To go back to a backup's orders "
            "and audit trail, first move the catalog away, or name an empty one in catalog.url."
        )
    keeps_catalog = is_in_use and (begun is None or begun.had_catalog)
    others = sources.distinct([source, *reindex.reachable_copies(archive, report)])
    copies = (each for each in others if each.name in archive.copy_names)
    has_later = reindex.has_own_history(archive) or any(map(sources.has_entries, copies))
    with disk_errors(), ExitStack() as stack:
        found = sources.read_journals(source, others[1:])
        own = sources.read_journal(archive.place)
        if has_files or is_in_use:
            rebuild.survey(archive, others, keeps_catalog)  # which refuses another archive's
        snapshot = None if keeps_catalog else _open_catalog(archive, source, stack, report)
        theirs = found.archive_id or (snapshot and _id_of(snapshot))
        ours = _id_of(archive) if keeps_catalog else own.archive_id
        is_other = bool(ours and theirs and ours != theirs)
        if is_other and (has_files or is_in_use):
            raise CannotStart(f"{folder} is of another archive than {archive.place.name} holds")
        unfinished.mark(archive, Recovery("restore", source.name, keeps_catalog))
        if not has_catalog:
            reindex.start_catalog(archive)
        archive.catalog.migrate()
        if snapshot:
            transfer.copy_catalog(snapshot, archive)
        elif not keeps_catalog:
            archive.catalog.write(maintenance.clear)
        if is_other or (not has_files and found.parts_from(own.files)):
            _set_journal_aside(archive.place)
    recovered = rebuild.recover(archive, rebuild.survey(archive, others), others, report)
    reindex.finish(archive, recovered.listed | recovered.intact, report)
    archive.tell(f"Restored into {archive.place.name}.")
    if not keeps_catalog:
        _tell_losses(archive, snapshot is not None, has_later, has_files)
    if archive.copies and not has_files:
        archive.tell(
            "This archive will write to the copies in its settings. If the one that it came from "
            "is still in use, take them out before you start it."
        )
    return recovered.counts


def _tell_losses(archive: Archive, from_backup: bool, has_later: bool, had_files: bool) -> None:
    """`has_later` says that a journal went on after the backup, in the archive or in a copy."""
    rest = reindex.ONLY_IN_THE_CATALOG.capitalize()
    if not from_backup:
        archive.tell(f"{rest} are lost with the catalog. {reindex.UNNOTICED}")
        return
    archive.tell(f"{rest} are as they were at the backup.")
    if not has_later:
        lost = "Corrections and deletions" if had_files else "Images, corrections and deletions"
        archive.tell(
            f"No journal was newer than the backup. {lost} that came after it are lost, and "
            "tokens that were revoked after it work again."
        )


def check_source(archive: Archive, folder: Path | str) -> Place:
    source = sources.named(archive, folder)
    is_backup = Path(source.name, BACKUP_MARKER).exists()
    if is_backup and not Path(source.name, FILE_NAME).exists() and not sources.has_entries(source):
        raise CannotStart(
            f"There is no complete backup in {folder}. To take the files that it has, run "
            f"filmroom reindex --from {folder}"
        )
    return source


def _open_catalog(
    archive: Archive, source: Place, stack: ExitStack, report: Report
) -> Archive | None:
    """The backup's catalog, brought up to this release in a folder of its own. A copy has none."""
    original, staging = Path(source.name, FILE_NAME), archive.settings.data / "restoring"
    if not (original.with_name(BACKUP_MARKER).exists() and original.exists()):
        return None
    shutil.rmtree(staging, ignore_errors=True)
    staging.mkdir()
    stack.callback(shutil.rmtree, staging)
    shutil.copyfile(original, staging / FILE_NAME)
    snapshot = stack.enter_context(transfer.in_folder(archive, staging))
    if not reindex.has_sound_catalog(snapshot):
        report(Fault("damaged", "", f"{original}, so the catalog is rebuilt from the journal"))
        return None
    snapshot.catalog.migrate()
    return snapshot


def _lists_anything(archive: Archive) -> bool:
    archive.catalog.migrate()
    with archive.catalog.read() as connection:
        return not maintenance.is_empty(connection)


def _id_of(archive: Archive) -> str:
    with archive.catalog.read() as connection:
        return recorder.archive_id(connection)


def _set_journal_aside(place: Place) -> None:
    """It is that of an empty archive, made when a server was started on the new disk.

    The headers go last, so that a restore which is cut off still sees whose it is.
    """
    keys = [key for key in place.journal.keys() if entries.parse_key(key)]
    place.journal.remove([journals.HEAD])
    place.journal.set_aside(sorted(keys, key=lambda key: "/" not in key))
