"""Apply the journal entries that the catalog lacks, which for a new catalog is all of them.

The catalog takes the entries themselves last. So a replay that is cut off counts as not done, and
the next one does all of its steps again.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

from app import file_keys
from app.catalog import maintenance, replay, study_lookups
from app.catalog.batches import in_batches
from app.catalog.database import Connection
from app.catalog.indexing.indexer import Indexer
from app.catalog.journal import drafts, entries, recorder
from app.catalog.journal.decisions import Decisions, add_up
from app.catalog.journal.entries import InstanceVersions
from app.catalog.records import IndexEntry, Target
from app.dicom.attributes import Level
from app.errors import CannotStart
from app.services.archive import Archive
from app.services.faults import Fault, Report
from app.services.recovery import adoption, lost_entries
from app.services.recovery.found_journal import FoundJournal, entry_number
from app.services.recovery.lost_entries import Loss
from app.services.stored_files.inventory import filter_uncatalogued
from app.wording import counted

T = TypeVar("T")

_UIDS_PER_TRANSACTION = 100


@dataclass(frozen=True)
class ReplayPlan:
    """The journal to replay, and how much of it the catalog has."""

    files: dict[str, bytes]
    """The whole journal, as far as it has been found."""
    last: int
    """The number of its last entry."""
    applied: int
    """The number of the last entry up to which the catalog has every file."""
    decisions: Decisions
    losses: list[Loss]

    @property
    def is_needed(self) -> bool:
        """Whether there is an entry to apply, or a loss to act on."""
        return self.applied < self.last or bool(self.losses)


def refuse_other_archives_journal(archive: Archive, journal: FoundJournal) -> None:
    """Refuse another archive's journal, unless the catalog is empty and has nothing to lose."""
    with archive.catalog.read() as connection:
        has_other_id = journal.archive_id not in (None, recorder.archive_id(connection))
        if not has_other_id or maintenance.is_empty(connection):
            return
        catalog_files = recorder.read_files(connection)
    # The ID comes from the secrets, and so changes if a recovery has had to do without them.
    has_secrets = entries.key_of(1, entries.SECRETS) in journal.files
    if has_secrets and (not catalog_files or journal.first_difference(catalog_files)):
        raise CannotStart(
            f"The catalog and the journal in {archive.location.name} are of different archives. "
            "Check catalog.url and storage.url; or move the catalog away, and run filmroom reindex."
        )


def make_plan(archive: Archive, journal: FoundJournal) -> ReplayPlan:
    """Add the catalog's own entries to `journal`, and work out what there is to replay.

    From the first entry in which the two differ, the catalog's entries are dropped.
    """
    with archive.catalog.read() as connection:
        recorded = recorder.read_files(connection)
        catalog_last = recorder.last_number(connection)
    intact = {key: content for key, content in recorded.items() if entries.decode(key, content)}
    first_difference = journal.first_difference(intact)
    if first_difference:
        shared = {key: intact[key] for key in intact if entry_number(key) < first_difference}
        journal.fill_gaps(shared, last=0)
    else:
        journal.fill_gaps(intact, catalog_last)
    files, losses = lost_entries.find_losses(journal)
    if first_difference:
        applied = 0
    else:
        lacking = [entry_number(key) for key in files.keys() - intact.keys()]
        applied = min(lacking) - 1 if lacking else catalog_last
    return ReplayPlan(files, journal.last, applied, add_up(files, applied), losses)


def run(archive: Archive, plan: ReplayPlan, stored_keys: Sequence[str], report: Report) -> set[str]:
    """Replay the journal, and return the keys of the files that were parsed and indexed for it."""
    decisions = plan.decisions
    study_uids = sorted(decisions.unapplied.studies & decisions.studies.keys())
    instance_uids = sorted(decisions.unapplied.instances & decisions.instances.keys())

    _write(archive, partial(_put_decisions, plan))
    for uids in _batches(study_uids):
        _write(archive, partial(_put_studies, decisions, uids))

    indexed_keys: set[str] = set()
    for uids in _batches(instance_uids):
        versions_by_uid = {uid: decisions.instances[uid] for uid in uids}
        entries_by_key = _read_versions(archive, versions_by_uid, report)
        _write(archive, partial(_put_versions, versions_by_uid, entries_by_key))
        indexed_keys.update(entries_by_key)
    earlier_keys = _keys_before_last_entry(archive, decisions, stored_keys)
    for files in adoption.read_in_batches(archive, earlier_keys, decisions, report):
        indexed_keys.update(
            _write(archive, partial(adoption.index_without_patient_checks, files=files))
        )

    changed_studies = {*study_uids, *(decisions.instances[uid]["study"] for uid in instance_uids)}
    for uids in _batches(sorted(uid for uid in changed_studies if uid)):
        for fault in _write(archive, partial(_rebuild_studies, decisions, uids)):
            report(fault)

    for loss in plan.losses:
        report(loss.fault)
    archive.catalog.write(partial(_record_entries, archive, plan))
    return indexed_keys


def _write(archive: Archive, work: Callable[[Indexer], T]) -> T:
    """Run one step of the replay in a transaction that makes no journal entry of its own."""

    def in_transaction(connection: Connection) -> T:
        drafts.mark_as_recovery(connection, is_replay=True)
        indexer = Indexer(connection, adoption.REINDEX_SENDER)
        result = work(indexer)
        indexer.finish(in_full=True)
        return result

    return archive.catalog.write(in_transaction)


def _put_decisions(plan: ReplayPlan, indexer: Indexer) -> None:
    """Write the rows of the decisions, and take out the files that they have removed."""
    decisions = plan.decisions
    replay.restore_decided_rows(indexer, decisions, from_scratch=not plan.applied)
    replay.remove_instances(indexer, decisions.retired_files | decisions.trashed_files.keys())
    replay.restore_changes(indexer, decisions.unapplied.changes)


def _put_studies(decisions: Decisions, uids: Sequence[str], indexer: Indexer) -> None:
    for uid in uids:
        replay.restore_study(indexer, uid, decisions.studies[uid])


def _read_versions(
    archive: Archive, versions_by_uid: dict[str, InstanceVersions], report: Report
) -> dict[str, IndexEntry]:
    """Parse every version of these instances, and return the intact ones by their keys."""
    entries_by_key = {}
    for uid, versions in versions_by_uid.items():
        description = str(Target(versions["study"], versions["series"], uid))
        for row in versions["files"]:
            if parsed := adoption.read_if_intact(
                archive, row["key"], row["sha256"], description, report
            ):
                entries_by_key[row["key"]] = parsed.entry
    return entries_by_key


def _put_versions(
    versions_by_uid: dict[str, InstanceVersions],
    entries_by_key: dict[str, IndexEntry],
    indexer: Indexer,
) -> None:
    for uid, versions in versions_by_uid.items():
        replay.restore_versions(indexer, uid, versions, entries_by_key)
        indexer.record_change("stored", Target(versions["study"], versions["series"], uid))


def _keys_before_last_entry(
    archive: Archive, decisions: Decisions, stored_keys: Sequence[str]
) -> list[str]:
    """Return the keys of the uncatalogued files that came before the journal's last entry.

    Any doubt about their patients is in the journal already, so they are not checked again.
    """
    keys = set(decisions.unnamed_files)
    for key in stored_keys:
        arrival = file_keys.arrival_of(key)
        if arrival and arrival <= decisions.last_at:
            keys.add(key)
    return filter_uncatalogued(archive, keys - decisions.retired_files)


def _rebuild_studies(decisions: Decisions, uids: Sequence[str], indexer: Indexer) -> list[Fault]:
    """Rebuild each study's rows, and return a fault for each study that has lost instances.

    An entry says how many instances its study had, so files that have vanished are noticed.
    """
    faults = []
    for uid in uids:
        study = indexer.parent(Level.STUDY, uid)
        if study is None:
            continue
        state = decisions.studies.get(uid)
        indexer.rebuild_study(uid, state)
        if not state:
            continue
        present = study_lookups.count_instances(indexer.connection, study.id, up_to=state["newest"])
        missing = state["instance_count"] - present
        if missing > 0:
            faults.append(Fault("missing", "", f"{counted(missing, 'instance')} of study {uid}"))
    return faults


def _record_entries(archive: Archive, plan: ReplayPlan, connection: Connection) -> None:
    """Make the catalog's own copy of the journal equal to the plan's, which ends the replay."""
    drafts.mark_as_recovery(connection, is_replay=True)
    recorded = recorder.read_files(connection)
    outdated = [key for key, content in recorded.items() if plan.files.get(key) != content]
    recorder.remove_files(connection, outdated)
    for key, content in plan.files.items():
        if recorded.get(key) != content:
            recorder.add_file(connection, key, content, entries.decode(key, content).get("study"))
    if plan.losses:
        lost_entries.act_on_losses(archive, connection, plan.losses, plan.last)


def _batches(uids: Sequence[str]) -> Iterator[Sequence[str]]:
    return in_batches(uids, _UIDS_PER_TRANSACTION)
