"""Take over `notes/`, in which the first release kept a copy of each study's decisions.

The first start or recovery after the upgrade reads the notes once. The journal then replaces them.
"""

import logging
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import datetime
from functools import partial

import orjson

from app.catalog import replay, study_decisions
from app.catalog.database import Connection
from app.catalog.indexing.indexer import Indexer
from app.catalog.journal import drafts
from app.catalog.journal.entries import Row
from app.catalog.repositories import changes
from app.catalog.repositories.corrections import CORRECTIONS
from app.catalog.repositories.reviews import REVIEWS
from app.catalog.repositories.trash import TRASH
from app.services.archive import Archive
from app.services.faults import Fault, Report
from app.storage.file_store import read_small_file

log = logging.getLogger(__name__)

_REPOSITORIES = (CORRECTIONS, REVIEWS, TRASH)
"""The tables of which a note has rows."""


@dataclass(frozen=True)
class _Note:
    study: str
    study_generation: str | None
    decisions: dict[str, list[Row]]
    """The study's rows, by the name of their table."""
    latest: datetime
    """The latest time in any of those rows."""


def write(archive: Archive, studies: Iterable[str | None]) -> None:
    """Write out any journal entry that is still due. A transaction journals its own decisions."""
    archive.journal.flush()


def write_all(archive: Archive) -> None:
    """Write out any journal entry that is still due, as `write` does."""
    archive.journal.flush()


def recover(archive: Archive, report: Report = lambda _: None) -> dict[str, str]:
    """Take over the notes that are newer than the catalog, and return each study's generation."""
    notes = list(_read_notes(archive, report))
    archive.catalog.write(partial(_take_over, notes))
    return {note.study: note.study_generation for note in notes if note.study_generation}


def are_present(archive: Archive) -> bool:
    """Tell whether the archive still has any notes."""
    return next(archive.notes.keys(), None) is not None


def remove(archive: Archive) -> None:
    """Delete all notes. They hold personal values, which a purge would not reach."""
    archive.notes.remove(list(archive.notes.keys()))


def _read_notes(archive: Archive, report: Report) -> Iterator[_Note]:
    """Parse each note. A damaged note is reported and set aside."""
    keys = [key for key in archive.notes.keys() if key.endswith(".json")]
    for key in keys:
        try:
            content = orjson.loads(read_small_file(archive.notes, key) or b"")
            latest = max(_times_in(content["decisions"]))
            note = _Note(content["study"], content["life"], content["decisions"], latest)
        except (ValueError, LookupError, TypeError, AttributeError):
            loss = "one study's corrections, QA items and deletions, unless the catalog has them"
            report(Fault("damaged", key, loss, "notes"))
            archive.notes.set_aside([key])
        else:
            yield note


def _times_in(decisions: dict[str, list[Row]]) -> Iterator[datetime]:
    for repository in _REPOSITORIES:
        for row in map(study_decisions.parse_datetimes, decisions[repository.table.name]):
            yield from (value for value in row.values() if isinstance(value, datetime))


def _take_over(notes: list[_Note], connection: Connection) -> None:
    """Replace the catalog's decisions about each study whose note is newer."""
    drafts.mark_as_recovery(connection, is_replay=True)
    indexer = Indexer(connection, "reindex")
    newer_notes = _newer_than_catalog(connection, notes)
    log.info("%s of %s notes are newer than the catalog", len(newer_notes), len(notes))
    rows_by_table: dict[str, list[Row]] = {}
    for repository in _REPOSITORIES:
        table = repository.table.name
        for note in newer_notes:
            repository.remove(connection, study=note.study)
        rows = [row for note in newer_notes for row in note.decisions[table]]
        rows_by_table[table] = sorted(rows, key=lambda row: row["at"])
    study_decisions.import_decisions(connection, rows_by_table)
    trashed_keys = [file["key"] for row in rows_by_table["trash"] for file in row["files"]]
    replay.remove_instances(indexer, trashed_keys)
    for note in newer_notes:
        replay.restore_generation(indexer, note.study, note.study_generation)
    indexer.finish(in_full=True)


def _newer_than_catalog(connection: Connection, notes: list[_Note]) -> list[_Note]:
    """Return the notes that tell of something later than all that the catalog knows of.

    A note is older than the catalog if writing it failed, and newer if the catalog is a backup.
    """
    last_change = changes.last_change_at(connection)
    newer_notes = []
    for note in notes:
        times_in_catalog = _times_in(study_decisions.export_decisions(connection, note.study))
        if note.latest > max([last_change, *times_in_catalog]):
            newer_notes.append(note)
    return newer_notes
