"""Store objects. STOW-RS, C-STORE and `filmroom import` all come through `Ingest`.

An object that is reported as stored survives a crash, because of this order: spool and hash, check,
fsync, rename, fsync the folder, commit, and only then report. A batch shares the last three steps.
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
    Skipped,
    Unavailable,
    Unidentified,
    WrongClass,
)
from app.services import audit
from app.services.archive import Archive
from app.services.callers import Caller, Right
from app.services.ingestion.batch import Batch
from app.services.ingestion.outcomes import Outcome, Result, outcome_of
from app.services.ingestion.validation import ReceivedFile, validate
from app.storage.spool import SizeLimit, Spool

log = logging.getLogger(__name__)

# A batch is committed when it reaches either of these.
BATCH_FILES = 100
BATCH_HEADER_BYTES = 16 * MIB

REFUSALS = (Refused, LimitExceeded, Unavailable)
"""The errors that refuse one object, after which the next is still tried."""


class Ingest:
    """Stores objects in batches, and calls `report` once for each when its outcome is final.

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
        self._pending: list[ReceivedFile] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        if failure is None:
            self._commit()
        for received in self._pending:
            received.spool.discard()

    def spool(self, chunks: Iterable[bytes], limit: SizeLimit = "instance_size") -> Spool:
        """Write a stream to a temporary file, and return that closed spool."""
        spool = self.archive.incoming.new_spool(limit)
        try:
            for chunk in chunks:
                spool.write(chunk)
            spool.close()
        except BaseException:
            spool.discard()
            raise
        return spool

    def add(self, spool: Spool, source: str) -> None:
        """Validate the object in a closed spool, and add it to the pending batch or refuse it.

        The spool is taken over. `source` names the file or the part, for the report.
        """
        try:
            received = validate(self.archive, spool, source)
            self._check_destination(received.entry.target)
        except REFUSALS as error:
            with spool.open() as file:
                sop_class, uid = part10.claimed_uids(file, self.archive.limits)
            spool.discard()
            self.refuse(source, error, sop_class, uid)
            return
        except BaseException:
            spool.discard()
            raise
        try:
            if self._has_other_file_for(received):
                self._commit()  # or the two would be compared while the catalog is locked
        except BaseException:
            spool.discard()
            raise
        self._pending.append(received)
        header_bytes = sum(len(pending.entry.packed_json) for pending in self._pending)
        if len(self._pending) >= BATCH_FILES or header_bytes >= BATCH_HEADER_BYTES:
            self._commit()

    def refuse(self, source: str, error: FilmroomError, sop_class: str = "", uid: str = "") -> None:
        """Report an object as refused. The UIDs that it claims are left out unless well formed."""
        if not UID.fullmatch(sop_class):
            sop_class = ""
        target = Target(instance=uid if UID.fullmatch(uid) else None)
        self._conclude(Outcome(source, Result.REFUSED, sop_class, target, error))

    def _has_other_file_for(self, received: ReceivedFile) -> bool:
        """Tell whether the pending batch has other bytes under a file's SOP Instance UID."""
        uid, sha256 = received.uid, received.spool.sha256
        return any(each.uid == uid and each.spool.sha256 != sha256 for each in self._pending)

    def _check_destination(self, target: Target) -> None:
        """Refuse an object that the caller may not store, or that the URL does not name."""
        destination = self._destination
        if not self._caller.may_see(target.study):
            raise Unidentified("It is of a study that this credential does not cover")
        if destination is None:
            return
        if target.category != destination.category:
            resource = target.category.name if target.category else "studies"
            raise WrongClass(f"An object of this class is stored at /{resource}")
        if destination.study not in (None, target.study):
            raise Unidentified(f"It is of another study than the URL names: {target.study}")
        if destination.instance not in (None, target.instance):
            raise Unidentified(f"It is another instance than the URL names: {target.instance}")

    def _commit(self) -> None:
        """Commit the pending batch, and report on each of its objects."""
        batch = self._pending
        self._pending = []
        if not batch:
            return
        try:
            outcomes = Batch(self.archive, self._caller, batch).commit()
        except Unavailable as error:
            outcomes = [outcome_of(received, Result.REFUSED, error) for received in batch]
        finally:
            for received in batch:
                received.spool.discard()
        for outcome in outcomes:
            self._conclude(outcome)

    def _conclude(self, outcome: Outcome) -> None:
        """Log, count, audit and report an object's outcome."""
        if isinstance(outcome.error, Skipped):  # no object, so nothing to log, count or audit
            self._report(outcome)
            return
        # The source is left out: a file's name is often its patient's.
        subject = outcome.target.instance or "an object"
        if outcome.error:
            log.warning("Refused %s from %s: %s", subject, self._caller, outcome.error)
        elif outcome.pixel_fault:
            result = outcome.result.value
            log.warning("%s from %s: %s. %s", subject, self._caller, result, outcome.pixel_fault)
        else:
            is_routine = outcome.result in (Result.STORED, Result.UNCHANGED)
            level = logging.DEBUG if is_routine else logging.INFO
            log.log(level, "%s from %s: %s", subject, self._caller, outcome.result.value)
        self.archive.meter.add("received", outcome.result.name.lower())
        if not isinstance(outcome.error, NotDicom):
            event = audit.IMPORTED if self._caller.protocol == "cli" else audit.RECEIVED
            self.archive.audit_trail.record(
                self._caller, event, outcome.target.study, failed=bool(outcome.error)
            )
        self._report(outcome)
