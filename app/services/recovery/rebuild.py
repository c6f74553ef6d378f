"""Make the catalog say what the files and the journal do.

`reindex`, `restore` and a start on a catalog that is behind all come through `recover`.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

from app import file_keys
from app.catalog import replay as catalog_replay
from app.catalog.journal import entries, recorder
from app.catalog.journal.decisions import Decisions
from app.errors import Archived, Damaged
from app.services import journal as journals
from app.services.archive import Archive
from app.services.dose import calculation
from app.services.faults import Fault, Report
from app.services.recovery import adoption, legacy_notes, replay, sources, transfer, upgrades
from app.services.recovery.sources import FoundJournal
from app.services.stored_files import repair
from app.services.stored_files.inventory import holdings_of, unlisted
from app.storage.locations import Place
from app.storage.spool import disk_errors


@dataclass(frozen=True)
class Recovered:
    counts: Counter[str]
    decided: Decisions
    listed: set[str]
    """The keys of the files that were parsed and listed."""
    intact: set[str]
    """The keys of those that were found intact while they were being fetched."""


def survey(archive: Archive, others: Sequence[Place], has_catalog: bool = True) -> FoundJournal:
    """Read the journal in all these places, and refuse to mix archives. It changes nothing."""
    found = sources.read_journals(archive.place, others)
    if has_catalog:
        archive.catalog.migrate()
        replay.check_related(archive, found)
    return found


def recover(
    archive: Archive,
    found: FoundJournal,
    others: Sequence[Place],
    report: Report,
    is_upgrade: bool = False,
) -> Recovered:
    """Take what the archive lacks from the other places, replay the journal, and list the rest.

    The caller has marked the archive as unfinished. Each step can be cut off and done again.
    """
    archive.incoming.sweep(settle=False)
    planned = replay.plan(archive, found)
    decided = planned.decided
    counts, intact = _fetch(archive, others, decided, report)
    keys, counts["purged"] = _clear_retired(archive, decided)
    if not is_upgrade or unlisted(archive, keys):
        archive.catalog.write(catalog_replay.skip_feed_ahead)
    listed: set[str] = set()
    if planned.is_needed:
        listed = replay.run(archive, planned, keys, report)
    if planned.last:
        with disk_errors(), archive.locks.named("journal", alone=True, wait=True):
            _rewrite_journal(archive)
    has_notes = legacy_notes.are_present(archive)
    lives = legacy_notes.recover(archive, report) if has_notes and not planned.last else {}
    listed |= adoption.adopt(archive, unlisted(archive, keys), decided, report, lives)
    if not planned.last:
        _report_no_journal(keys, report)
    if has_notes or not planned.last:
        archive.catalog.write(recorder.record_all)
        archive.journal.flush()
        legacy_notes.remove(archive)
    upgrades.finish(archive)
    changed = {each["study"] for each in decided.news.changes} | decided.news.studies
    for uid in filter(None, changed):
        calculation.work_out(archive, uid)
    return Recovered(counts + Counter(added=len(listed)), decided, listed, intact)


def _fetch(
    archive: Archive, others: Sequence[Place], decided: Decisions, report: Report
) -> tuple[Counter[str], set[str]]:
    """Copy each file that another place has, unless it is here and intact, or has been purged."""
    if not others:
        return Counter(), set()
    known = {each.key: each for each in holdings_of(archive)}
    offered = {key for place in others for key in place.files.keys()}
    intact: set[str] = set()

    def fetch(key: str) -> str | Fault:
        held = known.get(key)
        checksum, what = (held.sha256, held.what) if held else (decided.checksum_of(key), "")
        try:
            outcome = "already there" if archive.place.has(key, checksum) else None
        except Archived:
            outcome = None
        fault = Fault("damaged", key, what)
        for place in others if outcome is None else ():
            try:
                archive.place.copy_from(place, key, checksum)
                outcome = "copied"
                break
            except Archived as error:
                fault = replace(fault, kind="unreadable", what=f"{what} ({error})".strip())
            except Damaged:
                continue
        if outcome is None:
            return fault
        intact.add(key)
        return outcome

    counts = transfer.in_parallel(fetch, sorted(offered - decided.retired_files), report)
    for key in (key for key in intact & known.keys() if known[key].is_damaged):
        repair.mark(archive, key, is_damaged=False)
    return counts, intact


def _clear_retired(archive: Archive, decided: Decisions) -> tuple[list[str], int]:
    """Finish any removal that was cut off or undone. Gives the keys left, and the count purged."""
    keys = set(archive.files.keys())
    archive.files.remove(sorted(keys & decided.purged_files))
    archive.files.set_aside(keys & decided.replaced_files)
    return sorted(keys - decided.retired_files), len(keys & decided.purged_files)


def _rewrite_journal(archive: Archive) -> None:
    """Leave the archive's own journal exactly as the catalog now has it."""
    place = archive.place
    with archive.catalog.read() as connection:
        files, last = recorder.files(connection), recorder.last_number(connection)
    others = [key for key in place.journal.keys() if entries.parse_key(key) and key not in files]
    headers = (entries.decode(key, files[key]) for key in files if "/" not in key)
    erased = {folder for each in headers for folder in each.get("erased", ())}
    for fault in journals.compare(archive.catalog, place, last, mend=True):
        if not fault.remedy:
            raise Damaged(f"The journal cannot be written: {fault}")
    place.journal.remove([key for key in others if key.rpartition("/")[0] in erased])
    place.journal.set_aside(key for key in others if key.rpartition("/")[0] not in erased)
    journals.put_head(archive.catalog, place, last)


def _report_no_journal(keys: Sequence[str], report: Report) -> None:
    """Only files of the first release are older than the journal."""
    if any(map(file_keys.arrival_of, keys)):
        what = "the journal, and with it all corrections, deletions, QA verdicts and tokens"
        report(Fault("lost", "", what))
