"""Keep each of `[[storage.copies]]` up with the archive, as a job that follows the change feed."""

import logging
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any

from app.catalog import locator, postgresql
from app.catalog.database import Connection
from app.catalog.journal import recorder
from app.catalog.journal.entries import decode, key_of
from app.catalog.repositories import job_queue, marks
from app.catalog.repositories.base import now
from app.catalog.repositories.changes import CHANGES, Change
from app.catalog.repositories.job_queue import Job
from app.catalog.repositories.trash import TRASH
from app.errors import Archived, CannotStart, OtherHistory, Unavailable
from app.services import journal as journals
from app.services.archive import Archive
from app.services.faults import Fault
from app.services.jobs import Unfinished
from app.services.preservation import mounts, orphans
from app.services.recovery import transfer
from app.services.recovery.sources import is_absent, is_folder
from app.services.stored_files import repair
from app.services.stored_files.inventory import Holding, holdings_of, later_keys, unlisted
from app.storage.locations import Place
from app.storage.spool import disk_errors
from app.wording import counted

log = logging.getLogger(__name__)

COPY = "copy"
"""A kind of job."""

_BATCH = 500
_BRING_FILES = ("stored", "replaced", "restored", "kept-aside")
_NEVER = -1
"""How far in the change feed a copy has come before it has been filled for the first time."""


@dataclass(frozen=True)
class Lag:
    copy: str
    backlog: int
    """The changes and journal entries that it has yet to take."""
    seconds: float
    """How long the oldest of them has waited."""


def lag(connection: Connection, copy: Place) -> Lag:
    change, entry = _reached(connection, copy)
    waiting = CHANGES.find(connection, after=change, limit=1)
    moments = [each.at.timestamp() for each in waiting]
    key = key_of(entry + 1)
    if header := decode(key, recorder.files(connection, entry + 1, entry + 1).get(key)):
        moments.append(header["at"] / 1e9)
    backlog = CHANGES.count_after(connection, change) + recorder.last_number(connection) - entry
    seconds = now().timestamp() - min(moments) if moments else 0
    return Lag(copy.name, max(backlog, 0), max(seconds, 0))


def plan(archive: Archive, always: bool = False) -> None:
    """Add a job for each copy that is behind, and has none. `always` has every copy looked at."""

    def is_due(connection: Connection, copy: Place) -> bool:
        change, entry = _reached(connection, copy)
        is_behind = recorder.last_number(connection) != entry or CHANGES.find(connection, change, 1)
        has_job = {"copy": copy.name} in job_queue.open_orders(connection, COPY, "")
        return bool(always or is_behind) and not has_job

    def add(copy: Place, connection: Connection) -> None:
        postgresql.take_turns(connection, [COPY])
        if is_due(connection, copy):
            job_queue.add(connection, COPY, {"copy": copy.name}, "", None)

    for copy in archive.copies:
        with archive.catalog.read() as connection:
            is_wanted = is_due(connection, copy)
        if is_wanted:
            archive.catalog.write(partial(add, copy))


def run(archive: Archive, job: Job) -> dict[str, Any]:
    copy = next((each for each in archive.copies if each.name == job.order["copy"]), None)
    if copy is None:
        raise Unfinished(f"{job.order['copy']} is no longer in the settings", {}, may_pass=False)
    faults: list[Fault] = []
    result: dict[str, Any] = {"copied": catch_up(archive, copy, faults)}
    if faults:
        result["faults"] = [asdict(each) for each in faults[:1000]]
        message = f"{counted(len(faults), 'file')} could not be copied. The first is {faults[0]}"
        raise Unfinished(message, result, may_pass=False)
    return result


def catch_up(archive: Archive, copy: Place, faults: list[Fault]) -> int:
    """Give a copy all that it lacks, and say how many files that was.

    Entries go first. A copy that is cut off between the two then has the decisions about every
    file that it has, and can name many that it lacks.
    """
    counts: Counter[str] = Counter()

    def copy_files(wanted: Iterable[Holding]) -> None:
        counts.update(
            transfer.in_parallel(partial(_copy_file, archive, copy), wanted, faults.append)
        )

    with disk_errors(), archive.locks.named(transfer.lock_name(copy), alone=True, wait=True):
        while True:
            _write_journal(archive, copy)
            with archive.catalog.read() as connection:
                reached, _ = _reached(connection, copy)
                changes = CHANGES.find(connection, after=reached, limit=_BATCH)
                wanted = _files_of(connection, changes) if reached != _NEVER else None
                end = _last_change(connection)
            if wanted is None:
                copy_files(holdings_of(archive))
                if is_folder(copy):
                    mounts.remember(archive, Path(copy.name))
                # What was restored from the trash meanwhile is after `end` in the feed.
                _set(archive, copy, "change", end)
            elif changes:
                copy_files(wanted)
                _set(archive, copy, "change", changes[-1].id)
            else:
                return counts["copied"]


def _write_journal(archive: Archive, copy: Place) -> None:
    """The caller holds the copy's lock."""
    check_present(archive, copy)
    archive.journal.flush()  # no copy may be ahead of the archive's own journal
    with archive.catalog.read() as connection:
        change, entry = _reached(connection, copy)
    if change != _NEVER and journals.head_of(copy).number < entry:
        log.warning("The copy %s has been emptied or put back, and is filled anew", copy.name)
        _set(archive, copy, "change", _NEVER)
    if (written := journals.write_out(archive.catalog, copy)) != entry:
        _set(archive, copy, "entry", written)


def check_not_ahead(archive: Archive) -> None:
    """Refuse to serve if a copy has later decisions or images, as it does after a rollback."""
    for copy in archive.copies:
        try:
            journals.check_history(archive.catalog, copy)
            later = orphans.forgotten(archive, later_keys(archive, copy.files))
            if any(not archive.files.stat(key) and copy.has(key, later[key]) for key in later):
                raise CannotStart(
                    f"The copy {copy.name} has later images than the archive, which has gone back "
                    "in time. To take them over, run filmroom reindex."
                )
        except OtherHistory as error:
            raise CannotStart(str(error)) from error
        except Unavailable as error:
            log.error("The copy %s cannot be reached: %s", copy.name, error)


def check_present(archive: Archive, copy: Place) -> None:
    """A folder that has gone may be on a disk that is not mounted, so it is not just made again."""
    if is_absent(copy) and entries_copied(archive, copy):
        raise Unavailable(
            f"The copy's folder {copy.name} has gone. Mount its disk; or, to fill a new one, make "
            "the folder."
        )


def make_absent_folders(archive: Archive) -> None:
    """For a repair, which fills them again. One whose disk is not mounted is left alone."""
    for folder in (Path(each.name) for each in archive.copies if is_absent(each)):
        try:
            mounts.check_mounted(archive, folder)
        except CannotStart as refusal:
            archive.tell(str(refusal))
            continue
        with disk_errors():
            folder.mkdir(mode=0o700, parents=True)
        archive.tell(f"The folder of the copy {folder} was not there, and has been made.")


def awaited(archive: Archive, copy: Place) -> set[str] | None:
    """The keys that the job has yet to copy; None if that is all of them."""
    with archive.catalog.read() as connection:
        reached, _ = _reached(connection, copy)
        if reached == _NEVER:
            return None
        keys: set[str] = set()
        while changes := CHANGES.find(connection, after=reached, limit=_BATCH):
            keys.update(each.key for each in _files_of(connection, changes))
            reached = changes[-1].id
        return keys


def entries_copied(archive: Archive, copy: Place) -> int:
    with archive.catalog.read() as connection:
        return _reached(connection, copy)[1]


def secure(archive: Archive, wanted: Sequence[Holding]) -> None:
    """Raise `Unavailable` unless every copy now has these files intact, and the whole journal."""
    for copy in archive.copies:
        check_present(archive, copy)
        for held in wanted:
            if isinstance(fault := _copy_file(archive, copy, held), Fault):
                raise Unavailable(f"Cannot copy to {copy.name}; {fault}")
        with archive.catalog.read() as connection:
            last = recorder.last_number(connection)
        if journals.check_history(archive.catalog, copy) < last:
            with (
                disk_errors(),
                archive.locks.named(transfer.lock_name(copy), alone=True, wait=True),
            ):
                _write_journal(archive, copy)


def _copy_file(archive: Archive, copy: Place, held: Holding) -> str | Fault:
    """A file that the archive has lost is mended first, if any copy has it."""
    outcome = transfer.copy_file(archive.place, copy, held)
    if not isinstance(outcome, Fault):
        return outcome
    if unlisted(archive, [held.key]):
        return "purged"
    try:
        if repair.is_sound_or_mended(archive, held.key, held.sha256, held.is_damaged):
            return transfer.copy_file(archive.place, copy, held)
    except Archived:
        pass
    return outcome


def _files_of(connection: Connection, changes: Sequence[Change]) -> list[Holding]:
    """Those of the instances that have come, wherever they are by now."""
    brought = [each for each in changes if each.kind in _BRING_FILES and each.instance]
    uids = {each.instance or "" for each in brought}
    listed = locator.versions(connection, uids).values() if uids else ()
    found = [Holding.of(version) for versions in listed for version in versions]
    for study in {each.study for each in brought}:
        for entry in TRASH.find(connection, study=study):
            rows = TRASH.column(connection, "files", id=entry.id) or ()
            found += [Holding.in_trash(row) for row in rows if row["uid"] in uids]
    return list({each.key: each for each in found}.values())


def _last_change(connection: Connection) -> int:
    return next((each.id for each in CHANGES.find(connection, limit=1, newest_first=True)), 0)


def _reached(connection: Connection, copy: Place) -> tuple[int, int]:
    """The last change, and the last journal entry, that the copy has taken."""
    change, entry = (marks.mark(connection, _mark(copy, what)) for what in ("change", "entry"))
    return _NEVER if change is None else int(change), int(entry or 0)


def _set(archive: Archive, copy: Place, what: str, value: int) -> None:
    archive.catalog.write(partial(marks.set_mark, name=_mark(copy, what), value=value))


def _mark(copy: Place, what: str) -> str:
    return f"copied {what} {copy.name}"
