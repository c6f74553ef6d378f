"""Check a copy or a backup against the archive, for `verify`."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from app import file_keys
from app.errors import Archived, Unavailable
from app.services import journal as journals
from app.services.archive import BACKUP_MARKER, Archive
from app.services.faults import Fault, Report
from app.services.preservation import copies, orphans
from app.services.recovery import sources, transfer
from app.services.stored_files import repair
from app.services.stored_files.inventory import Holding, unlisted
from app.storage.locations import Place
from app.storage.spool import disk_errors

FAILURES_IN_AN_OUTAGE = 5
"""This many failures in a row are the place's, and not its files'."""


class Replica:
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
        with disk_errors(), archive.locks.named(transfer.lock_name(place), alone=True, wait=True):
            last = journals.check_history(archive.catalog, place)
            if self._is_copy:
                last = copies.entries_copied(archive, place)
            for fault in journals.compare(archive.catalog, place, last, self._repair):
                self._report(replace(fault, place=place.name))

    def check(self, held: Holding, sound: Sequence[Place]) -> None:
        """`sound` are the places to mend it from."""
        if self._failures >= FAILURES_IN_AN_OUTAGE:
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
        is_mended = may_mend and repair.copy_from_any(self.place, others, held.key, held.sha256)
        self._report(replace(fault, place=self.place.name, remedy="mended" if is_mended else None))
        if self._failures >= FAILURES_IN_AN_OUTAGE:
            self._report(Fault("unreadable", "", "all the other files", place=self.place.name))

    def check_extras(self, take: bool) -> list[str]:
        """Name the files that it has and the archive has lost; with `take`, fetch and give them."""
        archive, place, taken = self._archive, self.place, []
        if self._failures >= FAILURES_IN_AN_OUTAGE or not journals.head_of(place).number:
            return []  # without a journal, nothing says that its files are this archive's
        for key, checksum in orphans.forgotten(archive, place.files.keys()).items():
            if archive.files.stat(key):  # it is an orphan, and is dealt with as one
                continue
            if take and repair.copy_from_any(archive.place, [place], key, checksum):
                taken.append(key)
            elif not self._is_damaged(key, checksum):
                self._report(Fault("missing", key, f"only {place.name} has it"))
            else:
                what = "a file that the archive has lost"
                self._report(Fault("damaged", key, what, place=place.name))
                place.files.set_aside([key] if take else [])
        return taken

    def _is_damaged(self, key: str, checksum: str) -> bool:
        with suppress(Archived):
            return not self.place.has(key, checksum)
        return False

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


def reachable(
    archive: Archive, repair: bool, more: Sequence[Path | str], report: Report
) -> list[Replica]:
    """The copies, `more`, and for a repair the backups, each with its journal checked."""
    named = [sources.named(archive, each) for each in more]
    backups = sources.backups(archive) if repair else []
    found = []
    for place in sources.distinct([*named, *backups, *archive.copies]):
        replica = Replica(archive, place, repair, report)
        try:
            if place.name in archive.copy_names:
                copies.check_present(archive, place)
                if repair:
                    copies.catch_up(archive, place, faults=[])  # the check comes upon them again
            replica.check_journal()
            found.append(replica)
        except Unavailable as error:
            report(Fault("unreadable", "", f"{place.name}, which is left out. {error}"))
    return found
