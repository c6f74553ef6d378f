"""Record instances, and keep their series and studies in step, within one transaction."""

import secrets
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, Unpack

import orjson

from app import file_keys
from app.catalog import file_rows, index_values, locator, postgresql, stored_headers
from app.catalog.database import Connection
from app.catalog.indexing import amendment_steps, holds, pending_files, rows, visibility
from app.catalog.indexing.contributions import Contribution
from app.catalog.indexing.moved_series import MovedSeries
from app.catalog.indexing.parents import Parent
from app.catalog.indexing.pending_files import PendingFiles
from app.catalog.journal import drafts
from app.catalog.journal.entries import StudyState
from app.catalog.records import (
    FileHistory,
    Hidden,
    IndexEntry,
    RowIds,
    StoredFile,
    StoredInstance,
    Target,
)
from app.catalog.repositories.changes import CHANGES
from app.catalog.repositories.corrections import Placement
from app.catalog.stored_headers import ServedEntry
from app.config import ChangeKind
from app.dicom import normal_forms, tags
from app.dicom.attributes import Level
from app.dicom.json_model import Attributes
from app.errors import InUse

_MODALITY = tags.key("Modality")


class Indexer:
    """Writes instances, series and studies in one transaction. Call `finish` before it commits.

    The studies and series that it works on are kept in memory, and saved by `finish`. Whatever it
    writes that the files alone would not give again, it notes for the journal.
    """

    def __init__(self, connection: Connection, sender: str) -> None:
        self.connection = connection
        self._draft = drafts.current_draft(connection)
        self._parents: dict[tuple[Level, str], Parent] = {}
        self._pending_files = PendingFiles(connection, sender)
        self._moved_series = MovedSeries(connection)
        self._pending_changes: list[dict[str, Any]] = []
        self._added_entries: list[IndexEntry] = []
        self.studies_with_hidden: set[str] = set()
        """The UIDs of the studies that it has worked on, and that have or had hidden instances."""
        self.studies_shown_again: set[str] = set()
        """Those of these studies that were wholly hidden as someone else's, and no longer are."""

    # Studies and series

    def lock(self, entries: Sequence[IndexEntry]) -> None:
        """Lock the entries' patients and then their studies, always in the same order.

        Two people who come under one ID at the same moment must not both pass for the first.
        """
        studies = {entry.target.study: entry.study for entry in entries if entry.target.study}
        postgresql.lock_for_transaction(
            self.connection, map(index_values.patient_key, studies.values())
        )
        for study_uid in sorted(studies):
            self.parent(Level.STUDY, study_uid)

    def parent(self, level: Level, uid: str | None) -> Parent | None:
        """Return a study or a series, or None if the catalog does not have it.

        A study stays locked until the transaction ends.
        """
        if uid is None:
            return None
        if (level, uid) not in self._parents:
            loaded = rows.load_parent(self.connection, level, uid)
            if loaded is None:
                return None
            self._parents[level, uid] = loaded
        return self._parents[level, uid]

    def reload_series(self, uid: str, study: Parent) -> Parent:
        """Read a series again that was read before its study was locked, and may have changed.

        Refuse a series that is no longer in the study. One with unsaved changes is not read again.
        """
        cached = self._parents.get((Level.SERIES, uid))
        if cached and cached.shown == cached.saved:
            del self._parents[Level.SERIES, uid]
        series = self.parent(Level.SERIES, uid)
        if series is None or series.study_uid != study.study_uid:
            raise InUse(f"Series {uid} has just been moved or deleted")
        return series

    def get_or_create_study(self, entry: IndexEntry, study_generation: str | None = None) -> Parent:
        """Return an entry's study, creating it if the catalog does not have it.

        A study that is created with its former generation has its corrections and its hold again.
        """
        entry = self.redirect_if_moved(entry)
        if study := self.parent(Level.STUDY, entry.target.study):
            return study
        study_id = _row_ids(entry).study
        placement = self.placement_of(entry.target.series or "") if entry.is_moved else None
        if placement:
            study_id = file_keys.new_arrival()  # the ID in the file's key may be another study's
            study_generation = placement.life
        study = self.create(
            Level.STUDY,
            entry.target,
            entry.study,
            id=study_id,
            life=study_generation or secrets.token_hex(8),
            held=False,
        )
        if study_generation:
            self.apply_corrections(study)
            self.update_hold(study)
        return study

    def create(
        self,
        level: Level,
        target: Target,
        attributes: Attributes,
        **columns: Unpack[rows.OwnColumns],
    ) -> Parent:
        """Add a study or a series with no instances."""
        attributes = attributes | Parent.zero_counts(level)
        rows.insert(self.connection, level, attributes, **columns)
        study_generation = columns.get("life", "")
        parent = Parent(level, columns["id"], target.study or "", attributes, study_generation)
        uid = target.study if level == Level.STUDY else target.series
        self._parents[level, uid or ""] = parent
        return parent

    def remove(self, parent: Parent, uid: str) -> None:
        """Remove a study or a series that has nothing in it."""
        rows.delete(self.connection, parent)
        del self._parents[parent.level, uid]

    def rebuild_study(self, uid: str, state: StudyState | None = None) -> dict[Target, int]:
        """Work out a study and its series anew from their instances' headers.

        A study or a series with no instance left is removed. With a `state` from the journal, the
        attributes start from that state, and take in only the instances that came later.
        Return the instances whose `hidden` the rejections have changed, each with its new value.
        """
        study = self.parent(Level.STUDY, uid)
        assert study
        self._draft.note_study(uid)
        changed = self._apply_rejections(study)
        study.reset(state["attributes"] if state else None)
        self._reset_series(study, state)
        served = stored_headers.entries_in_study(self.connection, study.id)
        if not self._count_all(served, state):
            self.remove(study, uid)
        return changed

    # Instances

    def add(
        self, entry: IndexEntry, stored: StoredFile, **history: Unpack[FileHistory]
    ) -> StoredInstance:
        """Record a new instance. Its values only fill in what its study and series lack."""
        entry = self.redirect_if_moved(entry)
        study_uid = entry.target.study
        version = history.get("version", 1)
        instance_id = _row_ids(entry).instance
        if entry.ids is None:
            self._journal_versions(entry)
        elif study_uid and self._is_overtaken(entry, instance_id):
            self._draft.note_study(study_uid, entry.target.series)
        series_id = self._count_instance(entry).id if study_uid else None
        rows.insert(
            self.connection,
            Level.INSTANCE,
            entry.instance,
            id=instance_id,
            series_id=series_id,
            version=version,
            parents_digest=entry.parents_digest,
        )
        if study_uid:
            self._added_entries.append(entry)
        return self._pending_files.add(instance_id, version, entry, stored, history)

    def add_version(
        self,
        entry: IndexEntry,
        stored: StoredFile,
        known: list[StoredInstance],
        **history: Unpack[FileHistory],
    ) -> StoredInstance:
        """Record another version beside the `known` ones of an instance, without serving it."""
        entry = self.redirect_if_moved(entry)
        next_version = max(earlier.version for earlier in known) + 1
        version = history.get("version", next_version)
        self._journal_versions(entry)
        return self._pending_files.add(known[0].id, version, entry, stored, history)

    def replace_damaged_file(
        self, entry: IndexEntry, stored: StoredFile, damaged: StoredInstance
    ) -> StoredInstance:
        """Replace the damaged or lost file of a version with one that has been sent again."""
        entry = self.redirect_if_moved(entry)
        self._journal_versions(entry)
        self._draft.replaced_files.add(damaged.file.key)
        file_rows.delete_version_rows(self.connection, damaged)
        return self._pending_files.add(damaged.id, damaged.version, entry, stored, history={})

    def serve_version(
        self, entry: IndexEntry, version: StoredInstance, former: StoredInstance
    ) -> None:
        """Serve another version of an instance in place of the `former` one.

        Its sender meant to correct something, so its values overwrite the study's and the series'.
        A value that the former version had and this one lacks is dropped.
        """
        self.flush()
        entry = self.redirect_if_moved(entry)
        self._journal_versions(entry)
        rows.update_instance(self.connection, entry, version)
        if not entry.target.study:
            return
        study, series = self._merge_into_parents(entry, overwrite=True)
        (former_header,) = locator.load_headers(self.connection, [replace(former, amendments=None)])
        former_entry = index_values.entry_from_header(orjson.loads(former_header))
        if not (entry.is_moved or self.redirect_if_moved(former_entry).is_moved):
            study.forget(former_entry.study.keys() - entry.study.keys())
        series.forget(former_entry.series.keys() - entry.series.keys())
        rows.save(self.connection, series)
        # The former version may have been the last of its modality or SOP class.
        rows.gather_anew(self.connection, study)

    def replace_header(self, entry: IndexEntry, served: StoredInstance) -> None:
        """Replace what was parsed from a file. Its study has to be rebuilt afterwards."""
        pending_files.replace_header(self.connection, served, entry)
        rows.update_instance(self.connection, entry, served, only_if_served=True)

    # Moved series

    def placement_of(self, series_uid: str) -> Placement | None:
        """Return where a series has been moved to, or None if it has never been moved."""
        return self._moved_series.placement_of(series_uid)

    def redirect_if_moved(self, entry: IndexEntry) -> IndexEntry:
        """Return the entry as part of the study that its series has been moved to, if any."""
        return self._moved_series.redirect(entry)

    def move_series(self, series_uids: Iterable[str], destination: Parent) -> None:
        """Move some series into another study, along with their instances that come later."""
        source_uids = set()
        for series_uid in series_uids:
            series = self.parent(Level.SERIES, series_uid)
            assert series
            source_uids.add(series.study_uid)
            self._moved_series.record_move(series_uid, series.study_uid, destination)
            self.set_study_of(series, destination)
        self.apply_corrections(destination)
        for study_uid in (destination.study_uid, *sorted(source_uids)):
            self.rebuild_study(study_uid)

    def set_study_of(self, series: Parent, study: Parent) -> None:
        """Point a series at another study. Both studies have to be rebuilt afterwards."""
        rows.set_study_id(self.connection, series.id, study.id)
        series.study_uid = study.study_uid

    # Corrections, holds and rejections

    def apply_corrections(self, study: Parent) -> None:
        """Bring a study and its series into line with their corrections."""
        self._draft.note_study(study.study_uid)
        study.amendments = amendment_steps.of_study(self.connection, study)
        rows.save(self.connection, study)
        for series_uid in rows.series_uids(self.connection, study.id):
            self._amend_series(study, series_uid)

    def update_hold(self, study: Parent) -> None:
        """Bring a study into line with its open QA items, which put it in doubt or on hold."""
        target = Target(study.study_uid)
        if study.amendments:
            # Corrections spare a stranger's instances only while those are in doubt.
            current_steps = amendment_steps.of_study(self.connection, study)
            if study.amendments != current_steps:
                self.apply_corrections(study)
                self.record_change("corrected", target)
        if change_kind := holds.update_flags(self.connection, study):
            self.record_change(change_kind, target)

    def hide_rejected_additions(self) -> None:
        """Hide the added instances that are rejected, as a note may come before what it names."""
        self.flush()
        entries = self._added_entries
        self._added_entries = []
        named_by_rejections = visibility.studies_named_by_rejections(self.connection, entries)
        for study_uid in sorted({entry.target.study or "" for entry in entries}):
            study = self.parent(Level.STUDY, study_uid)
            is_named = study_uid in named_by_rejections
            if study is None or not (is_named or study.has_hidden):
                continue
            had_nothing_shown = bool(study.hidden) or _was_created_by(study, entries)
            self._apply_rejections(study)
            if had_nothing_shown and not study.hidden and not self._draft.is_replay:
                self.rebuild_study(study_uid)  # the values of what is shown count before the others
            elif is_named:
                self._draft.note_study(study_uid)

    # Ending the transaction

    def record_change(self, kind: ChangeKind, target: Target) -> None:
        """Add a change to the change feed, once `finish` is called."""
        self._pending_changes.append(
            {
                "kind": kind,
                "study": target.study,
                "series": target.series,
                "instance": target.instance,
            }
        )

    def flush(self) -> None:
        """Write the rows of the files that have been added, so that queries see them."""
        self._pending_files.flush()

    def finish(self, in_full: bool = False) -> None:
        """Write everything that is pending: files, studies, series and the change feed.

        With `in_full`, write every column of the studies and series, and not only what changed.
        """
        self.hide_rejected_additions()
        for parent in self._parents.values():
            rows.save(self.connection, parent, in_full)
        changes = self._pending_changes
        self._draft.changes += changes
        if self._draft.is_recovery:
            changes = [change | {"recovered": True} for change in changes]
        CHANGES.extend(self.connection, changes)

    def _reset_series(self, study: Parent, state: StudyState | None) -> None:
        """Remove a study's empty series. Reset the others for a rebuild, and count them."""
        for series_uid, is_empty in rows.series_in_study(self.connection, study.id):
            series = self.parent(Level.SERIES, series_uid)
            assert series
            if is_empty:
                self.remove(series, series_uid)
                continue
            series_state = state["series"].get(series_uid) if state else None
            series.reset(series_state["attributes"] if series_state else None)
            study.count("NumberOfStudyRelatedSeries")

    def _amend_series(self, study: Parent, series_uid: str) -> None:
        series = self.parent(Level.SERIES, series_uid)
        assert series
        placement = self.placement_of(series_uid)
        steps = amendment_steps.of_series(self.connection, study, series_uid, placement)
        if steps != series.amendments:
            series.amendments = steps
            rows.save(self.connection, series)

    def _apply_rejections(self, study: Parent) -> dict[Target, int]:
        """Hide what is rejected in a study. Note if it has hidden instances or is shown again."""
        had_hidden = study.has_hidden
        was_someone_elses = study.hidden >= Hidden.BY_STEP
        changed = visibility.apply_rejections(self.connection, study)
        if was_someone_elses and study.hidden < Hidden.BY_STEP:
            self.studies_shown_again.add(study.study_uid)
        if had_hidden or study.has_hidden:
            self.studies_with_hidden.add(study.study_uid)
        return changed

    def _journal_versions(self, entry: IndexEntry) -> None:
        """Have the journal record an instance's versions, and the state of its study and series."""
        self._draft.instances.add(entry.target.instance or "")
        if entry.target.study:
            self._draft.note_study(entry.target.study, entry.target.series)

    def _is_overtaken(self, entry: IndexEntry, instance_id: int) -> bool:
        """Tell whether a file that came later was recorded first, with other values for a parent.

        The values that were recorded first count, and a rebuild would take this file's instead.
        """
        study = self.parent(Level.STUDY, entry.target.study)
        series = self.parent(Level.SERIES, entry.target.series)
        for parent, attributes in ((study, entry.study), (series, entry.series)):
            if parent and instance_id < parent.id and parent.disagrees_with(attributes):
                return True
        return False

    def _count_all(self, instances: Iterable[ServedEntry], state: StudyState | None) -> bool:
        """Take instances into their study and series, in order. Tell whether there were any.

        Values that have been merged are not merged again until something has changed the parents,
        as that would change nothing. So this costs little for each instance.
        """
        counts: Counter[Contribution] = Counter()
        parents: dict[Contribution, tuple[Parent, Parent]] = {}
        without_effect: set[Contribution] = set()
        for served in instances:
            contribution = Contribution.of(served, state)
            counts[contribution] += 1
            if contribution in without_effect:
                continue
            entry = contribution.applied_to(self.redirect_if_moved(served.entry))
            before = [dict(parent.attributes) for parent in parents.get(contribution, ())]
            parents[contribution] = self._merge_into_parents(entry, contribution.overwrites)
            if before == [parent.attributes for parent in parents[contribution]]:
                without_effect.add(contribution)
            else:
                without_effect.clear()
        for contribution, (study, series) in parents.items():
            study.count("NumberOfStudyRelatedInstances", counts[contribution])
            series.count("NumberOfSeriesRelatedInstances", counts[contribution])
        return bool(counts)

    def _count_instance(self, entry: IndexEntry) -> Parent:
        """Take an instance into its study and its series, count it there, and return the series."""
        study, series = self._merge_into_parents(entry, overwrite=False)
        study.count("NumberOfStudyRelatedInstances")
        series.count("NumberOfSeriesRelatedInstances")
        return series

    def _merge_into_parents(self, entry: IndexEntry, overwrite: bool) -> tuple[Parent, Parent]:
        """Give an entry's values to its study and series, and return the two, created if new."""
        study = self.get_or_create_study(entry)
        series = self.parent(Level.SERIES, entry.target.series)
        if series is None:
            series_id = _row_ids(entry).series
            series = self.create(
                Level.SERIES, entry.target, entry.series, id=series_id, study_id=study.id
            )
            study.count("NumberOfStudyRelatedSeries")
            self._amend_series(study, entry.target.series or "")
        study.merge_attributes(entry.study, overwrite=overwrite and not entry.is_moved)
        series.merge_attributes(entry.series, overwrite=overwrite)
        modalities = normal_forms.terms_for(series.shown.get(_MODALITY))
        study.gather("ModalitiesInStudy", modalities[:1])
        study.gather("SOPClassesInStudy", [entry.sop_class])
        return study, series


def _row_ids(entry: IndexEntry) -> RowIds:
    """Return the IDs from an entry's file key, or new ones if the key does not give them."""
    return entry.ids or RowIds.of(file_keys.new_arrival())


def _was_created_by(study: Parent, entries: Sequence[IndexEntry]) -> bool:
    """Tell whether one of the entries is a study's first instance, and so gave it its ID."""
    return any(_row_ids(entry).study == study.id for entry in entries)
