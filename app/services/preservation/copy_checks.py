"""Check a copy or a backup against the archive, for `filmroom verify`."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from app import file_keys
from app.errors import FileWithheld, Unavailable
from app.services import journal as journals
from app.services.archive import BACKUP_MARKER, Archive
from app.services.faults import Fault, Report
from app.services.preservation import copies, orphans
from app.services.recovery import sources, transfer
from app.services.stored_files.inventory import CataloguedFile, filter_uncatalogued
from app.services.stored_files.repair import copy_from_any
from app.storage.disk_errors import translate_disk_errors
from app.storage.locations import Location

FAILURES_IN_AN_OUTAGE = 5
"""After this many failures in a row, the fault is taken to be the location's, not its files'."""


class CopyChecker:
    """Checks one copy or backup, file by file. With `repair`, it also repairs what it can."""

    def __init__(self, archive: Archive, location: Location, repair: bool, report: Report) -> None:
        self.location = location
        self._archive = archive
        self._repair = repair
        self._report = report
        self._is_copy = location.name in archive.copy_names
        self._pending_keys: set[str] | None = set()
        """The keys that the copy job had yet to copy when last asked; None for all keys."""
        self._failures_in_a_row = 0

    def check_journal(self) -> None:
        """Report each journal file that differs from the catalog's, among those it should have."""
        archive = self._archive
        lock = transfer.lock_name(self.location)
        with translate_disk_errors(), archive.locks.named(lock, alone=True, wait=True):
            last = journals.check_history(archive.catalog, self.location)
            if self._is_copy:
                last = copies.last_entry_copied(archive, self.location)
            for fault in journals.compare(archive.catalog, self.location, last, self._repair):
                self._report_here(fault)

    def check_file(self, file: CataloguedFile, repair_sources: Sequence[Location]) -> None:
        """Rehash one file, and report it if it is missing or damaged."""
        if self._is_out_of_reach:
            return
        try:
            fault = self._fault_of(file)
            self._failures_in_a_row = 0
        except Unavailable as error:
            fault = Fault("unreadable", file.key, f"{file.what} ({error})")
            if not isinstance(error, FileWithheld):
                self._failures_in_a_row += 1
        if fault is None:
            return
        if filter_uncatalogued(self._archive, [file.key]):  # it has been purged meanwhile
            return
        if self._repair and fault.kind != "unreadable":
            others = [source for source in repair_sources if source is not self.location]
            if copy_from_any(self.location, others, file.key, file.sha256):
                fault = replace(fault, remedy="mended")
        self._report_here(fault)
        if self._is_out_of_reach:
            self._report_here(Fault("unreadable", "", "all the other files"))

    def check_extra_files(self, take: bool) -> list[str]:
        """Report the files that are here, and that the archive has lost.

        With `take`, the intact ones are copied to the archive instead, and their keys returned.
        """
        archive = self._archive
        location = self.location
        if self._is_out_of_reach or not journals.head_of(location).number:
            return []  # without a journal, nothing says that its files are this archive's
        taken_keys = []
        for key, checksum in orphans.lost_by_archive(archive, location.files.keys()).items():
            if archive.files.stat(key):  # it is an orphan, and is dealt with as one
                continue
            if take and copy_from_any(archive.location, [location], key, checksum):
                taken_keys.append(key)
            elif self._is_damaged(key, checksum):
                self._report_here(Fault("damaged", key, "a file that the archive has lost"))
                location.files.set_aside([key] if take else [])
            else:
                self._report(Fault("missing", key, f"only {location.name} has it"))
        return taken_keys

    @property
    def _is_out_of_reach(self) -> bool:
        return self._failures_in_a_row >= FAILURES_IN_AN_OUTAGE

    def _report_here(self, fault: Fault) -> None:
        self._report(replace(fault, place=self.location.name))

    def _is_damaged(self, key: str, checksum: str) -> bool:
        try:
            return not self.location.has_intact(key, checksum)
        except FileWithheld:  # a file in cold storage cannot be rehashed
            return False

    def _fault_of(self, file: CataloguedFile) -> Fault | None:
        location = self.location
        if location.has_intact(file.key, file.sha256):
            return None
        if location.files.stat(file.key) is None and self._is_too_new(file.key):
            return None
        if location.has_intact(file.key, file.sha256):  # it has been copied just now
            return None
        return Fault("damaged" if location.files.stat(file.key) else "missing", file.key, file.what)

    def _is_too_new(self, key: str) -> bool:
        """Tell whether a file came after the last backup, or still waits for the copy job."""
        if not self._is_copy:
            marker = Path(self.location.name, BACKUP_MARKER)
            arrival = file_keys.arrival_of(key) or 0
            return not marker.exists() or arrival > marker.stat().st_mtime_ns
        if self._pending_keys is not None and key not in self._pending_keys:
            self._pending_keys = copies.pending_keys(self._archive, self.location)
        return self._pending_keys is None or key in self._pending_keys


def start_checks(
    archive: Archive, repair: bool, more: Sequence[Path | str], report: Report
) -> list[CopyChecker]:
    """Check the journal of each location, and return a checker for each that can be reached.

    The locations are those that `more` names, the backups if this is a repair, and the copies.
    """
    named_sources = [sources.open_location(archive, name) for name in more]
    backups = sources.find_backups(archive) if repair else []
    checkers = []
    for location in sources.distinct([*named_sources, *backups, *archive.copies]):
        checker = CopyChecker(archive, location, repair, report)
        try:
            if location.name in archive.copy_names:
                copies.check_present(archive, location)
                if repair:
                    copies.catch_up(archive, location, faults=[])  # the check finds them again
            checker.check_journal()
            checkers.append(checker)
        except Unavailable as error:
            report(Fault("unreadable", "", f"{location.name}, which is left out. {error}"))
    return checkers
