"""The audit trail: who did what to which study (PS3.15 A.5.3)."""

import hashlib
import logging
import threading
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, NamedTuple

from app.catalog import maintenance
from app.catalog.database import Catalog, Connection
from app.catalog.repositories.audit_events import EVENTS
from app.catalog.repositories.base import now
from app.dicom.dump import printable
from app.errors import Unavailable
from app.services.callers import Caller

log = logging.getLogger(__name__)

DELAY = 0.25
"""The seconds for which `record` gathers events before it writes them."""

_FOLD = timedelta(minutes=5)
_MOST_PENDING = 20_000


@dataclass(frozen=True)
class Kind:
    name: str
    code: str
    action: str
    type_code: str = ""


KINDS = (
    STARTED := Kind("start", "110100", "E", "110120"),
    STOPPED := Kind("stop", "110100", "E", "110121"),
    RECEIVED := Kind("store", "110104", "C"),
    SENT := Kind("retrieve", "110104", "R"),
    IMPORTED := Kind("import", "110107", "C"),
    EXPORTED := Kind("export", "110106", "R"),
    ORDERED := Kind("order", "110109", "U"),
    PERFORMED := Kind("perform", "110111", "U"),
    QUERIED := Kind("query", "110112", "E"),
    DELETED := Kind("delete", "110105", "D"),
    DELETED_IN_PART := Kind("delete-part", "110103", "D"),
    PURGED := Kind("purge", "110103", "D"),
    RESTORED := Kind("restore", "110103", "C"),
    CORRECTED := Kind("correct", "110103", "U"),
    REVIEWED := Kind("qa", "110103", "U"),
    REFUSED := Kind("sign-in", "110114", "E", "110122"),
    RECONFIGURED := Kind("configure", "110113", "E", "110129"),
    SIGNED_OUT := Kind("sign-out", "110114", "E", "110123"),
    PREVIEWED := Kind("thumbnail", "110103", "R"),
    REQUESTED := Kind("request", "110103", "R"),
    COMMITTED := Kind("commit", "110103", "R"),
    REJECTED := Kind("reject", "110103", "U"),
    REINSTATED := Kind("reinstate", "110103", "U"),
    BACKED_UP := Kind("backup", "110106", "R"),
    RECOVERED := Kind("restore-backup", "110107", "C"),
    REINDEXED := Kind("reindex", "110100", "E"),
    TRAIL_READ := Kind("read-audit", "110101", "R"),
)
SIGNED_IN = REFUSED
"""The same event, when it succeeds."""

MOST_PATIENTS = 25
"""An answer that names more than this is a list, and not a look at any one of them."""


class _Occurrence(NamedTuple):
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
        return hashlib.sha256(repr(self).encode()).hexdigest()[:24]


def write(
    connection: Connection,
    caller: Caller,
    kind: Kind,
    study: str | None = None,
    detail: str = "",
    **known: Any,
) -> None:
    """Record an event within the transaction that does the thing."""
    occurrence = _occurrence(caller, kind, study, detail, False)
    EVENTS.extend(connection, [_row(_with_patient(connection, occurrence), 1) | known])


class Trail:
    """Records frequent events off the request's path, and folds those that are alike into one."""

    def __init__(self, catalog: Catalog) -> None:
        self._catalog = catalog
        self._pending: Counter[_Occurrence] = Counter()
        self._adding = threading.Lock()
        self._writing = threading.Lock()
        self._timer: threading.Timer | None = None

    def record(
        self,
        caller: Caller,
        kind: Kind,
        study: str | None = None,
        detail: str = "",
        failed: bool = False,
        patient_id: str | None = None,
    ) -> None:
        """Without `patient_id`, the event is under the study's patient."""
        occurrence = _occurrence(caller, kind, study, detail, failed)
        if patient_id:
            occurrence = occurrence._replace(patient_id=printable(patient_id[:512]))
        self._add({occurrence: 1})

    def record_query(
        self, caller: Caller, detail: str, patient_ids: Collection[str], study: str | None = None
    ) -> None:
        """One event under each patient that the query was for; or one under none."""
        named = sorted({*patient_ids} - {""}) if len(patient_ids) <= MOST_PATIENTS else []
        for patient_id in named or [""]:
            self.record(caller, QUERIED, study, detail, patient_id=patient_id)

    def flush(self) -> None:
        with self._writing:
            with self._adding:
                batch, self._pending, self._timer = self._pending, Counter(), None
            try:
                if batch:
                    self._catalog.write(lambda connection: _fold_in(connection, batch))
            except Unavailable as error:
                log.error("Audit events are held up: %s", error)
                self._add(dict(batch.most_common(_MOST_PENDING)), delay=20 * DELAY)

    def close(self) -> None:
        if self._timer:
            self._timer.cancel()
        self.flush()

    def _add(self, occurrences: dict[_Occurrence, int], delay: float = DELAY) -> None:
        with self._adding:
            self._pending.update(occurrences)
            if self._timer is None:
                self._timer = threading.Timer(delay, self.flush)
                self._timer.daemon = True
                self._timer.start()


def _occurrence(
    caller: Caller, kind: Kind, study: str | None, detail: str, failed: bool
) -> _Occurrence:
    who = printable(caller.name[:256]), caller.address, caller.protocol
    return _Occurrence(
        *who, kind, study and printable(study[:128]), printable(detail[:1000]), failed
    )


def _fold_in(connection: Connection, pending: Counter[_Occurrence]) -> None:
    batch: Counter[_Occurrence] = Counter()
    for occurrence, count in pending.items():
        batch[_with_patient(connection, occurrence)] += count
    EVENTS.take_turn(connection)
    by_fold = {occurrence.fold: occurrence for occurrence in batch}
    for event_id, fold, count in maintenance.recent_events(
        connection, list(by_fold), now() - _FOLD
    ):
        if alike := by_fold.pop(fold, None):
            EVENTS.update(connection, {"count": count + batch[alike]}, id=event_id)
    EVENTS.extend(connection, [_row(each, batch[each]) for each in by_fold.values()])


def _with_patient(connection: Connection, occurrence: _Occurrence) -> _Occurrence:
    if occurrence.patient_id or not occurrence.study:
        return occurrence
    return occurrence._replace(patient_id=maintenance.patient_id(connection, occurrence.study))


def _row(occurrence: _Occurrence, count: int) -> dict[str, Any]:
    row, kind = occurrence._asdict(), occurrence.kind
    del row["kind"]
    described = {"code": kind.code, "name": kind.name, "action": kind.action}
    return row | described | {"fold": occurrence.fold, "count": count}
