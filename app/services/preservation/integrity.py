"""`filmroom verify`: check the catalog, the journal, the files and their copies, and mend them."""

import logging
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

from app.catalog.journal import recorder
from app.catalog.repositories import marks
from app.catalog.repositories.job_queue import Job
from app.errors import Unavailable, Unreachable
from app.services import journal as journals
from app.services.archive import Archive
from app.services.faults import Fault, Report
from app.services.jobs import Unfinished
from app.services.preservation import orphans
from app.services.preservation.copy_checks import FAILURES_IN_AN_OUTAGE, Replica, reachable
from app.services.stored_files import repair as stored_files_repair
from app.services.stored_files.inventory import holdings_of
from app.wording import counted

log = logging.getLogger(__name__)

VERIFY = "verify"
"""A kind of job."""
FAULTS = "faults"
"""The mark that holds how many the last check found, and left."""

LONGEST_ELSEWHERE = 3600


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
        replicas = reachable(archive, repair, more, count_and_report)
        _check_own_journal(archive, repair, count_and_report)
        count = _check_files(archive, replicas, repair, count_and_report)
        strays = orphans.find(archive, LONGEST_ELSEWHERE)
        # Only its archive may add to a backup's journal.
        clear_orphans = clear_orphans and not archive.is_backup
        for replica in replicas:
            strays += replica.check_extras(take=clear_orphans)
        if clear_orphans:
            places = [each.place for each in replicas]
            strays = orphans.clear(archive, strays, places, count_and_report)
        for key in strays:
            count_and_report(Fault("orphan", key))
    except Unavailable:
        left["unchecked"] += 1  # a check that could not end must not read as a clean one
        raise
    finally:
        with suppress(Unavailable):
            archive.catalog.write(partial(marks.set_mark, name=FAULTS, value=left.total()))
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


def _check_own_journal(archive: Archive, repair: bool, report: Report) -> None:
    with archive.catalog.read() as connection:
        last = recorder.last_number(connection)
    try:
        archive.journal.flush()
    except Unavailable as error:
        report(Fault("unreadable", "", f"the journal, which cannot be brought up to date. {error}"))
        return
    for fault in journals.compare(archive.catalog, archive.place, last, repair):
        report(fault)


def _check_files(
    archive: Archive, replicas: Sequence[Replica], repair: bool, report: Report
) -> int:
    """One file that the bucket fails on does not hide the rest. Several in a row are an outage."""
    others, count = [each.place for each in replicas], 0
    failures: list[Unreachable] = []
    in_a_row = 0
    for held in holdings_of(archive):
        count += 1
        try:
            fault, in_a_row = stored_files_repair.fault_of(archive, held), 0
        except Unreachable as error:
            failures.append(error)
            if (in_a_row := in_a_row + 1) == FAILURES_IN_AN_OUTAGE:
                raise
            continue
        if fault:
            may_mend = repair and fault.kind != "unreadable"
            is_mended = may_mend and stored_files_repair.mend(
                archive, held.key, held.sha256, others
            )
            report(replace(fault, remedy="mended" if is_mended else None))
        for replica in replicas:
            replica.check(held, [archive.place, *others])
    if failures:
        raise Unreachable(f"{counted(len(failures), 'file')} could not be checked. {failures[0]}")
    return count
