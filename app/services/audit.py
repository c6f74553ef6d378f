"""Record the audit trail: who did what to which study (PS3.15 A.5.3).

`write` records an event in the transaction that causes it. `AuditTrail` records frequent events,
such as queries and retrievals, in the background, and holds them on disk while the catalog
does not take them.
"""

import hashlib
import json
import logging
import threading
import time
from collections import Counter
from collections.abc import Collection
from dataclasses import astuple, dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any, NamedTuple

from app.catalog import study_lookups
from app.catalog.database import Catalog, Connection
from app.catalog.repositories import audit_events
from app.catalog.repositories.audit_events import EVENTS
from app.catalog.repositories.base import now
from app.dicom.dump import printable
from app.errors import Unavailable
from app.services.callers import Caller
from app.storage.held_events import HeldEvent, HeldEvents

log = logging.getLogger(__name__)

WRITE_DELAY = 0.25
"""The seconds for which `AuditTrail.record` gathers events before it writes them."""

MAX_PATIENTS = 25
"""An answer that names more patients than this is a list, and not a look at any one of them."""

_FOLDING_PERIOD = timedelta(minutes=5)
"""For how long an event's repetitions only add to the count in its row."""

_RETRY_DELAY = 20 * WRITE_DELAY
_MAX_PENDING = 20_000

# The lengths at which a caller's texts are cut.
_MAX_USER_LENGTH = 256
_MAX_STUDY_UID_LENGTH = 128
_MAX_PATIENT_ID_LENGTH = 512
_MAX_DETAIL_LENGTH = 1000


class EventId:
    """The codes of DICOM's audit events. They are plain strings; see `_Occurrence.fold`."""

    APPLICATION_ACTIVITY = "110100"
    AUDIT_LOG_USED = "110101"
    INSTANCES_ACCESSED = "110103"
    INSTANCES_TRANSFERRED = "110104"
    STUDY_DELETED = "110105"
    EXPORT = "110106"
    IMPORT = "110107"
    ORDER_RECORD = "110109"
    PROCEDURE_RECORD = "110111"
    QUERY = "110112"
    SECURITY_ALERT = "110113"
    USER_AUTHENTICATION = "110114"


class EventType:
    """The codes that narrow an `EventId` down."""

    APPLICATION_START = "110120"
    APPLICATION_STOP = "110121"
    LOGIN = "110122"
    LOGOUT = "110123"
    SECURITY_CONFIGURATION = "110129"


@dataclass(frozen=True)
class Kind:
    """A kind of audit event."""

    name: str
    """The archive's own word for the event, as the API shows it."""
    code: str
    """An `EventId`."""
    action: str
    """C, R, U, D or E: create, read, update, delete or execute."""
    type_code: str = ""
    """An `EventType`, if the event has one."""


# Each kind gets its name here, so that none can be left out of the list.
KINDS = (
    STARTED := Kind("start", EventId.APPLICATION_ACTIVITY, "E", EventType.APPLICATION_START),
    STOPPED := Kind("stop", EventId.APPLICATION_ACTIVITY, "E", EventType.APPLICATION_STOP),
    RECEIVED := Kind("store", EventId.INSTANCES_TRANSFERRED, "C"),
    SENT := Kind("retrieve", EventId.INSTANCES_TRANSFERRED, "R"),
    IMPORTED := Kind("import", EventId.IMPORT, "C"),
    EXPORTED := Kind("export", EventId.EXPORT, "R"),
    ORDERED := Kind("order", EventId.ORDER_RECORD, "U"),
    PERFORMED := Kind("perform", EventId.PROCEDURE_RECORD, "U"),
    QUERIED := Kind("query", EventId.QUERY, "E"),
    DELETED := Kind("delete", EventId.STUDY_DELETED, "D"),
    DELETED_IN_PART := Kind("delete-part", EventId.INSTANCES_ACCESSED, "D"),
    PURGED := Kind("purge", EventId.INSTANCES_ACCESSED, "D"),
    RESTORED := Kind("restore", EventId.INSTANCES_ACCESSED, "C"),
    CORRECTED := Kind("correct", EventId.INSTANCES_ACCESSED, "U"),
    REVIEWED := Kind("qa", EventId.INSTANCES_ACCESSED, "U"),
    REFUSED := Kind("sign-in", EventId.USER_AUTHENTICATION, "E", EventType.LOGIN),
    RECONFIGURED := Kind(
        "configure", EventId.SECURITY_ALERT, "E", EventType.SECURITY_CONFIGURATION
    ),
    SIGNED_OUT := Kind("sign-out", EventId.USER_AUTHENTICATION, "E", EventType.LOGOUT),
    PREVIEWED := Kind("thumbnail", EventId.INSTANCES_ACCESSED, "R"),
    REQUESTED := Kind("request", EventId.INSTANCES_ACCESSED, "R"),
    COMMITTED := Kind("commit", EventId.INSTANCES_ACCESSED, "R"),
    REJECTED := Kind("reject", EventId.INSTANCES_ACCESSED, "U"),
    REINSTATED := Kind("reinstate", EventId.INSTANCES_ACCESSED, "U"),
    BACKED_UP := Kind("backup", EventId.EXPORT, "R"),
    RECOVERED := Kind("restore-backup", EventId.IMPORT, "C"),
    REINDEXED := Kind("reindex", EventId.APPLICATION_ACTIVITY, "E"),
    TRAIL_READ := Kind("read-audit", EventId.AUDIT_LOG_USED, "R"),
)
SIGNED_IN = REFUSED
"""A sign-in that succeeds is the same kind of event as one that is refused."""


class _Occurrence(NamedTuple):
    """An event without its time. Occurrences that are equal are counted in one row."""

    user: str
    address: str
    protocol: str
    kind: Kind
    study: str | None
    detail: str
    failed: bool
    patient_id: str | None = None

    @property
    def fold(self) -> str:
        """The stored digest by which the row of an equal occurrence is found.

        It is taken from the `repr`, so the names of this class, `Kind` and their fields are in it.
        """
        return hashlib.sha256(repr(self).encode()).hexdigest()[:24]

    def to_json(self) -> str:
        return json.dumps(self._asdict() | {"kind": astuple(self.kind)})

    @classmethod
    def from_json(cls, text: str) -> "_Occurrence":
        fields = json.loads(text)
        return cls(**fields | {"kind": Kind(*fields["kind"])})


def write(
    connection: Connection,
    caller: Caller,
    kind: Kind,
    study: str | None = None,
    detail: str = "",
    **known: Any,
) -> None:
    """Record an event within the transaction that causes it.

    Further keywords set the event's columns: `failed`, or a `patient_id` other than the study's.
    """
    occurrence = _occurrence(caller, kind, study, detail, failed=False)
    row = _row(_with_patient(connection, occurrence), count=1)
    EVENTS.extend(connection, [row | known])


class AuditTrail:
    """Records frequent events off the request's path, and folds equal events into one row.

    Events that the catalog does not take are held in the folder `data`, or without one in memory.
    """

    def __init__(self, catalog: Catalog, data: Path | None = None) -> None:
        self._catalog = catalog
        self._held = HeldEvents(data, _FOLDING_PERIOD.total_seconds()) if data else None
        self._is_held_up = False
        self._pending: Counter[_Occurrence] = Counter()
        self._pending_lock = threading.Lock()
        self._flush_lock = threading.Lock()
        self._timer: threading.Timer | None = None
        self._timer_due_at = 0.0

    def record(
        self,
        caller: Caller,
        kind: Kind,
        study: str | None = None,
        detail: str = "",
        failed: bool = False,
        patient_id: str | None = None,
    ) -> None:
        """Queue an event. Without `patient_id`, it is recorded under the study's patient."""
        occurrence = _occurrence(caller, kind, study, detail, failed)
        if patient_id:
            patient_id = printable(patient_id[:_MAX_PATIENT_ID_LENGTH])
            occurrence = occurrence._replace(patient_id=patient_id)
        self._queue({occurrence: 1})

    def record_query(
        self, caller: Caller, detail: str, patient_ids: Collection[str], study: str | None = None
    ) -> None:
        """Queue a query's event under each patient that it was for.

        A query for no patient, or for more than `MAX_PATIENTS`, is one event that names none.
        """
        named_ids = sorted(set(patient_ids) - {""}) if len(patient_ids) <= MAX_PATIENTS else []
        if not named_ids:
            self.record(caller, QUERIED, study, detail)
        for patient_id in named_ids:
            self.record(caller, QUERIED, study, detail, patient_id=patient_id)

    def record_now(self, caller: Caller, kind: Kind) -> None:
        """Write an event in a row of its own, or else hold it. No thread is left running."""
        try:
            self._write_held()
            self._catalog.write(lambda connection: write(connection, caller, kind))
        except Unavailable as error:
            log.error("Audit events are held up: %s", error)
            self._hold(Counter([_occurrence(caller, kind, None, "", failed=False)]))

    def resume(self) -> None:
        """Have the events that earlier processes left on disk written in the background."""
        self._queue({})

    def flush(self) -> None:
        """Write the held and the queued events. Failing that, hold them and try again later."""
        with self._flush_lock:
            with self._pending_lock:
                batch = self._pending
                self._pending = Counter()
                self._cancel_timer()
            try:
                has_backlog = self._write_held()
                if batch:
                    self._catalog.write(lambda connection: _write_folded(connection, batch))
            except Unavailable as error:
                if not self._is_held_up:
                    log.error("Audit events are held up: %s", error)
                self._is_held_up = True
                self._hold(batch)
                self._queue({}, delay=_RETRY_DELAY)
            else:
                self._is_held_up = False
                if has_backlog:
                    self._queue({})

    def close(self) -> None:
        """Write or hold the queued events without waiting for the timer."""
        # Without events of its own, this may be an archive that has been refused, or a backup.
        if self._pending or self._is_held_up:
            self.flush()
        with self._flush_lock, self._pending_lock:
            self._cancel_timer()
            if self._pending:
                log.error("%s audit events are lost", self._pending.total())

    def _write_held(self) -> bool:
        """Write the oldest of the events on disk, and tell whether any are left."""

        def write_events(events: list[HeldEvent]) -> None:
            self._catalog.write(lambda connection: _write_once(connection, events))

        return self._held is not None and self._held.hand_over(write_events)

    def _hold(self, batch: Counter[_Occurrence]) -> None:
        """Keep events on disk, or else as many as there is room for in memory."""
        if batch and self._held:
            texts = Counter({occurrence.to_json(): count for occurrence, count in batch.items()})
            try:
                self._held.add(texts, at=time.time())
                return
            except Unavailable as error:
                log.error("Audit events cannot be held on disk: %s", error)
        kept = Counter(dict(batch.most_common(_MAX_PENDING)))
        if lost_count := batch.total() - kept.total():
            log.error("%s audit events are lost", lost_count)
        with self._pending_lock:
            self._pending.update(kept)

    def _queue(self, counts: dict[_Occurrence, int], delay: float = WRITE_DELAY) -> None:
        """Add occurrences to the pending ones, and have them flushed within `delay` seconds."""
        due_at = time.monotonic() + delay
        with self._pending_lock:
            self._pending.update(counts)
            if self._timer is None or due_at < self._timer_due_at:
                self._cancel_timer()
                self._timer = threading.Timer(delay, self.flush)
                self._timer_due_at = due_at
                self._timer.daemon = True
                self._timer.start()

    def _cancel_timer(self) -> None:
        """Stop the timer. The caller holds the lock on the pending events."""
        if self._timer:
            self._timer.cancel()
        self._timer = None


def _occurrence(
    caller: Caller, kind: Kind, study: str | None, detail: str, failed: bool
) -> _Occurrence:
    """Describe an event, with the texts that a caller can choose cut short and made printable."""
    return _Occurrence(
        user=printable(caller.name[:_MAX_USER_LENGTH]),
        address=caller.address,
        protocol=caller.protocol,
        kind=kind,
        study=printable(study[:_MAX_STUDY_UID_LENGTH]) if study else study,
        detail=printable(detail[:_MAX_DETAIL_LENGTH]),
        failed=failed,
    )


def _write_folded(connection: Connection, pending: Counter[_Occurrence]) -> None:
    """Add each occurrence's count to the recent row of an equal one, or else give it a new row."""
    counts: Counter[_Occurrence] = Counter()
    for occurrence, count in pending.items():
        counts[_with_patient(connection, occurrence)] += count
    EVENTS.lock_id_order(connection)
    unwritten = {occurrence.fold: occurrence for occurrence in counts}
    recent_events = audit_events.recent_events(connection, list(unwritten), now() - _FOLDING_PERIOD)
    for event_id, fold, stored_count in recent_events:
        if repeated := unwritten.pop(fold, None):
            EVENTS.update(connection, {"count": stored_count + counts[repeated]}, id=event_id)
    new_rows = [_row(occurrence, counts[occurrence]) for occurrence in unwritten.values()]
    EVENTS.extend(connection, new_rows)


def _write_once(connection: Connection, events: list[HeldEvent]) -> None:
    """Give each held event a row with its own time, unless it has been given one already."""
    EVENTS.lock_id_order(connection)
    unwritten = {event.id: event for event in events}
    since = datetime.fromtimestamp(min(event.first_at for event in events), UTC)
    for row_id, fold, count in list(audit_events.recent_events(connection, [*unwritten], since)):
        EVENTS.update(connection, {"count": max(count, unwritten.pop(fold).count)}, id=row_id)
    new_rows = []
    for event in unwritten.values():
        occurrence = _with_patient(connection, _Occurrence.from_json(event.text))
        at = datetime.fromtimestamp(event.first_at, UTC)
        new_rows.append(_row(occurrence, event.count) | {"at": at, "fold": event.id})
    EVENTS.extend(connection, new_rows)


def _with_patient(connection: Connection, occurrence: _Occurrence) -> _Occurrence:
    """Fill in the Patient ID of the occurrence's study, unless it names a patient already."""
    if occurrence.patient_id or not occurrence.study:
        return occurrence
    return occurrence._replace(patient_id=study_lookups.patient_id_of(connection, occurrence.study))


def _row(occurrence: _Occurrence, count: int) -> dict[str, Any]:
    return {
        "user": occurrence.user,
        "address": occurrence.address,
        "protocol": occurrence.protocol,
        "study": occurrence.study,
        "detail": occurrence.detail,
        "failed": occurrence.failed,
        "patient_id": occurrence.patient_id,
        "code": occurrence.kind.code,
        "name": occurrence.kind.name,
        "action": occurrence.kind.action,
        "fold": occurrence.fold,
        "count": count,
    }
