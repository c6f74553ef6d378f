"""Bring the catalog and the journal level with each other when an archive is opened.

The journal is behind after a crash between a commit and the writing of its entry. The catalog is
behind after it has been put back to an earlier time.
"""

import logging

from app import file_keys
from app.catalog.database import Connection
from app.catalog.journal import entries, recorder
from app.errors import JournalDiverged, Unavailable
from app.services import journal as journals
from app.services.archive import Archive
from app.services.faults import Fault
from app.services.recovery import legacy_notes, rebuild, sources, unfinished
from app.services.recovery.unfinished import Recovery, RecoveryKind
from app.services.stored_files.inventory import filter_uncatalogued, keys_newer_than_catalog

log = logging.getLogger(__name__)

_WAS_INTERRUPTED = "The catalog is catching up with the journal, from where it was cut off"
_IS_BEHIND = "The catalog is older than the files and the journal, and is catching up with them"
_HAS_NO_JOURNAL = "The archive's decisions are being written to a journal"


def catch_up_with_journal(archive: Archive) -> None:
    """Recover a catalog that is behind, or else write out the journal entries that are due.

    Of processes that start together, one does the work and the others wait for it.
    """

    def notify_operator(fault: Fault) -> None:
        archive.notify_operator(str(fault))

    if not _reason_to_recover(archive):
        _flush_journal(archive)
        return
    with archive.locks.named("recovery", alone=True, wait=True):
        reason = _reason_to_recover(archive)
        if not reason:  # another process has just done the work
            return
        if archive.catalog.is_read_only():  # and so must not leave a recovery marked as begun
            raise Unavailable("The catalog is read-only, and has to be brought up to date first")
        if not sources.holds_anything(archive.location):
            archive.catalog.write(_begin_journal)
            _flush_journal(archive)
            return
        journal = rebuild.read_and_check_journals(archive, others=[])
        archive.notify_operator(f"{reason}. This may take a while.")
        unfinished.mark(archive, Recovery(RecoveryKind.CATCH_UP))
        rebuild.recover(
            archive, journal, others=[], report=notify_operator, is_upgrade=not journal.last
        )
        unfinished.clear(archive)


def _reason_to_recover(archive: Archive) -> str | None:
    """Return why a recovery is needed, in words for the operator, or None if it is not.

    The journal is read before the catalog, because other nodes write them in the opposite order.
    """
    if unfinished.find(archive):
        return _WAS_INTERRUPTED
    try:
        journal_head = journals.check_history(archive.catalog, archive.location)
    except JournalDiverged:
        return _IS_BEHIND
    entry_past_head = archive.location.journal.stat(entries.key_of(journal_head + 1))
    with archive.catalog.read() as connection:
        last_in_catalog = recorder.last_number(connection)
    if not last_in_catalog or legacy_notes.are_present(archive):
        return _HAS_NO_JOURNAL
    if entry_past_head and last_in_catalog <= journal_head:
        return _IS_BEHIND
    archive.incoming.sweep()
    return _IS_BEHIND if _has_later_files(archive) else None


def _has_later_files(archive: Archive) -> bool:
    """Tell whether the storage has an intact file that is newer than the catalog.

    A plain store writes no journal entry, so only the files show that the catalog has missed it.
    """
    keys = filter_uncatalogued(archive, keys_newer_than_catalog(archive, archive.files))
    if not keys:
        return False
    # A file that another process is about to commit looks the same.
    if archive.incoming.intended_keys() & set(keys) or archive.catalog.has_other_users():
        return False
    intact_keys = (
        key for key in keys if archive.location.has_intact(key, file_keys.checksum_of(key))
    )
    return any(filter_uncatalogued(archive, [key]) for key in intact_keys)


def _begin_journal(connection: Connection) -> None:
    """Record the first entry, unless another node has done so."""
    recorder.lock_journal(connection)
    if not recorder.last_number(connection):
        recorder.record_all(connection)


def _flush_journal(archive: Archive) -> None:
    """Write out the entries that are due, and only log a failure to write.

    Storage that takes no writes must not keep the archive from serving what it has.
    """
    try:
        archive.journal.flush()
    except JournalDiverged:
        raise
    except Unavailable as error:
        log.error("The journal is behind the catalog: %s", error)
