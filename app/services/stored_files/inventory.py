"""List the files that the catalog names, and pick out those that it does not."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import timedelta
from itertools import islice

from app import file_keys
from app.catalog import file_rows, locator, maintenance
from app.catalog.journal.entries import Row
from app.catalog.records import StoredInstance
from app.errors import CannotStart
from app.services.archive import Archive
from app.storage.file_store import FileStore

_BATCH_SIZE = 500

_LOOK_BACK = timedelta(hours=1)
"""How long before the catalog's newest instance the search for later files begins."""


@dataclass(frozen=True)
class CataloguedFile:
    """A file that the catalog names."""

    key: str
    sha256: str
    size: int
    what: str
    """In words, the instance that the file holds."""
    is_damaged: bool = False

    @classmethod
    def of(cls, stored: StoredInstance, note: str = "") -> "CataloguedFile":
        """Describe the file of one version of an instance. `note` is added to `what`."""
        file = stored.file
        return cls(file.key, file.sha256, file.size, f"{stored.target}{note}", file.is_damaged)

    @classmethod
    def in_trash(cls, row: Row) -> "CataloguedFile":
        """Describe a file in the trash, from its row."""
        return cls(row["key"], row["sha256"], row["size"], f"instance {row['uid']} (in the trash)")


def list_catalogued_files(archive: Archive) -> Iterator[CataloguedFile]:
    """Yield the file of every version of every instance, and then the files in the trash."""
    last_id = 0
    while True:
        with archive.catalog.read() as connection:
            page = locator.list_instances(connection, after=last_id, limit=_BATCH_SIZE)
        if not page:
            break
        for served, *earlier_versions in page:
            last_id = served.id
            yield CataloguedFile.of(served)
            for version in earlier_versions:
                yield CataloguedFile.of(version, " (an earlier version)")
    with archive.catalog.read() as connection:
        rows = list(file_rows.trashed_files(connection))
    yield from map(CataloguedFile.in_trash, rows)


def filter_uncatalogued(archive: Archive, keys: Iterable[str]) -> list[str]:
    """Return those of the keys that belong neither to an instance nor to the trash."""
    without_instance = []
    remaining_keys = iter(keys)
    while batch := list(islice(remaining_keys, _BATCH_SIZE)):
        # A stray file's name may be something that the database would not take as text.
        printable_keys = [key for key in batch if key.isprintable()]
        with archive.catalog.read() as connection:
            instance_keys = file_rows.catalogued_keys(connection, printable_keys)
        without_instance += [key for key in batch if key not in instance_keys]
    with archive.catalog.read() as connection:
        if not without_instance:
            return []
        trashed_keys = {row["key"] for row in file_rows.trashed_files(connection)}
    return [key for key in without_instance if key not in trashed_keys]


def keys_newer_than_catalog(archive: Archive, files: FileStore) -> list[str]:
    """Return the keys of the files in a store that came after the catalog's newest instance.

    Only the folders from shortly before that instance are listed.
    """
    with archive.catalog.read() as connection:
        newest_id, received_at = file_rows.newest_instance(connection) or (0, None)
    first_folder = ""
    if received_at:
        first_folder = file_keys.folder_at((received_at - _LOOK_BACK).timestamp())
    recent_keys = files.keys(start=first_folder)
    return [key for key in recent_keys if (file_keys.arrival_of(key) or 0) > newest_id]


def check_has_files(archive: Archive) -> None:
    """Refuse storage that lacks all of the catalog's files, if it may be the wrong storage."""
    is_apart_from_catalog = archive.is_shared or archive.settings.storage.url
    if not is_apart_from_catalog or archive.location.has_files():
        return
    with archive.catalog.read() as connection:
        # Storage is looked at again, as another node may have stored the very first file just now.
        if not maintenance.is_empty(connection) and not archive.location.has_files():
            raise CannotStart(
                f"{archive.location.name} has none of the catalog's files; see storage.url. If "
                "they are lost, run filmroom restore with a backup or a copy."
            )
