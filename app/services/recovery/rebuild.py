"""Make the catalog say what the files and the journal do.

`reindex`, `restore` and a start on a catalog that is behind all come through `recover`.
"""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

from app import file_keys
from app.catalog import replay as catalog_replay
from app.catalog.journal import entries, recorder
from app.catalog.journal.decisions import Decisions
from app.errors import Damaged, FileWithheld
from app.services import journal as journals
from app.services.archive import Archive
from app.services.dose import calculation
from app.services.faults import Fault, Report
from app.services.recovery import adoption, legacy_notes, replay, transfer, unfinished, upgrades
from app.services.recovery.found_journal import FoundJournal, is_header, read_journals
from app.services.recovery.transfer import Outcome
from app.services.stored_files import repair
from app.services.stored_files.inventory import filter_uncatalogued, list_catalogued_files
from app.storage.disk_errors import translate_disk_errors
from app.storage.locations import Location


@dataclass(frozen=True)
class RecoveryResult:
    """What `recover` has done."""

    counts: Counter[str]
    """The number of files for each outcome, such as "copied" and "added"."""
    decisions: Decisions
    indexed_keys: set[str]
    """The keys of the files that were parsed and indexed."""
    intact_keys: set[str]
    """The keys of the files that were found intact while files were being fetched."""


def read_and_check_journals(
    archive: Archive, others: Sequence[Location], has_catalog: bool = True
) -> FoundJournal:
    """Read the journal in the archive and in `others`, and refuse to mix two archives.

    It changes no file and no decision.
    """
    journal = read_journals(archive.location, others)
    if has_catalog:
        archive.catalog.migrate()
        replay.refuse_other_archives_journal(archive, journal)
    return journal


def recover(
    archive: Archive,
    journal: FoundJournal,
    others: Sequence[Location],
    report: Report,
    is_upgrade: bool = False,
) -> RecoveryResult:
    """Take what the archive lacks from other locations, replay the journal, and index the rest.

    The caller has marked the archive as unfinished. Each step can be cut off and done again.
    """
    archive.incoming.sweep(settle=False)
    plan = replay.make_plan(archive, journal)
    decisions = plan.decisions
    has_journal = plan.last > 0

    # First the storage gets every file that it should have, and no other.
    counts, intact_keys = _fetch_files(archive, others, decisions, report)
    stored_keys, purged_count = _remove_retired_files(archive, decisions)
    counts["purged"] = purged_count

    # Then the catalog gets the journal's decisions.
    if not is_upgrade or filter_uncatalogued(archive, stored_keys):
        archive.catalog.write(catalog_replay.skip_feed_ahead)
    indexed_keys: set[str] = set()
    if plan.is_needed:
        indexed_keys = replay.run(archive, plan, stored_keys, report)
    if has_journal:
        with translate_disk_errors(), archive.locks.named("journal", alone=True, wait=True):
            _rewrite_journal(archive)
    has_notes = legacy_notes.are_present(archive)
    noted_generations: dict[str, str] = {}
    if has_notes and not has_journal:
        noted_generations = legacy_notes.recover(archive, report)

    # Then it gets the files that no decision accounts for.
    orphans = filter_uncatalogued(archive, stored_keys)
    indexed_keys |= adoption.adopt_files(archive, orphans, decisions, report, noted_generations)

    if not has_journal:
        _report_lost_journal(stored_keys, report)
    if has_notes or not has_journal:
        archive.catalog.write(recorder.record_all)
        archive.journal.flush()
        legacy_notes.remove(archive)
    upgrades.finish(archive)
    _recalculate_dose(archive, decisions)
    counts += Counter(added=len(indexed_keys))
    return RecoveryResult(counts, decisions, indexed_keys, intact_keys)


def finish(archive: Archive, recovered: RecoveryResult, report: Report) -> None:
    """End a reindex or a restore: rehash the unread files, calculate dose, and clear the marker."""
    checked_keys = recovered.indexed_keys | recovered.intact_keys
    for file in list_catalogued_files(archive):
        if file.key in checked_keys:
            continue
        if fault := repair.find_fault(archive, file):
            report(fault)
    calculation.calculate_all(archive, lambda *_: None)
    unfinished.clear(archive)


def _fetch_files(
    archive: Archive, others: Sequence[Location], decisions: Decisions, report: Report
) -> tuple[Counter[str], set[str]]:
    """Copy each file that another location has, unless it is here and intact, or has been purged.

    Returns the count of each outcome, and the keys of the files that are now known to be intact.
    """
    if not others:
        return Counter(), set()
    catalogued = {file.key: file for file in list_catalogued_files(archive)}
    offered_keys = {key for location in others for key in location.files.keys()}
    intact_keys: set[str] = set()

    def fetch(key: str) -> Outcome | Fault:
        if file := catalogued.get(key):
            outcome = _fetch_file(archive, others, key, file.sha256, file.what)
        else:
            outcome = _fetch_file(archive, others, key, decisions.checksum_of(key), description="")
        if not isinstance(outcome, Fault):
            intact_keys.add(key)
        return outcome

    counts = transfer.copy_in_parallel(
        fetch, sorted(offered_keys - decisions.retired_files), report
    )
    for key in intact_keys & catalogued.keys():
        if catalogued[key].is_damaged:
            repair.set_damaged(archive, key, is_damaged=False)
    return counts, intact_keys


def _fetch_file(
    archive: Archive, others: Sequence[Location], key: str, checksum: str, description: str
) -> Outcome | Fault:
    """Copy a file from the first location that has it intact, unless the archive has it intact."""
    with suppress(FileWithheld):
        if archive.location.has_intact(key, checksum):
            return Outcome.ALREADY_THERE
    fault = Fault("damaged", key, description)
    for location in others:
        try:
            archive.location.copy_from(location, key, checksum)
            return Outcome.COPIED
        except FileWithheld as error:
            fault = Fault("unreadable", key, f"{description} ({error})".strip())
        except Damaged:
            continue
    return fault


def _remove_retired_files(archive: Archive, decisions: Decisions) -> tuple[list[str], int]:
    """Finish any removal of files that was cut off or undone.

    Returns the keys of the files that are left, and the number of files that were purged.
    """
    keys = set(archive.files.keys())
    purged_keys = sorted(keys & decisions.purged_files)
    archive.location.remove_for_good(purged_keys)
    archive.files.set_aside(keys & decisions.replaced_files)
    return sorted(keys - decisions.retired_files), len(purged_keys)


def _rewrite_journal(archive: Archive) -> None:
    """Leave the archive's own journal exactly as the catalog now has it."""
    storage = archive.location
    with archive.catalog.read() as connection:
        files = recorder.read_files(connection)
        last = recorder.last_number(connection)
    extra_keys = [
        key for key in storage.journal.keys() if entries.parse_key(key) and key not in files
    ]
    erased_folders: set[str] = set()
    for key in filter(is_header, files):
        erased_folders.update(entries.decode(key, files[key]).get("erased", ()))
    for fault in journals.compare(archive.catalog, storage, last, repair=True):
        if not fault.remedy:
            raise Damaged(f"The journal cannot be written: {fault}")
    # What a purge has erased holds personal values, so it is not even set aside.
    storage.journal.remove([key for key in extra_keys if _folder_of(key) in erased_folders])
    storage.journal.set_aside(key for key in extra_keys if _folder_of(key) not in erased_folders)
    journals.put_head(archive.catalog, storage, last)


def _folder_of(key: str) -> str:
    return key.rpartition("/")[0]


def _report_lost_journal(stored_keys: Sequence[str], report: Report) -> None:
    """Report the journal as lost, unless all files are of the first release, which had none."""
    if any(file_keys.arrival_of(key) for key in stored_keys):
        loss = "the journal, and with it all corrections, deletions, QA verdicts and tokens"
        report(Fault("lost", "", loss))


def _recalculate_dose(archive: Archive, decisions: Decisions) -> None:
    """Calculate the dose of each study that the replayed entries name."""
    changed_studies = {change["study"] for change in decisions.unapplied.changes}
    for uid in changed_studies | decisions.unapplied.studies:
        if uid:
            calculation.calculate_study(archive, uid)
