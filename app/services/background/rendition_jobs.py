"""Keep the renditions in step with the archive's instances and with `storage.renditions`.

One job follows the change feed, for what arrives. Another passes over the whole archive, at each
start and once a day: it drops what is no longer wanted, and makes what is missing. There is at
most one of each, so they leave the other threads to jobs that somebody waits for.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import asdict, dataclass, field
from functools import lru_cache, partial
from typing import Any

from app.catalog import file_rows, locator, postgresql
from app.catalog.batches import in_batches_as_they_come
from app.catalog.database import Connection
from app.catalog.records import StoredInstance
from app.catalog.repositories import marks
from app.catalog.repositories.changes import CHANGES, Change, last_change_id
from app.catalog.repositories.job_queue import Job
from app.errors import Damaged, FileWithheld, NotFound, Unconvertible
from app.services import jobs
from app.services.archive import Archive
from app.services.retrieval import renditions
from app.storage.renditions import RenditionName
from app.wording import counted

RENDITIONS = "renditions"

VERIFY_HINT = "Received files are missing or damaged; run filmroom verify."

_FOLLOW: dict[str, Any] = {"of": "new instances"}
_WHOLE_PASS: dict[str, Any] = {"rule": None}
"""The order that the runner gives a recurring job."""

_MARK = "renditions followed"
_CHANGES_THAT_BRING_FILES = ("stored", "replaced", "restored")
_BATCH_SIZE = 250
_FOLDERS_REMEMBERED = 16
_MAX_REASONS = 20


@dataclass
class Tally:
    """What has been done about renditions."""

    made: int = 0
    dropped: int = 0
    unconvertible: int = 0
    """Not made, as a frame cannot be decoded or encoded, or is lossy under a lossless label."""
    unreadable: int = 0
    """Not made, as the received file is missing, damaged or withheld."""
    reasons: list[str] = field(default_factory=list)
    """Why the first of those were not made."""

    def __str__(self) -> str:
        return (
            f"{self.made} made, {self.dropped} dropped, "
            f"{self.unconvertible} unconvertible, {self.unreadable} unreadable"
        )


def queue_whole_pass(archive: Archive) -> None:
    """Add a job for the whole archive, if it has renditions or is to have some."""

    def leave_earlier_changes_to_the_pass(connection: Connection) -> None:
        postgresql.lock_for_transaction(connection, [_MARK])
        marks.set_mark(connection, _MARK, last_change_id(connection))

    if archive.settings.storage.renditions:
        archive.catalog.write(leave_earlier_changes_to_the_pass)
    elif archive.renditions.is_empty():
        return
    jobs.add_unless_open(archive, RENDITIONS, _WHOLE_PASS)


def queue_for_changes(archive: Archive) -> None:
    """Add a job that follows the change feed, if instances have arrived."""

    def has_arrivals(connection: Connection) -> bool:
        return bool(_next_arrivals(connection, limit=1))

    if archive.settings.storage.renditions:
        jobs.add_unless_open(archive, RENDITIONS, _FOLLOW, has_arrivals)


def run(archive: Archive, job: Job) -> dict[str, Any]:
    """Run either job. It fails, and is not tried again, if a received file could not be read."""
    tally = Tally(made=job.result.get("made", 0), dropped=job.result.get("dropped", 0))

    def save_progress() -> None:
        jobs.record_progress(archive, job, asdict(tally))

    if job.order == _FOLLOW:
        _follow_changes(archive, tally, save_progress)
    else:
        bring_up_to_date(archive, tally, save_progress)
    if tally.unreadable:
        message = f"{counted(tally.unreadable, 'rendition')} could not be made. {VERIFY_HINT}"
        raise jobs.Unfinished(message, asdict(tally), may_pass=False)
    return asdict(tally)


def bring_up_to_date(archive: Archive, tally: Tally, after_batch: Callable[[], None]) -> None:
    """Drop the renditions that are not wanted, and make those that are missing, newest first."""
    tally.dropped += _remove(archive, _unwanted(archive))
    if not archive.settings.storage.renditions:
        return

    # Files of one hour share a folder, so one listing does for thousands of instances.
    @lru_cache(_FOLDERS_REMEMBERED)
    def names_in(folder: str) -> set[RenditionName]:
        return set(archive.renditions.names(folder))

    def exists(name: RenditionName) -> bool:
        return name in names_in(name.key.rpartition("/")[0])

    before = None
    while True:
        with archive.catalog.read() as connection:
            instances = locator.newest_instances(connection, before, _BATCH_SIZE)
        if not instances:
            return
        made_before = tally.made
        _make_missing(archive, instances, exists, tally)
        if tally.made > made_before:
            after_batch()
        before = instances[-1].id


def drop_all(archive: Archive) -> int:
    """Remove every rendition, and count them."""
    return _remove(archive, archive.renditions.names())


def _next_arrivals(connection: Connection, limit: int) -> list[Change]:
    """Return the first of the changes that have brought a file, and have not been followed."""
    after = int(marks.get_mark(connection, _MARK) or 0)
    return CHANGES.find(connection, after=after, limit=limit, kind=_CHANGES_THAT_BRING_FILES)


def _follow_changes(archive: Archive, tally: Tally, after_batch: Callable[[], None]) -> None:
    while True:
        with archive.catalog.read() as connection:
            changes = _next_arrivals(connection, _BATCH_SIZE)
            uids = {change.instance for change in changes if change.instance}
            versions = locator.versions_of(connection, uids)
        if not changes:
            return
        served = sorted((first for first, *_ in versions.values()), key=lambda stored: stored.id)
        _make_missing(archive, served, archive.renditions.has, tally)
        archive.catalog.write(partial(marks.set_mark, name=_MARK, value=changes[-1].id))
        after_batch()


def _make_missing(
    archive: Archive,
    instances: Iterable[StoredInstance],
    exists: Callable[[RenditionName], bool],
    tally: Tally,
) -> None:
    syntaxes = renditions.listed_syntaxes(archive)
    for stored in instances:
        jobs.stop_if_cancelled()
        for syntax in syntaxes:
            if exists(RenditionName(syntax.uid, stored.file.key)):
                continue
            try:
                tally.made += renditions.make(archive, stored, syntax)
            except NotFound:  # it has just been deleted
                break
            except (Damaged, FileWithheld, Unconvertible) as error:
                if isinstance(error, Unconvertible):
                    tally.unconvertible += 1
                else:
                    tally.unreadable += 1
                if len(tally.reasons) < _MAX_REASONS:
                    tally.reasons.append(f"Instance {stored.uid} as {syntax.name}: {error}")


def _unwanted(archive: Archive) -> Iterator[RenditionName]:
    """Yield the renditions in a syntax that is not listed, or of a file that has left."""
    listed_uids = archive.settings.storage.renditions
    for names in in_batches_as_they_come(archive.renditions.names(), _BATCH_SIZE):
        jobs.stop_if_cancelled()
        with archive.catalog.read() as connection:
            held_keys = file_rows.catalogued_keys(connection, [name.file_key for name in names])
        for name in names:
            if name.syntax_uid not in listed_uids or name.file_key not in held_keys:
                yield name


def _remove(archive: Archive, names: Iterator[RenditionName]) -> int:
    count = 0
    for batch in in_batches_as_they_come(names, _BATCH_SIZE):
        archive.renditions.remove(batch)
        count += len(batch)
    return count
