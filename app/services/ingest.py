"""Store objects. STOW-RS, C-STORE and `filmroom import` all come through `Intake`.

The order is the promise: spool and hash, check, fsync, rename, fsync the folder, commit, and only
then report. A batch shares the last three steps.
"""

import logging
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from enum import Enum
from typing import Self

from app.catalog import holdings, summaries
from app.catalog.database import Connection
from app.catalog.ledger import Ledger
from app.catalog.records import Entry, StoredInstance, Target
from app.config import MIB
from app.dicom import part10
from app.dicom.attributes import Level
from app.errors import (
    Conflict,
    Duplicate,
    FilmroomError,
    LimitExceeded,
    Refused,
    Unavailable,
    Unidentified,
    WrongClass,
)
from app.services import compaction
from app.services.archive import Archive, Caller, Right
from app.services.arrival import UID, Arrival, examine
from app.storage.spool import SizeLimit, Spool

log = logging.getLogger(__name__)

BATCH_FILES = 100
BATCH_HEADER_BYTES = 16 * MIB

REFUSALS = (Refused, LimitExceeded, Unavailable)
"""The errors that cost one object and let the next be tried."""


class Result(Enum):
    STORED = "stored"
    REPLACED = "stored as the newest version"
    UNCHANGED = "already held"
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


class Intake:
    """Takes objects, and calls `report` once for each, when its fate is final.

    Leaving the `with` block commits what is pending; leaving it by an exception discards that.
    `destination` confines the objects to one study, to studies at large, or to a category.
    """

    def __init__(
        self,
        archive: Archive,
        caller: Caller,
        report: Callable[[Outcome], object],
        destination: Target | None = None,
    ) -> None:
        caller.require(Right.STORE)
        self.archive = archive
        self._caller = caller
        self._report = report
        self._destination = destination
        self._pending: list[Arrival] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        if failure is None:
            self._commit()
        for arrival in self._pending:
            arrival.spool.discard()

    def spool(self, chunks: Iterable[bytes], limit: SizeLimit = "instance_size") -> Spool:
        spool = self.archive.incoming.spool(limit)
        try:
            for chunk in chunks:
                spool.write(chunk)
            spool.close()
        except BaseException:
            spool.discard()
            raise
        return spool

    def add(self, spool: Spool, source: str) -> None:
        """Take over a closed spool that holds one object."""
        try:
            arrival = examine(self.archive, spool, source)
            self._check_destination(arrival.entry.target)
        except REFUSALS as error:
            with spool.open() as file:
                claimed = part10.claimed_uids(file, self.archive.limits)
            spool.discard()
            self.refuse(source, error, *claimed)
            return
        except BaseException:
            spool.discard()
            raise
        self._pending.append(arrival)
        header_bytes = sum(len(each.entry.packed_json) for each in self._pending)
        if len(self._pending) >= BATCH_FILES or header_bytes >= BATCH_HEADER_BYTES:
            self._commit()

    def refuse(self, source: str, error: FilmroomError, sop_class: str = "", uid: str = "") -> None:
        sop_class, uid = (text if UID.fullmatch(text) else "" for text in (sop_class, uid))
        self._conclude(
            Outcome(source, Result.REFUSED, sop_class, Target(instance=uid or None), error)
        )

    def _check_destination(self, target: Target) -> None:
        wanted = self._destination
        if wanted is None:
            return
        if target.category != wanted.category:
            home = target.category.name if target.category else "studies"
            raise WrongClass(f"An object of this class is stored at /{home}")
        if wanted.study not in (None, target.study):
            raise Unidentified(f"It is of another study than the URL names: {target.study}")
        if wanted.instance not in (None, target.instance):
            raise Unidentified(f"It is another instance than the URL names: {target.instance}")

    def _commit(self) -> None:
        batch, self._pending = self._pending, []
        if not batch:
            return
        try:
            outcomes = _Batch(self.archive, self._caller, batch).commit()
        except Unavailable as error:
            outcomes = [_outcome(arrival, Result.REFUSED, error) for arrival in batch]
        finally:
            for arrival in batch:
                arrival.spool.discard()
        for outcome in outcomes:
            self._conclude(outcome)

    def _conclude(self, outcome: Outcome) -> None:
        # The source is left out: a file's name is often its patient's.
        what = outcome.target.instance or "an object"
        if outcome.error:
            log.warning("Refused %s from %s: %s", what, self._caller, outcome.error)
        else:
            level = (
                logging.DEBUG
                if outcome.result in (Result.STORED, Result.UNCHANGED)
                else logging.INFO
            )
            log.log(level, "%s from %s: %s", what, self._caller, outcome.result.value)
        self._report(outcome)


class _Batch:
    def __init__(self, archive: Archive, caller: Caller, arrivals: list[Arrival]) -> None:
        self.archive = archive
        self.caller = caller
        self.arrivals = arrivals
        self.recorded_keys: set[str] = set()

    def commit(self) -> list[Outcome]:
        # Comparing files is slow, so it is done, and remembered, before the catalog is locked.
        with self.archive.catalog.read() as connection:
            known = holdings.versions(connection, {each.uid for each in self.arrivals})
        novel = [each for each in self.arrivals if not self._twin(each, known.get(each.uid, []))]
        for arrival in novel:
            compaction.compact(self.archive, arrival)
        keys = self.archive.files.keep([each.spool for each in novel])
        for arrival, key in zip(novel, keys, strict=True):
            arrival.key = key
        try:
            return self.archive.catalog.write(self._record)
        finally:
            # A commit that reports failure may still have happened, so its files have to stay.
            self.archive.files.remove([key for key in keys if key not in self.recorded_keys])

    def _record(self, connection: Connection) -> list[Outcome]:
        ledger = Ledger(connection, str(self.caller))
        for uid in sorted({each.entry.target.study or "" for each in self.arrivals}):
            ledger.parent(Level.STUDY, uid)
        known = holdings.versions(connection, {each.uid for each in self.arrivals})
        outcomes = []
        for arrival in self.arrivals:
            try:
                result = self._place(ledger, arrival, known.setdefault(arrival.uid, []))
                outcomes.append(_outcome(arrival, result))
            except Refused as error:
                outcomes.append(_outcome(arrival, Result.REFUSED, error))
        ledger.finish()
        self.recorded_keys = {each.file.key for versions in known.values() for each in versions}
        return outcomes

    def _place(self, ledger: Ledger, arrival: Arrival, versions: list[StoredInstance]) -> Result:
        """Decide one object's fate, and keep `versions` true: all of them, the served one first."""
        entry = arrival.entry
        _check_lineage(ledger, entry, versions)
        if not versions:
            versions.append(ledger.add(entry, arrival.file))
            return Result.STORED
        twin = self._twin(arrival, versions)
        if twin is versions[0]:
            return Result.UNCHANGED
        policy = self.archive.settings.duplicates
        # The very bytes again, yet no twin: the stored file is damaged, and this one mends it.
        if arrival.spool.sha256 != versions[0].file.sha256:
            if policy == "reject":
                raise Duplicate("Other content is already held under this SOP Instance UID")
            if policy == "keep-first":
                return Result.IGNORED
        if twin is None:
            twin = ledger.add_version(entry, arrival.file, versions)
        else:
            ledger.serve(entry, twin)
            versions.remove(twin)
        versions.insert(0, twin)
        return Result.REPLACED

    def _twin(self, arrival: Arrival, versions: list[StoredInstance]) -> StoredInstance | None:
        return next((v for v in versions if arrival.is_held_as(self.archive, v.file)), None)


def _check_lineage(ledger: Ledger, entry: Entry, versions: list[StoredInstance]) -> None:
    """Refuse whatever would file an image under the wrong patient."""
    target = entry.target
    if study := ledger.parent(Level.STUDY, target.study):
        held_id, held_issuer = summaries.patient_of(study.attributes)
        sent_id, sent_issuer = summaries.patient_of(entry.study)
        if held_id != sent_id:
            raise Conflict(f"Its study is held under another Patient ID: {target.study}")
        if held_issuer and sent_issuer and held_issuer != sent_issuer:
            raise Conflict(f"Its study is held under another Issuer of Patient ID: {target.study}")
    series = ledger.parent(Level.SERIES, target.series)
    if series and series.study_uid != target.study:
        raise Conflict(f"Its series is held in another study: {series.study_uid}")
    if versions and versions[0].target != target:
        raise Conflict(f"Its SOP Instance UID is held under another parent: {versions[0].target}")


def _outcome(arrival: Arrival, result: Result, error: FilmroomError | None = None) -> Outcome:
    return Outcome(arrival.source, result, arrival.entry.sop_class, arrival.entry.target, error)
