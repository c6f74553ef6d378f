"""Refuse to start on a data folder that is not what the settings take it for."""

from contextlib import suppress

from app.catalog.database import FILE_NAME
from app.errors import CannotStart, CatalogCorrupt, Unavailable
from app.services.archive import BACKUP_MARKER, MOVED, Archive, OpenMode
from app.services.recovery import sources
from app.storage.filesystem import FilesystemStore


def refuse_split_archive(archive: Archive) -> None:
    """Refuse a `catalog.url` or a `storage.url` that is set, or missing, by mistake.

    Either mistake would split the archive in two, or make it look empty.
    """
    data = archive.settings.data
    has_bucket = archive.settings.storage.url is not None
    if (archive.is_shared and (data / FILE_NAME).exists()) or (
        has_bucket and next(FilesystemStore(data / "objects").keys(), None)
    ):
        raise CannotStart(
            f"{data} holds an archive that catalog.url or storage.url would leave behind. "
            "Run filmroom migrate, or use another data folder."
        )
    if (data / MOVED / FILE_NAME).exists() and not archive.is_shared:
        raise CannotStart(f"The archive in {data} has moved; set catalog.url")
    if (data / MOVED / "objects").exists() and not has_bucket:
        raise CannotStart(f"The archive in {data} has moved; set storage.url")


def refuse_backup_with_copies(archive: Archive) -> None:
    """Refuse to run on a backup with settings that name copies, which are its archive's."""
    if archive.settings.storage.copies and archive.is_backup:
        raise CannotStart(
            f"{archive.settings.data} is a backup, and has no copies. Restore it to another "
            f"folder, or remove its file {BACKUP_MARKER} to make it the archive."
        )


def refuse_corrupt_backup_catalog(archive: Archive) -> None:
    """Refuse a backup whose catalog fails SQLite's integrity check."""
    path = archive.settings.data / FILE_NAME
    if not path.exists():
        return
    try:
        archive.catalog.check_integrity()
    except CatalogCorrupt as error:
        raise CannotStart(
            f"The backup's catalog {path} is corrupt. Make the backup again. If the archive is "
            "gone, filmroom restore rebuilds the catalog from the backup's journal."
        ) from error


def refuse_missing_catalog(archive: Archive, use: OpenMode, is_storage_used: bool) -> None:
    """Refuse an archive that has no catalog, unless it is new or is about to be reindexed.

    `is_storage_used` says that there are files or a journal, which a new catalog would hide.
    """
    if is_storage_used:
        if use != "alone":
            _refuse_search_path_without_catalog(archive)
            raise CannotStart(
                f"{archive.location.name} has stored files but no catalog. Check catalog.url. If "
                "it is lost, run filmroom restore BACKUP; only without a backup, run filmroom "
                "reindex."
            )
    elif use == "existing":
        location = "at catalog.url" if archive.is_shared else f"in {archive.settings.data}"
        raise CannotStart(f"There is no archive {location}")
    elif use == "any":
        _refuse_if_a_copy_holds_an_archive(archive)


def _refuse_search_path_without_catalog(archive: Archive) -> None:
    """Point to a `search_path` in the URL, if there is one, as the likely reason for no catalog."""
    if "search_path" in (archive.settings.catalog.url or ""):
        raise CannotStart(
            f"{archive.location.name} has stored files but no catalog in the search_path of "
            "catalog.url. If the first release made the archive, take that out of the URL, as it "
            "was ignored then. If the catalog is lost, run filmroom restore BACKUP."
        )


def _refuse_if_a_copy_holds_an_archive(archive: Archive) -> None:
    """Refuse to begin a new archive while a copy has one to restore from."""
    for copy in archive.copies:
        with suppress(Unavailable):
            if sources.has_journal_entries(copy):
                raise CannotStart(
                    f"{archive.location.name} is empty, and its copy holds an archive. Run "
                    f"filmroom restore BACKUP; or, without a backup, run filmroom restore "
                    f"{copy.name}"
                )
