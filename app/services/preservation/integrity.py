"""Check and repair the catalog, the journal, the files and their copies, for `filmroom verify`."""

import logging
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
from app.services.jobs import Stopped, Unfinished, stop_if_cancelled
from app.services.preservation import copy_checks, orphans
from app.services.preservation.copy_checks import FAILURES_IN_AN_OUTAGE, CopyChecker
from app.services.stored_files.inventory import list_catalogued_files
from app.services.stored_files.repair import find_fault, repair_file
from app.wording import counted

log = logging.getLogger(__name__)

VERIFY = "verify"
"""The kind of job that checks the archive every `verify_days`."""
FAULT_COUNT_MARK = "faults"
"""The mark that holds how many faults the last check found, and did not repair."""

ORPHAN_GRACE_SECONDS = 3600
"""The seconds that another node may take to commit a file, before which it is no orphan."""

_MAX_FAULTS_SHOWN = 1000


def verify(
    archive: Archive,
    report: Report,
    repair: bool = False,
    more: Sequence[Path | str] = (),
    clear_orphans: bool = False,
) -> int:
    """Rehash every file, and return how many there are. It is safe while the archive is in use.

    With `repair`, the archive, its copies, its backups and `more` are repaired from each other.
    """
    unrepaired_count = 0
    is_cancelled = False

    def count_and_report(fault: Fault) -> None:
        nonlocal unrepaired_count
        if fault.remedy is None:
            unrepaired_count += 1
        report(fault)

    try:
        archive.catalog.check_integrity()
        checkers = copy_checks.start_checks(archive, repair, more, count_and_report)
        _check_own_journal(archive, repair, count_and_report)
        file_count = _check_files(archive, checkers, repair, count_and_report)
        _check_orphans(archive, checkers, clear_orphans, count_and_report)
    except Unavailable:
        unrepaired_count += 1  # a check that could not end must not read as a clean one
        raise
    except Stopped:
        is_cancelled = True
        raise
    finally:
        if unrepaired_count or not is_cancelled:  # a part of a check must not clear the last count
            with suppress(Unavailable):
                archive.catalog.write(
                    partial(marks.set_mark, name=FAULT_COUNT_MARK, value=unrepaired_count)
                )
    return file_count


def run_verify(archive: Archive, job: Job) -> dict[str, Any]:
    """Run the recurring check, which repairs what it can. The job fails if any fault is left."""
    faults: list[Fault] = []
    result: dict[str, Any] = {"files": verify(archive, faults.append, repair=True)}
    for fault in faults[:_MAX_FAULTS_SHOWN]:
        log.log(logging.WARNING if fault.remedy else logging.ERROR, "%s", fault)
    unrepaired = [fault for fault in faults if not fault.remedy]
    repaired_count = len(faults) - len(unrepaired)
    if repaired_count:
        result["mended"] = repaired_count
    if unrepaired:
        result["faults"] = [asdict(fault) for fault in unrepaired[:_MAX_FAULTS_SHOWN]]
        message = f"The catalog disagrees with {counted(len(unrepaired), 'file')}"
        raise Unfinished(message, result, may_pass=False)
    return result


def _check_own_journal(archive: Archive, repair: bool, report: Report) -> None:
    """Compare the journal in the archive's own storage with the catalog's copy of it."""
    with archive.catalog.read() as connection:
        last = recorder.last_number(connection)
    try:
        archive.journal.flush()
    except Unavailable as error:
        report(Fault("unreadable", "", f"the journal, which cannot be brought up to date. {error}"))
        return
    for fault in journals.compare(archive.catalog, archive.location, last, repair):
        report(fault)


def _check_files(
    archive: Archive, checkers: Sequence[CopyChecker], repair: bool, report: Report
) -> int:
    """Rehash each catalogued file in every location, and return how many files there are.

    One file that the bucket fails on does not hide the rest. Several in a row are an outage.
    """
    others = [checker.location for checker in checkers]
    file_count = 0
    failures: list[Unreachable] = []
    failures_in_a_row = 0
    for file in list_catalogued_files(archive):
        stop_if_cancelled()
        file_count += 1
        try:
            fault = find_fault(archive, file)
        except Unreachable as error:
            failures.append(error)
            failures_in_a_row += 1
            if failures_in_a_row == FAILURES_IN_AN_OUTAGE:
                raise
            continue
        failures_in_a_row = 0
        if fault:
            may_repair = repair and fault.kind != "unreadable"
            if may_repair and repair_file(archive, file.key, file.sha256, others):
                fault = replace(fault, remedy="mended")
            report(fault)
        for checker in checkers:
            checker.check_file(file, [archive.location, *others])
    if failures:
        raise Unreachable(f"{counted(len(failures), 'file')} could not be checked. {failures[0]}")
    return file_count


def _check_orphans(
    archive: Archive, checkers: Sequence[CopyChecker], clear_orphans: bool, report: Report
) -> None:
    """Report the files that the catalog lacks, or with `clear_orphans` index or set them aside."""
    keys = orphans.find(archive, ORPHAN_GRACE_SECONDS)
    # Only its archive may add to a backup's journal.
    may_clear = clear_orphans and not archive.is_backup
    for checker in checkers:
        keys += checker.check_extra_files(take=may_clear)
    if may_clear:
        others = [checker.location for checker in checkers]
        keys = orphans.clear(archive, keys, others, report)
    for key in keys:
        report(Fault("orphan", key))
