"""`filmroom verify`: check the catalog, the journal, the files and their copies, and mend them."""

import logging
import math
import time
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

from app import file_keys
from app.catalog import journal, registers
from app.catalog.queue import Job
from app.errors import Archived, Unavailable, Unreachable
from app.services import adoption, copies, mending, sources, transfer
from app.services import journal as journals
from app.services.adoption import REINDEX
from app.services.archive import BACKUP_MARKER, Archive
from app.services.faults import Fault, Report
from app.services.inventory import Holding, holdings_of, unlisted
from app.services.jobs import Unfinished
from app.services.mending import verdict
from app.services.reindexing import reindex
from app.storage.places import Place
from app.storage.spool import disk_errors
from app.wording import counted

__all__ = [
    "REINDEX",
    "Fault",
    "Holding",
    "Report",
    "holdings_of",
    "reindex",
    "run_verify",
    "unlisted",
    "verdict",
    "verify",
]

log = logging.getLogger(__name__)

VERIFY = "verify"
"""A kind of job."""
FAULTS = "faults"
"""The mark that holds how many the last check found, and left."""

LONGEST_ELSEWHERE = 3600
_LONGEST_INGEST = 60
_FAILURES_IN_AN_OUTAGE = 5


def verify(
    archive: Archive,
    report: Report,
    repair: bool = False,
    more: Sequence[Path | str] = (),
    clear_orphans: bool = False,
) -> int:
    """Rehash every file, and give how many. It is safe while the archive is in use.

    With `repair`, the archive, its copies, its backups and `more` are mended from each other.
    """
    left: Counter[str] = Counter()

    def count_and_report(fault: Fault) -> None:
        left[fault.kind] += fault.remedy is None
        report(fault)

    try:
        archive.catalog.check_integrity()
        replicas = _replicas(archive, repair, more, count_and_report)
        _check_own_journal(archive, repair, count_and_report)
        count = _check_files(archive, replicas, repair, count_and_report)
        orphans = _orphans(archive)
        if clear_orphans:
            places = [each.place for each in replicas]
            orphans = _clear(archive, orphans, places, count_and_report)
        for key in orphans:
            count_and_report(Fault("orphan", key))
    except Unavailable:
        left["unchecked"] += 1  # a check that could not end must not read as a clean one
        raise
    finally:
        with suppress(Unavailable):
            archive.catalog.write(partial(registers.set_mark, name=FAULTS, value=left.total()))
    return count


def run_verify(archive: Archive, job: Job) -> dict[str, Any]:
    found: list[Fault] = []
    result: dict[str, Any] = {"files": verify(archive, found.append, repair=True)}
    faults = [each for each in found if not each.remedy]
    for fault in found[:1000]:
        log.log(logging.WARNING if fault.remedy else logging.ERROR, "%s", fault)
    if mended := len(found) - len(faults):
        result["mended"] = mended
    if faults:
        result["faults"] = [asdict(each) for each in faults[:1000]]
        raise Unfinished(
            f"The catalog disagrees with {counted(len(faults), 'file')}", result, may_pass=False
        )
    return result


class _Replica:
    """A copy or a backup, while it is being checked."""

    def __init__(self, archive: Archive, place: Place, repair: bool, report: Report) -> None:
        self.place = place
        self._archive = archive
        self._repair = repair
        self._report = report
        self._is_copy = place.name in archive.copy_names
        self._awaited: set[str] | None = set()
        self._failures = 0

    def check_journal(self) -> None:
        archive, place = self._archive, self.place
        with disk_errors(), archive.lock(transfer.lock_name(place), alone=True, wait=True):
            last = journals.check_history(archive.catalog, place)
            if self._is_copy:
                last = copies.entries_copied(archive, place)
            for fault in journals.compare(archive.catalog, place, last, self._repair):
                self._report(replace(fault, place=place.name))

    def check(self, held: Holding, sound: Sequence[Place]) -> None:
        """`sound` are the places to mend it from."""
        if self._failures >= _FAILURES_IN_AN_OUTAGE:
            return
        try:
            fault = self._fault_of(held)
            self._failures = 0
        except Unavailable as error:
            fault = Fault("unreadable", held.key, f"{held.what} ({error})")
            self._failures += not isinstance(error, Archived)
        if fault is None or unlisted(self._archive, [held.key]):
            return
        others = [each for each in sound if each is not self.place]
        may_mend = self._repair and fault.kind != "unreadable"
        is_mended = may_mend and mending.copy_from_any(self.place, others, held.key, held.sha256)
        self._report(replace(fault, place=self.place.name, remedy="mended" if is_mended else None))
        if self._failures >= _FAILURES_IN_AN_OUTAGE:
            self._report(Fault("unreadable", "", "all the other files", place=self.place.name))

    def _fault_of(self, held: Holding) -> Fault | None:
        if self.place.has(held.key, held.sha256):
            return None
        if self.place.files.stat(held.key) is None and self._is_awaited(held.key):
            return None
        if self.place.has(held.key, held.sha256):  # it has been copied just now
            return None
        return Fault(
            "damaged" if self.place.files.stat(held.key) else "missing", held.key, held.what
        )

    def _is_awaited(self, key: str) -> bool:
        """Whether it is too new for this place to have it."""
        if not self._is_copy:
            marker = Path(self.place.name, BACKUP_MARKER)
            return (
                not marker.exists() or (file_keys.arrival_of(key) or 0) > marker.stat().st_mtime_ns
            )
        if self._awaited is not None and key not in self._awaited:
            self._awaited = copies.awaited(self._archive, self.place)
        return self._awaited is None or key in self._awaited


def _replicas(
    archive: Archive, repair: bool, more: Sequence[Path | str], report: Report
) -> list[_Replica]:
    """Those that can be reached, with their journals checked."""
    named = [sources.named(archive, each) for each in more]
    backups = sources.backups(archive) if repair else []
    found = []
    for place in sources.distinct([*named, *backups, *archive.copies]):
        replica = _Replica(archive, place, repair, report)
        try:
            if place.name in archive.copy_names:
                copies.check_present(archive, place)
                if repair:
                    copies.catch_up(archive, place, faults=[])  # the check comes upon them again
            replica.check_journal()
            found.append(replica)
        except Unavailable as error:
            report(Fault("unreadable", "", str(error), place=place.name))
    return found


def _check_own_journal(archive: Archive, repair: bool, report: Report) -> None:
    with archive.catalog.read() as connection:
        last = journal.last_number(connection)
    try:
        archive.journal.flush()
    except Unavailable as error:
        report(Fault("unreadable", "", f"the journal, which cannot be brought up to date. {error}"))
        return
    for fault in journals.compare(archive.catalog, archive.place, last, repair):
        report(fault)


def _check_files(
    archive: Archive, replicas: Sequence[_Replica], repair: bool, report: Report
) -> int:
    """One file that the bucket fails on does not hide the rest. Several in a row are an outage."""
    others, count = [each.place for each in replicas], 0
    failures: list[Unreachable] = []
    in_a_row = 0
    for held in holdings_of(archive):
        count += 1
        try:
            fault, in_a_row = mending.fault_of(archive, held), 0
        except Unreachable as error:
            failures.append(error)
            if (in_a_row := in_a_row + 1) == _FAILURES_IN_AN_OUTAGE:
                raise
            continue
        if fault:
            may_mend = repair and fault.kind != "unreadable"
            is_mended = may_mend and mending.mend(archive, held.key, held.sha256, others)
            report(replace(fault, remedy="mended" if is_mended else None))
        for replica in replicas:
            replica.check(held, [archive.place, *others])
    if failures:
        raise Unreachable(f"{counted(len(failures), 'file')} could not be checked. {failures[0]}")
    return count


def _orphans(archive: Archive) -> list[str]:
    strays = unlisted(archive, archive.files.keys())
    # A file is in its place a moment before it is in the catalog.
    deadline = time.monotonic() + _LONGEST_INGEST
    while archive.incoming.intended() & set(strays) and time.monotonic() < deadline:
        archive.incoming.sweep()
        time.sleep(0.2)
    # What other nodes are about to commit cannot be seen from here, but is recent.
    is_alone = not (strays and archive.catalog.has_other_users())
    latest = math.inf if is_alone else time.time() - LONGEST_ELSEWHERE
    with suppress(Unavailable):  # a purge removes its files a moment after its commit
        archive.journal.flush()
    settled = (key for key in strays if (s := archive.files.stat(key)) and s.written_at < latest)
    return unlisted(archive, settled)


def _clear(
    archive: Archive, orphans: list[str], others: Sequence[Place], report: Report
) -> list[str]:
    """List each orphan that is a sound instance, set the others aside, and give any that remain."""
    if not orphans:
        return []
    decided = journals.decided(archive.catalog)
    wanted = [key for key in orphans if key not in decided.retired_files]
    for key in wanted:
        if (checksum := decided.checksum_of(key)) and not archive.place.has(key, checksum):
            mending.copy_from_any(archive.place, others, key, checksum)
    reasons: dict[str, Fault] = {}
    added = adoption.adopt(archive, wanted, decided, lambda e: reasons.setdefault(e.key, e))
    remaining = []
    for key in orphans:
        if key in added:
            report(Fault("orphan", key, remedy="added"))
            continue
        reason = reasons.get(key, Fault("orphan", key, "it had been purged or replaced"))
        if reason.kind != "unreadable" or not file_keys.arrival_of(key):  # else it may yet be read
            archive.files.set_aside([key])
        if archive.files.stat(key):
            remaining.append(key)
        elif reason.kind == "damaged":  # an instance is lost with it, which is no repair
            report(replace(reason, what="now set aside, as no copy or backup has it intact"))
        else:
            report(replace(reason, remedy="set aside"))
    return remaining
