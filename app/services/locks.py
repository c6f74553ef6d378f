"""Locks among all processes that have an archive open, on one node or on many."""

from contextlib import AbstractContextManager, ExitStack, suppress
from urllib.parse import quote

from app.catalog import postgresql
from app.catalog.database import Catalog
from app.config import Settings
from app.errors import CannotStart, Unavailable
from app.storage.file_locks import hold_lock


class Locks:
    """Takes an archive's locks: file locks with SQLite, and advisory locks with PostgreSQL."""

    def __init__(self, settings: Settings, catalog: Catalog) -> None:
        self._folder = settings.data
        self._catalog = catalog
        self._is_shared = settings.catalog.url is not None
        self._held_until_closed = ExitStack()

    def named(self, name: str, alone: bool, wait: bool = False) -> AbstractContextManager[None]:
        """Lock one activity, such as "journal". The lock is exclusive if `alone`, and else shared.

        If the lock is taken, this raises `BlockingIOError`, unless it may `wait`.
        """
        if self._is_shared:
            return self._catalog.locked(name, alone, wait)
        return hold_lock(self._folder / f"{quote(name, safe='')}.lock", alone, wait)

    def hold_archive(self, alone: bool) -> None:
        """Keep recovery out of the archive, or if `alone` every other process, until `close`."""
        self._held_until_closed.enter_context(hold_lock(self._folder / "lock", alone))
        if alone:
            self.exclude_other_nodes()

    def exclude_other_nodes(self) -> None:
        """Keep other nodes out of a shared catalog until `close`."""
        if not self._is_shared:
            return
        try:
            self._held_until_closed.enter_context(
                self._catalog.locked(postgresql.OPEN_LOCK, alone=True)
            )
        except BlockingIOError as error:
            raise CannotStart("The catalog is in use by another command or a server") from error

    def close(self) -> None:
        """Release the locks that are held for as long as the archive is open."""
        with suppress(Unavailable):  # a lock in a database that is unreachable has ended already
            self._held_until_closed.close()
