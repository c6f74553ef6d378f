"""Keep each of `[[storage.copies]]` up with the archive, in a job that follows the change feed.

Two marks in the catalog say how far a copy has come: in the change feed, and in the journal.
"""

import logging
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from app.catalog import locator
from app.catalog.database import Connection
from app.catalog.journal import entries, recorder
from app.catalog.repositories import marks
from app.catalog.repositories.base import now
from app.catalog.repositories.changes import CHANGES, Change
from app.catalog.repositories.job_queue import Job
from app.catalog.repositories.trash import TRASH
from app.errors import CannotStart, FileWithheld, JournalDiverged, Unavailable
from app.services import journal as journals
from app.services.archive import Archive
from app.services.faults import Fault
from app.services.jobs import Unfinished, add_unless_open
from app.services.preservation import mounts, orphans
from app.services.recovery import transfer
from app.services.recovery.sources import is_absent, is_folder
from app.services.recovery.transfer import Outcome
from app.services.stored_files import repair
from app.services.stored_files.inventory import (
    CataloguedFile,
    filter_uncatalogued,
    keys_newer_than_catalog,
    list_catalogued_files,
)
from app.storage.disk_errors import translate_disk_errors
from app.storage.locations import Location
from app.wording import counted

log = logging.getLogger(__name__)

COPY = "copy"
"""The kind of job that brings one copy up to date."""

_CHANGES_PER_BATCH = 500
_MAX_FAULTS_IN_RESULT = 1000
_NANOSECONDS_PER_SECOND = 1e9
_CHANGES_THAT_BRING_FILES = ("stored", "replaced", "restored", "kept-aside")
_NEVER_FILLED = -1
"""How far in the change feed a copy has come before it has been filled for the first time."""


@dataclass(frozen=True)
class Lag:
    """How far a copy is behind the archive."""

    copy: str
    backlog: int
    """The number of changes and journal entries that it has yet to take."""
    seconds: float
    """How long the oldest of them has waited."""


class _Progress(NamedTuple):
    """How far a copy has come."""

    last_change: int
    """The ID of the last change whose files it has, or `_NEVER_FILLED`."""
    last_entry: int
    """The number of the last journal entry that it has."""


def lag_of(connection: Connection, copy: Location) -> Lag:
    """Return how far a copy is behind, for the metrics."""
    last_change, last_entry = _progress_of(connection, copy)
    next_changes = CHANGES.find(connection, after=last_change, limit=1)
    waiting_since = [change.at.timestamp() for change in next_changes]
    next_entry = last_entry + 1
    key = entries.key_of(next_entry)
    content = recorder.read_files(connection, next_entry, next_entry).get(key)
    if header := entries.decode(key, content):
        waiting_since.append(header["at"] / _NANOSECONDS_PER_SECOND)
    waiting_changes = CHANGES.count_after(connection, last_change)
    waiting_entries = recorder.last_number(connection) - last_entry
    seconds = now().timestamp() - min(waiting_since) if waiting_since else 0
    return Lag(copy.name, max(waiting_changes + waiting_entries, 0), max(seconds, 0))


def queue_jobs(archive: Archive, always: bool = False) -> None:
    """Add a job for each copy that is behind, or with `always` for each copy, unless it has one."""

    def needs_job(copy: Location, connection: Connection) -> bool:
        return always or _is_behind(connection, copy)

    for copy in archive.copies:
        add_unless_open(archive, COPY, {"copy": copy.name}, partial(needs_job, copy))


def run(archive: Archive, job: Job) -> dict[str, Any]:
    """Run a copy job. It fails, and is not tried again, if any file could not be copied."""
    name = job.order["copy"]
    copy = next((copy for copy in archive.copies if copy.name == name), None)
    if copy is None:
        raise Unfinished(f"{name} is no longer in the settings", {}, may_pass=False)
    faults: list[Fault] = []
    result: dict[str, Any] = {"copied": catch_up(archive, copy, faults)}
    if faults:
        result["faults"] = [asdict(fault) for fault in faults[:_MAX_FAULTS_IN_RESULT]]
        message = f"{counted(len(faults), 'file')} could not be copied. The first is {faults[0]}"
        raise Unfinished(message, result, may_pass=False)
    return result


def catch_up(archive: Archive, copy: Location, faults: list[Fault]) -> int:
    """Give a copy all that it lacks, and return how many files that was. Faults go to `faults`.

    Journal entries go before files. A copy that is cut off between the two then has the decisions
    about every file that it has, and can name many that it lacks.
    """

    def copy_files(files: Iterable[CataloguedFile]) -> int:
        counts = transfer.copy_in_parallel(partial(_copy_file, archive, copy), files, faults.append)
        return counts[Outcome.COPIED]

    copied_count = 0
    with translate_disk_errors(), _locked(archive, copy):
        while True:
            _write_journal(archive, copy)
            with archive.catalog.read() as connection:
                last_change = _progress_of(connection, copy).last_change
                is_first_fill = last_change == _NEVER_FILLED
                changes = CHANGES.find(connection, after=last_change, limit=_CHANGES_PER_BATCH)
                new_files = [] if is_first_fill else _files_brought_by(connection, changes)
                end_of_feed = _last_change_id(connection)
            if is_first_fill:
                copied_count += copy_files(list_catalogued_files(archive))
                if is_folder(copy):
                    mounts.record_mount_point(archive, Path(copy.name))
                # What was restored from the trash meanwhile is after `end_of_feed`.
                _set_mark(archive, _change_mark(copy), end_of_feed)
            elif changes:
                copied_count += copy_files(new_files)
                _set_mark(archive, _change_mark(copy), changes[-1].id)
            else:
                return copied_count


def copy_now(archive: Archive, files: Sequence[CataloguedFile]) -> None:
    """Give every copy these files and the whole journal now, or raise `Unavailable`."""
    for copy in archive.copies:
        check_present(archive, copy)
        for file in files:
            outcome = _copy_file(archive, copy, file)
            if isinstance(outcome, Fault):
                raise Unavailable(f"Cannot copy to {copy.name}; {outcome}")
        with archive.catalog.read() as connection:
            last_entry = recorder.last_number(connection)
        if journals.check_history(archive.catalog, copy) < last_entry:
            with translate_disk_errors(), _locked(archive, copy):
                _write_journal(archive, copy)


def check_not_ahead(archive: Archive) -> None:
    """Refuse to serve if a copy has later decisions or images, as it does after a rollback."""
    for copy in archive.copies:
        try:
            journals.check_history(archive.catalog, copy)
            if _has_later_files(archive, copy):
                raise CannotStart(
                    f"The copy {copy.name} has later images than the archive, which has gone back "
                    "in time. To take them over, run filmroom reindex."
                )
        except JournalDiverged as error:
            raise CannotStart(str(error)) from error
        except Unavailable as error:
            log.error("The copy %s cannot be reached: %s", copy.name, error)


def check_present(archive: Archive, copy: Location) -> None:
    """Raise `Unavailable` if a copy has been written to before, and its folder has gone.

    The folder may be on a disk that is not mounted, so it is not just made again.
    """
    if is_absent(copy) and last_entry_copied(archive, copy):
        raise Unavailable(
            f"The copy's folder {copy.name} has gone. Mount its disk; or, to fill a new one, make "
            "the folder."
        )


def make_absent_folders(archive: Archive) -> None:
    """Make each copy's folder that has gone, for a repair to fill, unless its disk is unmounted."""
    for copy in archive.copies:
        if not is_absent(copy):
            continue
        folder = Path(copy.name)
        try:
            mounts.check_mounted(archive, folder)
        except CannotStart as refusal:
            archive.notify_operator(str(refusal))
            continue
        with translate_disk_errors():
            folder.mkdir(mode=0o700, parents=True)
        archive.notify_operator(
            f"The folder of the copy {folder} was not there, and has been made."
        )


def pending_keys(archive: Archive, copy: Location) -> set[str] | None:
    """Return the keys that the job has yet to copy, or None if that is all of them."""
    with archive.catalog.read() as connection:
        last_change = _progress_of(connection, copy).last_change
        if last_change == _NEVER_FILLED:
            return None
        keys: set[str] = set()
        while changes := CHANGES.find(connection, after=last_change, limit=_CHANGES_PER_BATCH):
            keys.update(file.key for file in _files_brought_by(connection, changes))
            last_change = changes[-1].id
        return keys


def last_entry_copied(archive: Archive, copy: Location) -> int:
    """Return the number of the last journal entry that a copy has been given."""
    with archive.catalog.read() as connection:
        return _progress_of(connection, copy).last_entry


def _locked(archive: Archive, copy: Location) -> AbstractContextManager[None]:
    return archive.locks.named(transfer.lock_name(copy), alone=True, wait=True)


def _write_journal(archive: Archive, copy: Location) -> None:
    """Give a copy the journal entries that it lacks. The caller holds the copy's lock."""
    check_present(archive, copy)
    archive.journal.flush()  # no copy may be ahead of the archive's own journal
    with archive.catalog.read() as connection:
        last_change, last_entry = _progress_of(connection, copy)
    if last_change != _NEVER_FILLED and journals.head_of(copy).number < last_entry:
        log.warning("The copy %s has been emptied or put back, and is filled anew", copy.name)
        _set_mark(archive, _change_mark(copy), _NEVER_FILLED)
    last_written = journals.write_out(archive.catalog, copy)
    if last_written != last_entry:
        _set_mark(archive, _entry_mark(copy), last_written)


def _copy_file(archive: Archive, copy: Location, file: CataloguedFile) -> Outcome | Fault:
    """Copy one file. If the archive has lost it, it is first repaired from any copy that has it."""
    outcome = transfer.copy_file(archive.location, copy, file)
    if not isinstance(outcome, Fault):
        return outcome
    if filter_uncatalogued(archive, [file.key]):
        return Outcome.PURGED
    with suppress(FileWithheld):
        if repair.verify_or_repair(archive, file.key, file.sha256, file.is_damaged):
            return transfer.copy_file(archive.location, copy, file)
    return outcome


def _has_later_files(archive: Archive, copy: Location) -> bool:
    """Tell whether a copy has an intact file that is newer than the catalog, and only there."""
    checksums = orphans.lost_by_archive(archive, keys_newer_than_catalog(archive, copy.files))
    return any(
        not archive.files.stat(key) and copy.has_intact(key, checksum)
        for key, checksum in checksums.items()
    )


def _files_brought_by(connection: Connection, changes: Sequence[Change]) -> list[CataloguedFile]:
    """Return the files of the instances that these changes have brought, even from the trash."""
    arrivals = [
        change for change in changes if change.kind in _CHANGES_THAT_BRING_FILES and change.instance
    ]
    uids = {change.instance or "" for change in arrivals}
    files: list[CataloguedFile] = []
    if uids:
        for versions in locator.versions_of(connection, uids).values():
            files += [CataloguedFile.of(version) for version in versions]
    for study in {change.study for change in arrivals}:
        for trashed in TRASH.find(connection, study=study):
            rows = TRASH.column(connection, "files", id=trashed.id) or ()
            files += [CataloguedFile.in_trash(row) for row in rows if row["uid"] in uids]
    files_by_key = {file.key: file for file in files}
    return list(files_by_key.values())


def _is_behind(connection: Connection, copy: Location) -> bool:
    last_change, last_entry = _progress_of(connection, copy)
    if recorder.last_number(connection) != last_entry:
        return True
    return bool(CHANGES.find(connection, after=last_change, limit=1))


def _last_change_id(connection: Connection) -> int:
    newest = CHANGES.find(connection, limit=1, newest_first=True)
    return newest[0].id if newest else 0


def _progress_of(connection: Connection, copy: Location) -> _Progress:
    last_change = marks.get_mark(connection, _change_mark(copy))
    last_entry = marks.get_mark(connection, _entry_mark(copy))
    return _Progress(
        last_change=_NEVER_FILLED if last_change is None else int(last_change),
        last_entry=int(last_entry or 0),
    )


def _set_mark(archive: Archive, name: str, value: int) -> None:
    archive.catalog.write(partial(marks.set_mark, name=name, value=value))


def _change_mark(copy: Location) -> str:
    return f"copied change {copy.name}"


def _entry_mark(copy: Location) -> str:
    return f"copied entry {copy.name}"
