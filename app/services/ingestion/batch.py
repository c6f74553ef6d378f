"""Make a batch of received files durable, and record them in the catalog in one transaction."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

from app.catalog import locator, stored_headers
from app.catalog.database import Connection
from app.catalog.indexing.indexer import Indexer
from app.catalog.records import RowIds, StoredInstance
from app.dicom import amendments
from app.dicom.attributes import Level
from app.errors import Conflict, Refused, Unavailable
from app.services.archive import Archive
from app.services.callers import Caller
from app.services.ingestion import compression, duplicates, quarantine
from app.services.ingestion.outcomes import Outcome, Result, outcome_of
from app.services.ingestion.validation import ReceivedFile
from app.services.patients import faulty_images, patient_checks, rejection_notes
from app.storage import file_store

_NEWLY_SERVED = (Result.STORED, Result.REPLACED)
"""The results after which the archive serves other content than before."""
_TRIES_TO_COMPARE_UNLOCKED = 3


class _VersionsChanged(Exception):
    """A version has arrived, or has been corrected, since the received files were compared."""


class Batch:
    """Received files that share one write to storage and one catalog transaction."""

    def __init__(self, archive: Archive, caller: Caller, arrivals: list[ReceivedFile]) -> None:
        self._archive = archive
        self._caller = caller
        self._received_files = arrivals
        self._uids = {received.uid for received in arrivals}
        # A note may name thousands of images, so it is read before the catalog is locked.
        self._notes = [rejection_notes.read_note(received.entry) for received in arrivals]
        self._intents: list[Path] = []
        self._recorded_keys: set[str] = set()
        self._quarantined_keys: set[str] = set()

    def commit(self) -> list[Outcome]:
        """Write the new files to storage, commit their rows, and return each file's outcome."""
        archive = self._archive
        new_files = self._select_and_compress_new_files()
        try:
            self._keep(new_files)
            outcomes = self._write_rows()
        finally:
            self._remove_unrecorded_files()
        for intent in self._intents:
            archive.incoming.clear_intent(intent)
        if len(new_files) < len(outcomes):
            # A file has come again. Its first try may have failed only to write the journal.
            archive.journal.write_entries()
        return outcomes

    def _select_and_compress_new_files(self) -> list[ReceivedFile]:
        """Return the files that have no identical version, compressed if the settings say so.

        Comparing files is slow, so it is done, and remembered, before the catalog is locked.
        """
        archive = self._archive
        versions_by_uid = self._read_versions()
        new_files = self._select_new(self._received_files, versions_by_uid)
        for received in new_files:
            compression.compress(archive, received)
        # A rebuilt catalog no longer knows what a file was compressed from, only what it is now.
        return self._select_new(new_files, versions_by_uid)

    def _read_versions(self) -> dict[str, list[StoredInstance]]:
        with self._archive.catalog.read() as connection:
            return locator.versions_of(connection, self._uids)

    def _select_new(
        self, received_files: list[ReceivedFile], versions_by_uid: dict[str, list[StoredInstance]]
    ) -> list[ReceivedFile]:
        """Compare files with their versions, and return those that have no identical one."""

        def is_new(received: ReceivedFile) -> bool:
            versions = versions_by_uid.get(received.uid, [])
            return duplicates.identical_version(self._archive, received, versions) is None

        return [received for received in received_files if is_new(received)]

    def _write_rows(self) -> list[Outcome]:
        """Run the transaction, but give up its lock to compare with versions that are new."""
        catalog = self._archive.catalog
        for _ in range(_TRIES_TO_COMPARE_UNLOCKED):
            try:
                return catalog.write(partial(self._record_all, may_compare=False))
            except _VersionsChanged:
                self._select_new(self._received_files, self._read_versions())
        return catalog.write(partial(self._record_all, may_compare=True))

    def _keep(self, received_files: list[ReceivedFile]) -> None:
        """Give each file its key, and make it durable in the archive's storage.

        The intent is written first, so that files which a crash leaves without rows can be found.
        """
        if not received_files:
            return
        spools = [received.spool for received in received_files]
        keys = file_store.new_keys(spools)
        self._intents.append(self._archive.incoming.record_intent(keys))
        for received, key in zip(received_files, keys, strict=True):
            received.key = key
            received.entry = replace(received.entry, ids=RowIds.in_key(key))
        self._archive.files.keep(spools, keys)

    def _remove_unrecorded_files(self) -> None:
        """Remove the files that were written to storage, and then got no row.

        A commit that reports failure may still have happened. So a file stays if the transaction
        recorded it, even though the commit raised.
        """
        keys = [received.key for received in self._received_files if received.key]
        with suppress(Unavailable):
            self._archive.files.remove([key for key in keys if key not in self._recorded_keys])

    def _record_all(self, connection: Connection, may_compare: bool) -> list[Outcome]:
        """Record every file of the batch. This is the transaction, and it may be run again."""
        indexer = Indexer(connection, str(self._caller))
        indexer.lock([received.entry for received in self._received_files])
        versions_by_uid = locator.versions_of(connection, self._uids)
        if not may_compare and any(
            duplicates.needs_comparing(self._archive, received, versions_by_uid[received.uid])
            for received in self._received_files
            if received.uid in versions_by_uid
        ):
            raise _VersionsChanged
        self._quarantined_keys = set()

        outcomes = []
        for received in self._received_files:
            versions = versions_by_uid.setdefault(received.uid, [])
            outcomes.append(self._record_or_refuse(indexer, received, versions))
        for received, note, outcome in zip(
            self._received_files, self._notes, outcomes, strict=True
        ):
            if note and outcome.result in _NEWLY_SERVED:
                rejection_notes.record_note(
                    self._archive, indexer, self._caller, received.entry, note
                )
        patient_checks.finish_indexing(self._archive, indexer, self._caller)

        catalogued_keys = {
            version.file.key for versions in versions_by_uid.values() for version in versions
        }
        self._recorded_keys = catalogued_keys | self._quarantined_keys
        return _flag_hidden(indexer, outcomes)

    def _record_or_refuse(
        self, indexer: Indexer, received: ReceivedFile, versions: list[StoredInstance]
    ) -> Outcome:
        """Record one file and return its outcome. A refusal does not end the transaction."""
        try:
            result = self._record(indexer, received, versions)
        except Conflict as conflict:
            refusal = self._quarantine(indexer, received, conflict)
            return outcome_of(received, Result.REFUSED, refusal)
        except Refused as error:
            return outcome_of(received, Result.REFUSED, error)
        target = indexer.redirect_if_moved(received.entry).target  # its series may have been moved
        series = indexer.parent(Level.SERIES, target.series)
        sent_attributes = received.entry.study | received.entry.series
        is_altered = series is not None and any(
            amendments.changes_to(sent_attributes, series.steps)
        )
        is_corrected = is_altered and result in _NEWLY_SERVED
        if received.pixel_fault:
            faulty_images.check_served(indexer, versions[0])
        return replace(
            outcome_of(received, result),
            target=target,
            is_corrected=is_corrected,
            pixel_fault=received.pixel_fault,
        )

    def _record(
        self, indexer: Indexer, received: ReceivedFile, versions: list[StoredInstance]
    ) -> Result:
        """Check one file against the archive and write its rows, or raise the refusal.

        `versions` is kept up to date, the served version first, as the batch may repeat a UID.
        """
        archive = self._archive
        patient_checks.check_hierarchy(indexer, received.entry, versions)
        if duplicates.identical_version(archive, received, versions) is None:
            patient_checks.check_moved_series(indexer, received.entry)
            patient_checks.check_moved_study(indexer, received.entry)

        decision = duplicates.decide(archive, indexer, self._caller, received, versions)
        if decision.result in (Result.UNCHANGED, Result.IGNORED):
            return decision.result
        if decision.identical is None and received.key is None:
            # It had an identical version when the batch began, which has just been deleted.
            self._keep([received])

        entry = received.entry
        patient_checks.check_patient(archive, indexer, entry)
        indexer.record_change(
            "replaced" if versions else "stored", indexer.redirect_if_moved(entry).target
        )
        if versions:
            _serve_version(indexer, received, decision, versions)
        else:
            versions.append(indexer.add(entry, received.file))
        return decision.result

    def _quarantine(self, indexer: Indexer, received: ReceivedFile, conflict: Conflict) -> Conflict:
        """Keep a conflicting file under a QA item, and return a refusal that names the item.

        The refusal stays as it is if the archive already has the file's content.
        """
        if not received.key:
            return conflict
        review = quarantine.keep(indexer, self._caller, received.entry, received.file, conflict)
        if review is None:
            return conflict
        self._quarantined_keys.add(received.file.key)
        return Conflict(f"Kept as QA item {review.id}. {conflict}")


def _serve_version(
    indexer: Indexer,
    received: ReceivedFile,
    decision: duplicates.Decision,
    versions: list[StoredInstance],
) -> None:
    """Make a duplicate the served version, as decided, and move it to the front of `versions`."""
    entry = received.entry
    if decision.damaged is not None:
        served = indexer.replace_damaged_file(entry, received.file, decision.damaged)
    elif decision.identical is not None:
        served = decision.identical
        if not served.file.is_damaged:  # the received file may be another form of it
            entry = stored_headers.index_entry_of(indexer.connection, served)
    else:
        served = indexer.add_version(entry, received.file, versions)
    indexer.serve_version(entry, served, versions[0])
    others = [version for version in versions if version.version != served.version]
    versions[:] = [served, *others]


def _flag_hidden(indexer: Indexer, outcomes: list[Outcome]) -> list[Outcome]:
    """Return the outcomes, with `is_hidden` set for the instances that are kept but not shown."""
    studies = (
        indexer.parent(Level.STUDY, outcome.target.study)
        for outcome in outcomes
        if not outcome.error
    )
    if not any(study is not None and study.has_hidden for study in studies):
        return outcomes
    uids = {outcome.target.instance or "" for outcome in outcomes}
    versions_by_uid = locator.versions_of(indexer.connection, uids)
    hidden_uids = {uid for uid, versions in versions_by_uid.items() if versions[0].hidden}
    return [
        replace(outcome, is_hidden=not outcome.error and outcome.target.instance in hidden_uids)
        for outcome in outcomes
    ]
