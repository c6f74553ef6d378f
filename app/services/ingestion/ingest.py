"""Store objects. STOW-RS, C-STORE and `filmroom import` all come through `Intake`.

The order is the promise: spool and hash, check, fsync, rename, fsync the folder, commit, and only
then report. A batch shares the last three steps.
"""

import logging
from collections.abc import Callable, Iterable
from typing import Self

from app.catalog.records import Target
from app.config import MIB
from app.dicom import part10
from app.dicom.uids import UID
from app.errors import (
    FilmroomError,
    LimitExceeded,
    NotDicom,
    Refused,
    Unavailable,
    Unidentified,
    WrongClass,
)
from app.services import audit
from app.services.archive import Archive
from app.services.callers import Caller, Right
from app.services.ingestion.batch import Batch, Outcome, Result, outcome_of
from app.services.ingestion.validation import Arrival, examine
from app.storage.spool import SizeLimit, Spool

log = logging.getLogger(__name__)

BATCH_FILES = 100
BATCH_HEADER_BYTES = 16 * MIB

REFUSALS = (Refused, LimitExceeded, Unavailable)
"""The errors that cost one object and let the next be tried."""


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
        if not self._caller.may_see(target.study):
            raise Unidentified("It is of a study that this credential does not cover")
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
            outcomes = Batch(self.archive, self._caller, batch).commit()
        except Unavailable as error:
            outcomes = [outcome_of(arrival, Result.REFUSED, error) for arrival in batch]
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
        self.archive.meter.add("received", outcome.result.name.lower())
        if not isinstance(outcome.error, NotDicom):
            event = audit.IMPORTED if self._caller.protocol == "cli" else audit.RECEIVED
            self.archive.trail.record(
                self._caller, event, outcome.target.study, failed=bool(outcome.error)
            )
        self._report(outcome)
