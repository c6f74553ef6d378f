"""List stored files that the catalog lacks, and that no journal entry names."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial
from itertools import islice

from app import file_keys
from app.catalog import locator, maintenance, replay
from app.catalog.database import Connection
from app.catalog.indexing.indexer import Ledger
from app.catalog.journal import drafts
from app.catalog.journal.decisions import Decisions
from app.catalog.journal.entries import StudyState
from app.catalog.records import RowIds
from app.dicom.attributes import Level
from app.errors import Damaged, Duplicate, FilmroomError, Refused, Unreachable
from app.services.archive import Archive
from app.services.callers import Caller
from app.services.faults import Fault, Report
from app.services.ingestion import duplicates, recataloguing
from app.services.patients import patient_checks
from app.services.stored_files import parsing
from app.services.stored_files.parsing import Found

REINDEX = "reindex"
"""The sender of a file that was found in the store."""

_BATCH = 100


def adopt(
    archive: Archive,
    keys: Iterable[str],
    decided: Decisions,
    report: Report,
    noted_lives: dict[str, str] | None = None,
) -> set[str]:
    """Each passes the checks that it would if it had just been sent. Gives those that did."""
    added: set[str] = set()
    lives = noted_lives or decided.lives
    for batch in read_in_batches(archive, keys, decided, report):
        rest = archive.catalog.write(partial(_put_back, batch, decided.studies))
        faults = archive.catalog.write(partial(_file_batch, archive, rest, lives))
        added |= {each.file.key for each in batch} - {each.key for each in faults}
        for fault in faults:
            report(fault)
    return added


def read_in_batches(
    archive: Archive, keys: Iterable[str], decided: Decisions, report: Report
) -> Iterator[list[Found]]:
    """In the order in which they came. A file that cannot be trusted is reported instead."""
    in_order = iter(sorted(_dated(archive, keys, decided)))
    while batch := list(islice(in_order, _BATCH)):
        found = []
        for _, key, received_at in batch:
            unnamed = decided.unnamed_files.get(key)
            history = {"received_at": received_at, "sender": REINDEX}
            what = f"instance {unnamed.uid}" if unnamed else ""
            each = read(archive, key, decided.checksum_of(key), what, report)
            if each and unnamed:
                ids = RowIds(unnamed.instance_id, unnamed.series_id or 0, unnamed.study_id or 0)
                each = replace(each, entry=replace(each.entry, ids=ids))
            if each:
                found.append(replace(each, history=history))
        yield found


def read(archive: Archive, key: str, checksum: str, what: str, report: Report) -> Found | None:
    """Parse a file, if it is intact. A damaged one is never believed, as it may name anybody."""
    try:
        if not key.isprintable():
            raise Refused("its name is not text")
        return parsing.read_stored(archive, key, checksum=checksum)
    except Unreachable:
        raise
    except Damaged:
        report(Fault("damaged" if archive.files.stat(key) else "missing", key, what))
    except FilmroomError as error:
        report(Fault("unreadable", key, f"{what} ({error})" if what else str(error)))
    return None


def _dated(
    archive: Archive, keys: Iterable[str], decided: Decisions
) -> Iterator[tuple[int, str, datetime]]:
    """Each key's place in the order, the key, and when its file came."""
    for key in keys:
        if (arrival := file_keys.arrival_of(key)) is None:
            stat = archive.files.stat(key)
            arrival = int(stat.written_at * 1e9) if stat else 0
        unnamed = decided.unnamed_files.get(key)
        place = unnamed.instance_id if unnamed else arrival
        yield place, key, datetime.fromtimestamp(arrival / 1e9, UTC)


def _put_back(
    files: Sequence[Found], states: dict[str, StudyState], connection: Connection
) -> list[Found]:
    """List the files that a study has lacked since its last journal entry, and give the others.

    They were acknowledged once, and have been missing or damaged during a recovery.
    """
    drafts.for_recovery(connection, is_replay=True)
    ledger, rest = Ledger(connection, REINDEX), []
    for found in files:
        entry = ledger.placed(found.entry)
        uid = entry.target.study or ""
        state = states.get(uid)
        if not (state and entry.ids and replay.lacks(ledger, uid, state, entry.ids.instance)):
            rest.append(found)
            continue
        replay.put_study(ledger, uid, state)
        if not add_unscreened(ledger, [found]):
            rest.append(found)
        ledger.flush()
        ledger.rebuild(uid, state)
    ledger.finish(in_full=True)
    return rest


def add_unscreened(ledger: Ledger, files: Sequence[Found]) -> list[str]:
    """List files of which the journal holds any doubt already, and give the keys of those listed.

    One that cannot have been acknowledged as a new instance is passed over.
    """
    added = []
    uids = {each.entry.target.instance or "" for each in files}
    known = set(locator.versions(ledger.connection, uids))
    for found in files:
        target = ledger.placed(found.entry).target
        try:
            patient_checks.check_lineage(ledger, found.entry, [])
        except Refused:
            continue
        if target.instance not in known:
            known.add(target.instance or "")
            ledger.add(found.entry, found.file, **found.history)
            ledger.announce("stored", target)
            added.append(found.file.key)
    return added


def _file_batch(
    archive: Archive, files: Sequence[Found], lives: dict[str, str], connection: Connection
) -> list[Fault]:
    drafts.for_recovery(connection, is_replay=False)
    ledger, faults = Ledger(connection, REINDEX), []
    ledger.lock([each.entry for each in files])
    disordered = set()
    for found in (replace(each, entry=ledger.placed(each.entry)) for each in files):
        uid = found.entry.target.study or ""
        try:
            is_late = uid not in lives and _is_late(ledger, found)
            _file(archive, ledger, found, lives.get(uid))
            if is_late:
                replay.make_first(ledger, found.entry)
                disordered.add(uid)
        except Refused as error:
            faults.append(Fault("conflict", found.file.key, str(error)))
    ledger.flush()
    for uid in disordered:
        ledger.rebuild(uid)
    patient_checks.conclude(
        archive, ledger, Caller(REINDEX, protocol="job"), in_full=bool(disordered)
    )
    return faults


def _is_late(ledger: Ledger, found: Found) -> bool:
    """Whether it came before the instance that its study or its series takes for the first."""
    target, ids = found.entry.target, found.entry.ids
    study, series = (
        ledger.parent(Level.STUDY, target.study),
        ledger.parent(Level.SERIES, target.series),
    )
    return bool(ids and ((study and ids.study < study.id) or (series and ids.series < series.id)))


def _file(archive: Archive, ledger: Ledger, found: Found, life: str | None) -> None:
    target, uid = found.entry.target, found.entry.target.instance or ""
    ledger.flush()
    versions = locator.versions(ledger.connection, [uid]).get(uid, [])
    if any(each.file.key == found.file.key for each in versions):  # committed just now
        return
    if any(each.file.sha256 == found.file.sha256 for each in versions):
        raise Duplicate(f"Instance {uid} is held with the same bytes under another key")
    is_newest = maintenance.last_received(ledger.connection, uid) <= found.history["received_at"]
    serve = is_newest and archive.settings.duplicates == "version"
    if serve and versions:
        duplicates.check_successor(ledger, found.entry, versions[0])
    recataloguing.refile(archive, ledger, found, life, serve)
    ledger.announce("stored", target)
