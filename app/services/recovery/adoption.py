"""Index the stored files that the catalog lacks, and that no journal entry names."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial
from itertools import islice
from typing import NamedTuple

from app import file_keys
from app.catalog import file_rows, locator, replay
from app.catalog.database import Connection
from app.catalog.indexing.indexer import Indexer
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
from app.services.stored_files.parsing import UncataloguedFile

REINDEX_SENDER = "reindex"
"""The sender that is recorded for a file that was found in storage."""

_FILES_PER_TRANSACTION = 100
_NANOSECONDS_PER_SECOND = 1e9


class _DatedKey(NamedTuple):
    """A file's key, which sorts in the order in which the files were received."""

    position: int
    key: str
    received_at: datetime


def adopt_files(
    archive: Archive,
    keys: Iterable[str],
    decisions: Decisions,
    report: Report,
    noted_generations: dict[str, str] | None = None,
) -> set[str]:
    """Index the files with these keys, and return the keys of those that were accepted.

    Each file passes the checks that it would if it had just been sent. `noted_generations` has
    each study's generation from the first release's notes, for when there is no journal.
    """
    added: set[str] = set()
    generations = noted_generations or decisions.generations
    for files in read_in_batches(archive, keys, decisions, report):
        new_files = archive.catalog.write(partial(_put_back_known_files, files, decisions.studies))
        faults = archive.catalog.write(partial(_index_new_files, archive, new_files, generations))
        added |= {parsed.file.key for parsed in files} - {fault.key for fault in faults}
        for fault in faults:
            report(fault)
    return added


def read_in_batches(
    archive: Archive, keys: Iterable[str], decisions: Decisions, report: Report
) -> Iterator[list[UncataloguedFile]]:
    """Parse files in the order in which they came. A file that cannot be trusted is reported."""
    in_order = iter(sorted(_dated_key(archive, key, decisions) for key in keys))
    while batch := list(islice(in_order, _FILES_PER_TRANSACTION)):
        files = [_read_with_history(archive, dated, decisions, report) for dated in batch]
        yield [parsed for parsed in files if parsed]


def read_if_intact(
    archive: Archive, key: str, checksum: str, description: str, report: Report
) -> UncataloguedFile | None:
    """Parse a stored file, or report its fault and return None.

    A damaged file is never believed, as its header may name any patient.
    """
    try:
        if not key.isprintable():
            raise Refused("its name is not text")
        return parsing.read_stored(archive, key, checksum=checksum)
    except Unreachable:
        raise
    except Damaged:
        report(Fault("damaged" if archive.files.stat(key) else "missing", key, description))
    except FilmroomError as error:
        report(Fault("unreadable", key, f"{description} ({error})" if description else str(error)))
    return None


def index_without_patient_checks(indexer: Indexer, files: Sequence[UncataloguedFile]) -> list[str]:
    """Index files without checking their patients, and return the keys of those indexed.

    Any doubt about these files' patients is in the journal already. A file that cannot have been
    acknowledged as a new instance is passed over.
    """
    added = []
    uids = {parsed.entry.target.instance or "" for parsed in files}
    indexed_uids = set(locator.versions_of(indexer.connection, uids))
    for parsed in files:
        target = indexer.redirect_if_moved(parsed.entry).target
        try:
            patient_checks.check_hierarchy(indexer, parsed.entry, [])
        except Refused:
            continue
        if target.instance not in indexed_uids:
            indexed_uids.add(target.instance or "")
            indexer.add(parsed.entry, parsed.file, **parsed.history)
            indexer.record_change("stored", target)
            added.append(parsed.file.key)
    return added


def _dated_key(archive: Archive, key: str, decisions: Decisions) -> _DatedKey:
    """Work out when a file came. A key of the first release does not say, so its mtime is used."""
    arrival = file_keys.arrival_of(key)
    if arrival is None:
        stat = archive.files.stat(key)
        arrival = int(stat.written_at * _NANOSECONDS_PER_SECOND) if stat else 0
    legacy_file = decisions.unnamed_files.get(key)
    position = legacy_file.instance_id if legacy_file else arrival
    return _DatedKey(position, key, datetime.fromtimestamp(arrival / _NANOSECONDS_PER_SECOND, UTC))


def _read_with_history(
    archive: Archive, dated: _DatedKey, decisions: Decisions, report: Report
) -> UncataloguedFile | None:
    """Parse a file, and add when it came. For one of the first release, add its row IDs too."""
    legacy_file = decisions.unnamed_files.get(dated.key)
    description = f"instance {legacy_file.uid}" if legacy_file else ""
    parsed = read_if_intact(
        archive, dated.key, decisions.checksum_of(dated.key), description, report
    )
    if parsed is None:
        return None
    if legacy_file:
        ids = RowIds(legacy_file.instance_id, legacy_file.series_id or 0, legacy_file.study_id or 0)
        parsed = replace(parsed, entry=replace(parsed.entry, ids=ids))
    return replace(parsed, history={"received_at": dated.received_at, "sender": REINDEX_SENDER})


def _put_back_known_files(
    files: Sequence[UncataloguedFile], states: dict[str, StudyState], connection: Connection
) -> list[UncataloguedFile]:
    """Index the files that a study has lacked since its last journal entry, and return the others.

    Such files were acknowledged once, and have been missing or damaged during a recovery.
    """
    drafts.mark_as_recovery(connection, is_replay=True)
    indexer = Indexer(connection, REINDEX_SENDER)
    new_files = []
    for parsed in files:
        entry = indexer.redirect_if_moved(parsed.entry)
        uid = entry.target.study or ""
        state = states.get(uid)
        if not (
            state
            and entry.ids
            and replay.may_lack_instance(indexer, uid, state, entry.ids.instance)
        ):
            new_files.append(parsed)
            continue
        replay.restore_study(indexer, uid, state)
        if not index_without_patient_checks(indexer, [parsed]):
            new_files.append(parsed)
        indexer.flush()
        indexer.rebuild_study(uid, state)
    indexer.finish(in_full=True)
    return new_files


def _index_new_files(
    archive: Archive,
    files: Sequence[UncataloguedFile],
    generations: dict[str, str],
    connection: Connection,
) -> list[Fault]:
    """Index files as if they had just been sent, and return a fault for each that is refused."""
    drafts.mark_as_recovery(connection, is_replay=False)
    indexer = Indexer(connection, REINDEX_SENDER)
    indexer.lock([parsed.entry for parsed in files])
    faults = []
    reordered_studies = set()
    for as_stored in files:
        parsed = replace(as_stored, entry=indexer.redirect_if_moved(as_stored.entry))
        uid = parsed.entry.target.study or ""
        try:
            belongs_first = uid not in generations and _came_before_first_instance(indexer, parsed)
            _index_file(archive, indexer, parsed, generations.get(uid))
            if belongs_first:
                replay.make_first_in_parents(indexer, parsed.entry)
                reordered_studies.add(uid)
        except Refused as error:
            faults.append(Fault("conflict", parsed.file.key, str(error)))
    indexer.flush()
    for uid in reordered_studies:
        indexer.rebuild_study(uid)
    caller = Caller(REINDEX_SENDER, protocol="job")
    patient_checks.finish_indexing(archive, indexer, caller, in_full=bool(reordered_studies))
    return faults


def _came_before_first_instance(indexer: Indexer, parsed: UncataloguedFile) -> bool:
    """Tell whether a file came before the instance that its study or series takes for the first."""
    ids = parsed.entry.ids
    study = indexer.parent(Level.STUDY, parsed.entry.target.study)
    series = indexer.parent(Level.SERIES, parsed.entry.target.series)
    if not ids:
        return False
    if study and ids.study < study.id:
        return True
    return series is not None and ids.series < series.id


def _index_file(
    archive: Archive, indexer: Indexer, parsed: UncataloguedFile, study_generation: str | None
) -> None:
    """Add a file as a new instance, or as a version of one. Raises `Refused` if it is neither."""
    target = parsed.entry.target
    uid = target.instance or ""
    indexer.flush()
    versions = locator.versions_of(indexer.connection, [uid]).get(uid, [])
    if any(version.file.key == parsed.file.key for version in versions):  # committed just now
        return
    if any(version.file.sha256 == parsed.file.sha256 for version in versions):
        raise Duplicate(f"Instance {uid} is held with the same bytes under another key")
    is_newest = file_rows.last_received_at(indexer.connection, uid) <= parsed.history["received_at"]
    serve = is_newest and archive.settings.duplicates == "version"
    if serve and versions:
        duplicates.refuse_version_without_pixels(indexer, parsed.entry, versions[0])
    recataloguing.recatalogue(archive, indexer, parsed, study_generation, serve)
    indexer.record_change("stored", target)
