"""Make a batch of sound files durable, and decide the fate of each in one transaction."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from enum import Enum
from pathlib import Path

from app.catalog import locator
from app.catalog.database import Connection
from app.catalog.indexing.indexer import Ledger
from app.catalog.records import RowIds, StoredInstance, Target
from app.dicom import amendments
from app.dicom.attributes import Level
from app.errors import Conflict, Duplicate, FilmroomError, Refused, Unavailable
from app.services.archive import Archive
from app.services.callers import Caller
from app.services.ingestion import compression, duplicates, quarantine
from app.services.ingestion.validation import Arrival
from app.services.patients import patient_checks, rejection_notes
from app.storage import store


class Result(Enum):
    STORED = "stored"
    REPLACED = "stored as the newest version"
    UNCHANGED = "already held"
    MENDED = "stored in place of a damaged file"
    IGNORED = "not stored, as other content under its UID came first"
    REFUSED = "refused"


@dataclass(frozen=True)
class Outcome:
    source: str
    """The file or the part that the object came as."""
    result: Result
    sop_class: str = ""
    target: Target = field(default_factory=Target)
    error: FilmroomError | None = None
    is_corrected: bool = False
    """Its study has been corrected, so it goes out with other values than it came with."""
    is_hidden: bool = False
    """It is kept, and a rejection or a discontinued step keeps it from being shown."""


def outcome_of(arrival: Arrival, result: Result, error: FilmroomError | None = None) -> Outcome:
    return Outcome(arrival.source, result, arrival.entry.sop_class, arrival.entry.target, error)


class Batch:
    def __init__(self, archive: Archive, caller: Caller, arrivals: list[Arrival]) -> None:
        self._archive = archive
        self._caller = caller
        self._arrivals = arrivals
        self._intents: list[Path] = []
        self._recorded: set[str] = set()
        self._kept_aside: set[str] = set()

    def commit(self) -> list[Outcome]:
        archive = self._archive
        # Comparing files is slow, so it is done, and remembered, before the catalog is locked.
        with archive.catalog.read() as connection:
            known = locator.versions(connection, {each.uid for each in self._arrivals})
        novel = [each for each in self._arrivals if not self._twin(each, known.get(each.uid, []))]
        for arrival in novel:
            compression.compact(archive, arrival)
        # A rebuilt catalog no longer knows what a file was compressed from, only what it is now.
        novel = [each for each in novel if not self._twin(each, known.get(each.uid, []))]
        try:
            self._keep(novel)
            outcomes = archive.catalog.write(self._record)
        finally:
            # A commit that reports failure may still have happened, so its files have to stay.
            with suppress(Unavailable):
                archive.files.remove(
                    [a.key for a in self._arrivals if a.key and a.key not in self._recorded]
                )
        for intent in self._intents:
            archive.incoming.fulfil(intent)
        if len(novel) < len(outcomes):  # the first try may have failed only to write its entry
            archive.journal.flush()
        return outcomes

    def _keep(self, arrivals: list[Arrival]) -> None:
        if spools := [each.spool for each in arrivals]:
            keys = store.new_keys(spools)
            self._intents.append(self._archive.incoming.intend(keys))
            for arrival, key in zip(arrivals, keys, strict=True):
                arrival.key, arrival.entry = key, replace(arrival.entry, ids=RowIds.in_key(key))
            self._archive.files.keep(spools, keys)

    def _record(self, connection: Connection) -> list[Outcome]:
        ledger = Ledger(connection, str(self._caller))
        ledger.lock([each.entry for each in self._arrivals])
        known = locator.versions(connection, {each.uid for each in self._arrivals})
        self._kept_aside = set()
        outcomes = [self._decide(ledger, e, known.setdefault(e.uid, [])) for e in self._arrivals]
        for arrival, outcome in zip(self._arrivals, outcomes, strict=True):
            if outcome.result in (Result.STORED, Result.REPLACED):
                rejection_notes.take(self._archive, ledger, self._caller, arrival.entry)
        patient_checks.conclude(self._archive, ledger, self._caller)
        listed = {each.file.key for versions in known.values() for each in versions}
        self._recorded = listed | self._kept_aside
        return _marked_if_hidden(ledger, outcomes)

    def _decide(self, ledger: Ledger, arrival: Arrival, versions: list[StoredInstance]) -> Outcome:
        try:
            result = self._place(ledger, arrival, versions)
        except Conflict as error:
            return outcome_of(arrival, Result.REFUSED, self._keep_aside(ledger, arrival, error))
        except Refused as error:
            return outcome_of(arrival, Result.REFUSED, error)
        placed = ledger.placed(arrival.entry)
        series = ledger.parent(Level.SERIES, placed.target.series)
        sent = arrival.entry.study | arrival.entry.series
        is_altered = bool(series and any(amendments.changes(sent, series.steps)))
        is_corrected = is_altered and result in (Result.STORED, Result.REPLACED)
        return replace(outcome_of(arrival, result), target=placed.target, is_corrected=is_corrected)

    def _keep_aside(self, ledger: Ledger, arrival: Arrival, error: Conflict) -> Conflict:
        """The refusal, which names the QA item."""
        item = arrival.key and quarantine.keep(
            ledger, self._caller, arrival.entry, arrival.file, error
        )
        if not item:
            return error
        self._kept_aside.add(arrival.file.key)
        return Conflict(f"Kept as QA item {item.id}. {error}")

    def _place(self, ledger: Ledger, arrival: Arrival, versions: list[StoredInstance]) -> Result:
        """Decide one object's fate, and keep `versions` true: all of them, the served one first."""
        entry = arrival.entry
        patient_checks.check_lineage(ledger, entry, versions)
        if not versions or self._twin(arrival, versions) is None:
            patient_checks.check_if_moved(ledger, entry)
            patient_checks.check_not_awaited(ledger, entry)
        twin, damaged = self._twin(arrival, versions), None
        if twin is None:
            damaged = next(
                (each for each in versions if self._mends(arrival, each, versions[0])), None
            )
        elif twin is versions[0] or self._caller.protocol == "cli":
            # A sender means an earlier version to count again. A repeated import does not.
            return Result.UNCHANGED
        if versions and not damaged and not self._mends(arrival, versions[0], versions[0]):
            if self._archive.settings.duplicates == "reject":
                raise Duplicate("Other content is already held under this SOP Instance UID")
            if self._archive.settings.duplicates == "keep-first":
                return Result.IGNORED
        if versions:
            duplicates.check_successor(ledger, entry, versions[0])
        if twin is None and arrival.key is None:  # the twin that it had has just been deleted
            self._keep([arrival])
            entry = arrival.entry
        patient_checks.screen(self._archive, ledger, entry)
        ledger.announce("replaced" if versions else "stored", ledger.placed(entry).target)
        if not versions:
            versions.append(ledger.add(entry, arrival.file))
            return Result.STORED
        if damaged:
            served = ledger.mend(entry, arrival.file, damaged)
        else:
            served = twin or ledger.add_version(entry, arrival.file, versions)
        ledger.serve(entry, served, versions[0])
        versions[:] = [served, *(each for each in versions if each.version != served.version)]
        return Result.MENDED if damaged else Result.REPLACED

    def _twin(self, arrival: Arrival, versions: list[StoredInstance]) -> StoredInstance | None:
        return next((v for v in versions if arrival.compare(self._archive, v.file) == "same"), None)

    def _mends(self, arrival: Arrival, version: StoredInstance, served: StoredInstance) -> bool:
        """A damaged file cannot be compared, so any sound copy replaces one that is served."""
        is_its = version is served or version.file.sha256 == arrival.spool.sha256
        return is_its and arrival.compare(self._archive, version.file) == "damaged"


def _marked_if_hidden(ledger: Ledger, outcomes: list[Outcome]) -> list[Outcome]:
    studies = (ledger.parent(Level.STUDY, e.target.study) for e in outcomes if not e.error)
    if not any(each and each.has_hidden for each in studies):
        return outcomes
    held = locator.versions(ledger.connection, {e.target.instance or "" for e in outcomes})
    hidden = {uid for uid, (served, *_) in held.items() if served.hidden}
    return [replace(e, is_hidden=not e.error and e.target.instance in hidden) for e in outcomes]
