"""Find and clear the files that the catalog does not list, in the archive, a copy or a backup."""

import math
import time
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

from app import file_keys
from app.catalog import replay
from app.catalog.database import Connection
from app.catalog.journal import drafts
from app.catalog.journal.decisions import Decisions
from app.errors import Unavailable
from app.services import journal as journals
from app.services.archive import Archive
from app.services.faults import Fault, Report
from app.services.recovery import adoption
from app.services.stored_files import repair
from app.services.stored_files.inventory import filter_uncatalogued
from app.storage.locations import Location

_MAX_INGEST_SECONDS = 60
_POLL_SECONDS = 0.2


def find(archive: Archive, commit_grace_seconds: float) -> list[str]:
    """Return the keys of the orphans in the archive's own storage.

    `commit_grace_seconds` is how long another node may take to commit a file.
    """
    keys = filter_uncatalogued(archive, archive.files.keys())
    _wait_for_local_ingests(archive, set(keys))
    # What other nodes are about to commit cannot be seen from here, but is recent.
    written_before = math.inf
    if keys and archive.catalog.has_other_users():
        written_before = time.time() - commit_grace_seconds
    with suppress(Unavailable):  # a purge removes its files a moment after its commit
        archive.journal.flush()

    def is_old_enough(key: str) -> bool:
        stat = archive.files.stat(key)
        return stat is not None and stat.written_at < written_before

    return filter_uncatalogued(archive, filter(is_old_enough, keys))


def lost_by_archive(archive: Archive, keys: Iterable[str]) -> dict[str, str]:
    """Return those of a copy's or a backup's keys that the archive has lost, with their checksums.

    These are the files that it once had, does not list, and has neither purged nor replaced.
    """
    extra_keys = filter_uncatalogued(archive, keys)
    if not extra_keys:
        return {}
    decisions = journals.read_decisions(archive.catalog)
    once_stored = {
        key for key in extra_keys if file_keys.arrival_of(key) or key in decisions.unnamed_files
    }
    # The second look finds a file that was on its way out of the trash during the first.
    lost_keys = filter_uncatalogued(archive, sorted(once_stored - decisions.retired_files))
    return {key: decisions.checksum_of(key) for key in lost_keys}


def clear(
    archive: Archive, keys: list[str], others: Sequence[Location], report: Report
) -> list[str]:
    """Index each orphan that is an intact instance, and set the others aside.

    Returns the keys of the orphans that remain. A damaged orphan is first repaired from `others`.
    """
    if not keys:
        return []
    decisions = journals.read_decisions(archive.catalog)
    candidates = [key for key in keys if key not in decisions.retired_files]
    _repair_damaged(archive, candidates, decisions, others)
    if any(file_keys.arrival_of(key) for key in candidates):
        # The catalog may have gone back in time.
        archive.catalog.write(replay.skip_feed_ahead)
    refusals: dict[str, Fault] = {}
    adopted_keys = adoption.adopt_files(
        archive, candidates, decisions, lambda fault: refusals.setdefault(fault.key, fault)
    )

    remaining_keys = []
    for key in keys:
        if key in adopted_keys:
            report(Fault("orphan", key, remedy="added"))
            continue
        refusal = refusals.get(key, Fault("orphan", key, "it had been purged or replaced"))
        if not _set_aside(archive, refusal, report):
            remaining_keys.append(key)
    return remaining_keys


def _wait_for_local_ingests(archive: Archive, keys: set[str]) -> None:
    """Wait while this node is storing any of these files. A file is in place before its commit."""
    deadline = time.monotonic() + _MAX_INGEST_SECONDS
    while archive.incoming.intended_keys() & keys and time.monotonic() < deadline:
        archive.incoming.sweep()
        time.sleep(_POLL_SECONDS)


def _repair_damaged(
    archive: Archive, keys: list[str], decisions: Decisions, others: Sequence[Location]
) -> None:
    for key in keys:
        checksum = decisions.checksum_of(key)
        if checksum and not archive.location.has_intact(key, checksum):
            repair.copy_from_any(archive.location, others, key, checksum)


def _set_aside(archive: Archive, refusal: Fault, report: Report) -> bool:
    """Set aside and report an orphan that was not adopted. Tell whether its file has gone."""
    key = refusal.key
    if refusal.kind == "conflict":  # or a copy that has it too would bring it back
        archive.journal.write_decision(partial(_record_as_replaced, key))
    may_be_read_later = refusal.kind == "unreadable" and file_keys.arrival_of(key)
    if not may_be_read_later:
        archive.files.set_aside([key])
    if archive.files.stat(key):
        return False
    if refusal.kind == "damaged":  # an instance is lost with it, which is no repair
        report(replace(refusal, what="now set aside, as no known place has it intact"))
    else:
        report(replace(refusal, remedy="set aside"))
    return True


def _record_as_replaced(key: str, connection: Connection) -> None:
    drafts.current_draft(connection).replaced_files.add(key)
