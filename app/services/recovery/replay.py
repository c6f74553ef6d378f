"""Bring the catalog up to the journal, from wherever it stands: the start, if it is new.

The catalog takes the entries themselves last. So a replay that is cut off counts as not done, and
the next one does all of its steps again.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import TypeVar

from app import file_keys
from app.catalog import maintenance, replay
from app.catalog.database import Connection
from app.catalog.indexing.indexer import Ledger
from app.catalog.journal import decisions, drafts, entries, recorder
from app.catalog.journal.decisions import Decisions
from app.catalog.journal.entries import Versions
from app.catalog.records import Entry, Target
from app.dicom.attributes import Level
from app.errors import CannotStart
from app.services.archive import Archive
from app.services.faults import Fault, Report
from app.services.recovery import adoption, lost_entries
from app.services.recovery.lost_entries import Loss
from app.services.recovery.sources import FoundJournal
from app.services.stored_files.inventory import unlisted
from app.wording import counted

T = TypeVar("T")

_BATCH = 100


@dataclass(frozen=True)
class Plan:
    files: dict[str, bytes]
    """The whole journal, as far as it has been found."""
    last: int
    applied: int
    """The last entry up to which the catalog has it all."""
    decided: Decisions
    losses: list[Loss]

    @property
    def is_needed(self) -> bool:
        return self.applied < self.last or bool(self.losses)


def check_related(archive: Archive, found: FoundJournal) -> None:
    """Refuse another archive's journal, unless the catalog is empty and has nothing to lose."""
    with archive.catalog.read() as connection:
        is_other = found.archive_id not in (None, recorder.archive_id(connection))
        if not is_other or maintenance.is_empty(connection):
            return
        own = recorder.files(connection)
    # The ID comes from the secrets, and so changes if a recovery has had to do without them.
    has_secrets = entries.key_of(1, entries.SECRETS) in found.files
    if has_secrets and (not own or found.parts_from(own)):
        raise CannotStart(
            f"The catalog and the journal in {archive.place.name} are of different archives. "
            "Check catalog.url and storage.url; or move the catalog away, and run filmroom reindex."
        )


def plan(archive: Archive, found: FoundJournal) -> Plan:
    """Put the catalog's entries and those found together. Where they differ, those found win."""
    with archive.catalog.read() as connection:
        own, own_last = recorder.files(connection), recorder.last_number(connection)
    own = {key: content for key, content in own.items() if entries.decode(key, content)}
    parting = found.parts_from(own)
    if parting:
        own = {key: content for key, content in own.items() if _number(key) < parting}
    found.add(own, 0 if parting else own_last)
    files, losses = lost_entries.sort_out(found)
    lacking = [_number(key) for key in files.keys() - own.keys()]
    applied = 0 if parting else min(lacking, default=own_last + 1) - 1
    return Plan(files, found.last, applied, decisions.add_up(files, applied), losses)


def run(archive: Archive, planned: Plan, keys: Sequence[str], report: Report) -> set[str]:
    """`keys` are those of all the stored files. Gives the ones that it has read and listed."""
    decided, write = planned.decided, partial(_write, archive)
    states = {uid: decided.studies[uid] for uid in decided.news.studies & decided.studies.keys()}
    versioned = sorted(decided.news.instances & decided.instances.keys())
    write(partial(_put_decisions, planned))
    for uids in _batches(sorted(states)):
        write(partial(_put_studies, decided, uids))
    added: set[str] = set()
    for uids in _batches(versioned):
        wanted = {uid: decided.instances[uid] for uid in uids}
        read = _read_versions(archive, wanted, report)
        write(partial(_put_versions, wanted, read))
        added.update(read)
    for files in adoption.read_in_batches(
        archive, _accounted_for(archive, decided, keys), decided, report
    ):
        added.update(write(partial(adoption.add_unscreened, files=files)))
    touched = {*states, *(decided.instances[uid]["study"] for uid in versioned)}
    for uids in _batches(sorted(filter(None, touched))):
        for fault in write(partial(_rebuild, decided, uids)):
            report(fault)
    for loss in planned.losses:
        report(loss.fault)
    archive.catalog.write(partial(_take_entries, archive, planned))
    return added


def _write(archive: Archive, work: Callable[[Ledger], T]) -> T:
    def in_transaction(connection: Connection) -> T:
        drafts.for_recovery(connection, is_replay=True)
        result = work(ledger := Ledger(connection, adoption.REINDEX))
        ledger.finish(in_full=True)
        return result

    return archive.catalog.write(in_transaction)


def _put_decisions(planned: Plan, ledger: Ledger) -> None:
    decided = planned.decided
    replay.put_rows(ledger, decided, from_scratch=not planned.applied)
    replay.take_out(ledger, decided.retired_files | decided.trashed_files.keys())
    replay.announce(ledger, decided.news.changes)


def _put_studies(decided: Decisions, uids: list[str], ledger: Ledger) -> None:
    for uid in uids:
        replay.put_study(ledger, uid, decided.studies[uid])


def _read_versions(
    archive: Archive, wanted: dict[str, Versions], report: Report
) -> dict[str, Entry]:
    read = {}
    for uid, versions in wanted.items():
        what = str(Target(versions["study"], versions["series"], uid))
        for row in versions["files"]:
            if found := adoption.read(archive, row["key"], row["sha256"], what, report):
                read[row["key"]] = found.entry
    return read


def _put_versions(wanted: dict[str, Versions], read: dict[str, Entry], ledger: Ledger) -> None:
    for uid, versions in wanted.items():
        replay.put_versions(ledger, uid, versions, read)
        ledger.announce("stored", Target(versions["study"], versions["series"], uid))


def _accounted_for(archive: Archive, decided: Decisions, keys: Sequence[str]) -> list[str]:
    """The unlisted files that came before the last entry.

    Any doubt about their patients is in the journal already, so they are not screened again.
    """
    earlier = (key for key in keys if 0 < (file_keys.arrival_of(key) or 0) <= decided.last_at)
    wanted = {*earlier, *decided.unnamed_files} - decided.retired_files
    return unlisted(archive, wanted)


def _rebuild(decided: Decisions, uids: list[str], ledger: Ledger) -> list[Fault]:
    """An entry says how many instances its study had, so files that have vanished are noticed."""
    faults = []
    for uid in uids:
        state, study = decided.studies.get(uid), ledger.parent(Level.STUDY, uid)
        if study is None:
            continue
        ledger.rebuild(uid, state)
        if state:
            found = maintenance.instance_count(ledger.connection, study.id, up_to=state["newest"])
            if (lacking := state["instance_count"] - found) > 0:
                faults.append(
                    Fault("missing", "", f"{counted(lacking, 'instance')} of study {uid}")
                )
    return faults


def _take_entries(archive: Archive, planned: Plan, connection: Connection) -> None:
    drafts.for_recovery(connection, is_replay=True)
    own = recorder.files(connection)
    recorder.remove_files(connection, [k for k, v in own.items() if planned.files.get(k) != v])
    for key, content in planned.files.items():
        if own.get(key) != content:
            recorder.add_file(connection, key, content, entries.decode(key, content).get("study"))
    if planned.losses:
        lost_entries.settle(archive, connection, planned.losses, planned.last)


def _number(key: str) -> int:
    return (entries.parse_key(key) or (0, ""))[0]


def _batches(uids: Iterable[str]) -> Iterable[list[str]]:
    rest = iter(uids)
    return iter(lambda: list(islice(rest, _BATCH)), [])
