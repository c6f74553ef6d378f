"""Rebuild the catalog from the files and the journal, for `filmroom reindex`."""

from collections import Counter
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from app.catalog import file_rows, locator, stored_headers, study_lookups
from app.catalog.database import Connection
from app.catalog.indexing.indexer import Indexer
from app.catalog.journal import drafts, recorder
from app.catalog.records import IndexEntry, StoredInstance
from app.dicom.attributes import Level
from app.errors import CannotStart
from app.services import faults
from app.services.archive import Archive
from app.services.faults import Report
from app.services.recovery import adoption, broken_catalog, rebuild, sources, unfinished
from app.services.recovery.unfinished import Recovery, RecoveryKind
from app.services.stored_files import inventory
from app.services.stored_files.inventory import CataloguedFile
from app.storage.locations import Location

ONLY_IN_THE_CATALOG = (
    "orders, performed steps and their dose, jobs, peers added at run time, and the audit trail"
)
"""What neither the files nor the journal can bring back, in words for the operator."""
UNNOTICED_LOSS_WARNING = (
    "A file that was lost along with it is noticed only if the journal knows of that file."
)


def reindex(archive: Archive, report: Report, more: Sequence[Path | str] = ()) -> Counter[str]:
    """Rebuild the catalog, and return the number of files for each outcome.

    No other process may have the archive open. What it lacks is taken from its copies, and from
    the backups or copies that `more` names.
    """
    report = faults.without_repeats(report)
    interrupted = unfinished.find(archive)
    if interrupted and interrupted.command == RecoveryKind.RESTORE:
        raise interrupted.cannot_start_error(archive)
    named_sources = [sources.open_location(archive, name) for name in more]
    has_catalog = broken_catalog.has_intact_catalog(archive)
    if not (interrupted or has_catalog or _any_holds_anything([archive.location, *named_sources])):
        raise no_archive_error(archive)
    others = sources.distinct([*named_sources, *sources.reachable_copies(archive, report)])
    if has_catalog and not _any_holds_anything(others):
        inventory.check_has_files(archive)
    journal = rebuild.read_and_check_journals(archive, others, has_catalog)
    if not (has_catalog or sources.holds_anything(archive.location)):
        archive.notify_operator(
            f"There is no archive in {archive.location.name}, so a new one is made there."
        )

    had_catalog = interrupted.had_catalog if interrupted else has_catalog
    unfinished.mark(archive, Recovery(RecoveryKind.REINDEX, had_catalog=had_catalog))
    if not has_catalog:
        broken_catalog.start_empty_catalog(archive)
    recovered = rebuild.recover(archive, journal, others, report)
    reread_count = _reindex_all_studies(archive, recovered.indexed_keys, report)
    rebuild.finish(archive, recovered, report)

    if not had_catalog:
        _notify_of_losses(archive, had_journal=bool(recovered.decisions.secrets))
    return Counter(reread=reread_count) + recovered.counts


def no_archive_error(archive: Archive) -> CannotStart:
    """Return the error for a reindex that has nothing to work from."""
    return CannotStart(
        f"There is no archive in {archive.location.name}. Check --data; or, if its disk is gone, "
        "run filmroom restore with a backup or a copy."
    )


def reindex_study(archive: Archive, uid: str | None, indexed_keys: set[str], report: Report) -> int:
    """Rebuild a study's catalog rows from its files, and return how many files were read.

    The rows of an unreadable file are left as they are. A `uid` of None stands for the objects that
    have no patient. Files in `indexed_keys` are skipped, and those that are read are added to it.
    """
    with archive.catalog.read() as connection:
        instances = locator.all_instances_of_study(connection, uid)
    entries: dict[StoredInstance, IndexEntry] = {}
    for instance in instances:
        if instance.file.key in indexed_keys:
            continue
        file = CataloguedFile.of(instance)
        if parsed := adoption.read_if_intact(archive, file.key, file.sha256, file.what, report):
            entries[instance] = parsed.entry
            indexed_keys.add(file.key)
    if entries:
        archive.catalog.write(partial(_rewrite_rows, uid, entries))
    return len(entries)


def _reindex_all_studies(archive: Archive, indexed_keys: set[str], report: Report) -> int:
    """Parse again the files that the catalog had before, and return how many were read."""
    with archive.catalog.read() as connection:
        uids = study_lookups.all_study_uids(connection)
    return sum(reindex_study(archive, uid, indexed_keys, report) for uid in (*uids, None))


def _rewrite_rows(
    uid: str | None, entries: dict[StoredInstance, IndexEntry], connection: Connection
) -> None:
    """Replace the rows of a study's instances with what their files say.

    A study that the journal has a state of keeps that state, unless its files parse differently.
    """
    indexer = Indexer(connection, adoption.REINDEX_SENDER)
    is_changed = False
    for stored, entry in entries.items():
        if not stored.file.is_damaged and stored_headers.header_differs(connection, stored, entry):
            is_changed = True
        indexer.replace_header(entry, stored)
        file_rows.mark_damaged(connection, stored.file.key, is_damaged=False)
    is_journaled = bool(uid and recorder.folders_of(connection, uid))
    needs_journal_entry = is_changed and is_journaled
    drafts.mark_as_recovery(connection, is_replay=not needs_journal_entry)
    if uid and indexer.parent(Level.STUDY, uid):
        for series_uid in {stored.target.series for stored in entries}:
            indexer.parent(Level.SERIES, series_uid)  # `finish` saves each parent that is loaded
        if is_changed or not is_journaled:
            indexer.rebuild_study(uid)
    indexer.finish(in_full=True)


def _any_holds_anything(locations: Sequence[Location]) -> bool:
    return any(sources.holds_anything(location) for location in locations)


def _notify_of_losses(archive: Archive, had_journal: bool) -> None:
    """Tell the operator what has been lost along with the catalog."""
    archive.notify_operator(
        f"Lost with the catalog: {ONLY_IN_THE_CATALOG}. {UNNOTICED_LOSS_WARNING}"
    )
    if not had_journal:
        archive.notify_operator(
            "There was no journal, so tokens and the key to anonymized UIDs are lost too. "
            "On loopback the archive is open to all until you create a token. "
            "If a backup has them, move the catalog and journal/ away, and restore it."
        )
