"""`notes/`, in which the first release kept a copy of each study's decisions.

They are read once, by the first start or recovery after the upgrade, and the journal takes over.
"""

import logging
from collections.abc import Iterable, Iterator
from datetime import datetime
from functools import partial
from typing import Any

import orjson

from app.catalog import maintenance, replay
from app.catalog.database import Connection
from app.catalog.indexing.indexer import Ledger
from app.catalog.journal import drafts
from app.catalog.repositories.corrections import CORRECTIONS
from app.catalog.repositories.reviews import REVIEWS
from app.catalog.repositories.trash import TRASH
from app.services.archive import Archive
from app.services.faults import Fault, Report
from app.storage.store import content_of

log = logging.getLogger(__name__)

_REGISTERS = (CORRECTIONS, REVIEWS, TRASH)


def write(archive: Archive, studies: Iterable[str | None]) -> None:
    """A transaction journals its own decisions. This only writes out an entry that is still due."""
    archive.journal.flush()


def write_all(archive: Archive) -> None:
    """The same as `write`."""
    archive.journal.flush()


def recover(archive: Archive, report: Report = lambda _: None) -> dict[str, str]:
    """Take over the notes that are newer than the catalog, and give each noted study's life."""
    notes = list(_read(archive, report))
    archive.catalog.write(partial(_take_over, notes))
    return {note["study"]: note["life"] for note in notes if note["life"]}


def are_present(archive: Archive) -> bool:
    return next(archive.notes.keys(), None) is not None


def remove(archive: Archive) -> None:
    """They hold personal values, which a purge would no longer reach."""
    archive.notes.remove(list(archive.notes.keys()))


def _read(archive: Archive, report: Report) -> Iterator[dict[str, Any]]:
    for key in [key for key in archive.notes.keys() if key.endswith(".json")]:
        try:
            note = orjson.loads(content_of(archive.notes, key) or b"")
            latest = max(_moments(note))
            parsed = {name: note[name] for name in ("study", "life", "decisions")}
        except (ValueError, LookupError, TypeError, AttributeError):
            what = "one study's corrections, QA items and deletions, unless the catalog has them"
            report(Fault("damaged", key, what, "notes"))
            archive.notes.set_aside([key])
        else:
            yield parsed | {"latest": latest}


def _moments(note: dict[str, Any]) -> Iterator[datetime]:
    for register in _REGISTERS:
        for row in map(maintenance.with_moments, note["decisions"][register.table.name]):
            yield from (each for each in row.values() if isinstance(each, datetime))


def _take_over(notes: list[dict[str, Any]], connection: Connection) -> None:
    """A note is older than the catalog if writing it failed, and newer if the catalog is a backup.

    It is newer if it tells of anything that happened after all that the catalog knows of.
    """
    drafts.for_recovery(connection, is_replay=True)
    ledger, known_until = Ledger(connection, "reindex"), maintenance.last_change(connection)
    newer = []
    for note in notes:
        own = {"decisions": maintenance.decisions(connection, note["study"])}
        if note["latest"] > max([known_until, *_moments(own)]):
            newer.append(note)
    log.info("%s of %s notes are newer than the catalog", len(newer), len(notes))
    rows: dict[str, list[dict[str, Any]]] = {}
    for register in _REGISTERS:
        for note in newer:
            register.remove(connection, study=note["study"])
        listed = (row for note in newer for row in note["decisions"][register.table.name])
        rows[register.table.name] = sorted(listed, key=lambda row: row["at"])
    maintenance.put_decisions(connection, rows)
    replay.take_out(ledger, [each["key"] for row in rows["trash"] for each in row["files"]])
    for note in newer:
        replay.put_life(ledger, note["study"], note["life"])
    ledger.finish()
