"""Which files the catalog names, and which it does not."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import timedelta
from itertools import islice

from app import file_keys
from app.catalog import locator, maintenance
from app.catalog.journal.entries import Row
from app.catalog.records import StoredInstance
from app.errors import CannotStart
from app.services.archive import Archive
from app.storage.store import Store

_BATCH = 500


@dataclass(frozen=True)
class Holding:
    """A file that the catalog names."""

    key: str
    sha256: str
    size: int
    what: str
    is_damaged: bool = False

    @classmethod
    def of(cls, stored: StoredInstance, note: str = "") -> "Holding":
        file = stored.file
        return cls(file.key, file.sha256, file.size, f"{stored.target}{note}", file.is_damaged)

    @classmethod
    def in_trash(cls, row: Row) -> "Holding":
        return cls(row["key"], row["sha256"], row["size"], f"instance {row['uid']} (in the trash)")


def holdings_of(archive: Archive) -> Iterator[Holding]:
    """Every version of every instance, and then what is in the trash."""
    last = 0
    while True:
        with archive.catalog.read() as connection:
            page = locator.page(connection, after=last, limit=_BATCH)
        if not page:
            break
        last = page[-1][0].id
        for served, *earlier in page:
            yield Holding.of(served)
            yield from (Holding.of(each, " (an earlier version)") for each in earlier)
    with archive.catalog.read() as connection:
        rows = list(maintenance.trashed_files(connection))
    yield from map(Holding.in_trash, rows)


def unlisted(archive: Archive, keys: Iterable[str]) -> list[str]:
    """Those of the keys that are neither an instance's nor in the trash."""
    found, rest = [], iter(keys)
    while batch := list(islice(rest, _BATCH)):
        with archive.catalog.read() as connection:
            known = maintenance.known_keys(connection, [key for key in batch if key.isprintable()])
        found += [key for key in batch if key not in known]
    with archive.catalog.read() as connection:
        trashed = {row["key"] for row in maintenance.trashed_files(connection)} if found else set()
    return [key for key in found if key not in trashed]


def later_keys(archive: Archive, files: Store) -> list[str]:
    """The keys in a store that came after the catalog's newest instance. It lists few folders."""
    with archive.catalog.read() as connection:
        newest, received_at = maintenance.newest_instance(connection) or (0, None)
    start = received_at and file_keys.folder_at((received_at - timedelta(hours=1)).timestamp())
    recent = files.keys(start=start or "")
    return [key for key in recent if (file_keys.arrival_of(key) or 0) > newest]


def check_has_files(archive: Archive) -> None:
    """Refuse storage that lacks all of the catalog's files, if it may be the wrong storage."""
    if (archive.is_shared or archive.settings.storage.url) and not archive.place.has_files():
        with archive.catalog.read() as connection:
            # Another node may have stored the very first file just now.
            if not maintenance.is_empty(connection) and not archive.place.has_files():
                raise CannotStart(
                    f"{archive.place.name} has none of the catalog's files; see storage.url. If "
                    "they are lost, run filmroom restore with a backup or a copy."
                )
