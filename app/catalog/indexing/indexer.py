"""Record instances, and keep their series and studies in step, within one transaction."""

import secrets
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import orjson
from sqlalchemy import bindparam, exists, func, select

from app import file_keys
from app.catalog import index_values, locator, maintenance, postgresql, prepared_statements
from app.catalog.database import Connection
from app.catalog.indexing import amendment_steps, rows, visibility
from app.catalog.indexing.parents import Parent
from app.catalog.journal import drafts
from app.catalog.journal.entries import StudyState
from app.catalog.records import Entry, Hidden, RowIds, StoredFile, StoredInstance, Target
from app.catalog.repositories.base import now
from app.catalog.repositories.changes import CHANGES
from app.catalog.repositories.corrections import CORRECTION_ROWS, PLACEMENTS, Placement
from app.catalog.repositories.reviews import DOUBTS, REVIEWS
from app.catalog.tables import file, header, instance, series, study
from app.config import ChangeKind
from app.dicom import normal_forms, tags
from app.dicom.attributes import Level
from app.dicom.json_model import Attributes, values_of
from app.errors import InUse

_RECEIVED = func.coalesce(study.c.received, study.c.attributes)
_STUDY = (
    select(study.c.id, study.c.uid, _RECEIVED, study.c.life, study.c.amendments)
    .add_columns(study.c.hidden, study.c.has_hidden)
    .where(study.c.uid == bindparam("uid"))
    .with_for_update()
)
_SERIES = (
    select(series.c.id, study.c.uid, func.coalesce(series.c.received, series.c.attributes))
    .add_columns(study.c.life, series.c.amendments)
    .join_from(series, study)
    .where(series.c.uid == bindparam("uid"))
)
_STUDY_UID = tags.key("StudyInstanceUID")
_INSERTS = {table: table.insert() for table in (file, header)}


class Ledger:
    """Call `finish` before the transaction commits.

    Whatever it writes that the files alone would not give again, it notes for the journal.
    """

    def __init__(self, connection: Connection, sender: str) -> None:
        self.connection = connection
        self._sender = sender
        self._draft = drafts.of(connection)
        self._parents: dict[tuple[Level, str], Parent] = {}
        self._files: dict[tuple[int, int], dict[str, Any]] = {}
        self._headers: dict[tuple[int, int], dict[str, Any]] = {}
        self._changes: list[dict[str, Any]] = []
        self._placements: dict[str, Placement | None] = {}
        self._added: list[Entry] = []
        self.with_hidden: set[str] = set()
        """The studies that it has worked on, and that have or had hidden instances."""
        self.shown_again: set[str] = set()
        """Those of them that were wholly someone else's, and no longer are."""

    def lock(self, entries: Sequence[Entry]) -> None:
        """Take the locks in one order. Patients have them too: two people who come under one ID
        at the same moment must not both pass for the first.
        """
        of_patients = {each.target.study: each.study for each in entries if each.target.study}
        postgresql.take_turns(self.connection, map(index_values.patient_key, of_patients.values()))
        for uid in sorted(of_patients):
            self.parent(Level.STUDY, uid)

    def parent(self, level: Level, uid: str | None) -> Parent | None:
        """A known study or series. The study is locked until the transaction ends."""
        if uid is None:
            return None
        if (level, uid) not in self._parents:
            statement = _STUDY if level == Level.STUDY else _SERIES
            for row in prepared_statements.run(self.connection, statement, {"uid": uid}):
                self._parents[level, uid] = Parent(
                    level, row[0], row[1], orjson.loads(row[2]), *row[3:]
                )
        return self._parents.get((level, uid))

    def reload_series(self, uid: str, in_study: Parent) -> Parent:
        """A series that was read before its study was locked, and so may have changed since."""
        if (known := self._parents.get((Level.SERIES, uid))) and known.shown == known.saved:
            del self._parents[Level.SERIES, uid]
        found = self.parent(Level.SERIES, uid)
        if found is None or found.study_uid != in_study.study_uid:
            raise InUse(f"Series {uid} has just been moved or deleted")
        return found

    def placement(self, series_uid: str) -> Placement | None:
        if series_uid not in self._placements:
            found = PLACEMENTS.each_with(self.connection, "series", series_uid)
            self._placements[series_uid] = found[0] if found else None
        return self._placements[series_uid]

    def placed(self, entry: Entry) -> Entry:
        """The entry as one of the study that its series has been moved to, if it has been."""
        (named,) = values_of(entry.study, _STUDY_UID) or [None]
        place = self.placement(entry.target.series) if entry.target.series else None
        if place is None or named not in place.studies or named == place.study:
            return entry
        target = replace(entry.target, study=place.study)
        return replace(entry, target=target, study=place.attributes, is_moved=True)

    def move_series(self, series_uid: str, to: Parent) -> None:
        """Put a series into another study, along with any of it that comes later."""
        in_series, place = self.parent(Level.SERIES, series_uid), self.placement(series_uid)
        assert in_series
        source, connection = in_series.study_uid, self.connection
        studies = list(dict.fromkeys([*(place.studies if place else [source]), to.study_uid]))
        home = {"study": to.study_uid, "life": to.life}
        PLACEMENTS.remove(connection, series=series_uid)
        self._placements[series_uid] = PLACEMENTS.add(
            connection,
            series=series_uid,
            studies=studies,
            attributes=index_values.own_values(to.attributes),
            **home,
        )
        CORRECTION_ROWS.update(connection, home, series=series_uid, kind="correct")
        self.set_study_of(in_series, to)
        self.amend(to)
        self.rebuild(to.study_uid)
        self.rebuild(source)

    def set_study_of(self, in_series: Parent, to: Parent) -> None:
        """Change only the row. Both studies have to be rebuilt afterwards."""
        self.connection.execute(
            series.update().where(series.c.id == in_series.id).values(study_id=to.id)
        )
        in_series.study_uid = to.study_uid

    def study_for(self, entry: Entry, life: str | None = None) -> Parent:
        """The entry's study, made if need be. With the life that it had, it is as it was then."""
        entry = self.placed(entry)
        if known := self.parent(Level.STUDY, entry.target.study):
            return known
        row_id = _ids(entry).study
        if entry.is_moved and (place := self.placement(entry.target.series or "")):
            row_id, life = file_keys.new_arrival(), place.life  # its file's may be another study's
        own = {"id": row_id, "life": life or secrets.token_hex(8), "held": False}
        made = self.create(Level.STUDY, entry.target, entry.study, **own)
        if life:
            self.amend(made)
            self.settle_hold(made)
        return made

    def add(self, entry: Entry, stored: StoredFile, **history: Any) -> StoredInstance:
        """Record a new instance. It only fills in what its study and series lack."""
        entry = self.placed(entry)
        version, row_id = history.pop("version", 1), _ids(entry).instance
        if entry.ids is None:
            self._note_versions(entry)
        elif entry.target.study and self._is_overtaken(entry, row_id):
            self._draft.note_study(entry.target.study, entry.target.series)
        series_id = self._count_in(entry, overwrite=False) if entry.target.study else None
        rows.insert(
            self.connection,
            Level.INSTANCE,
            entry.instance,
            id=row_id,
            series_id=series_id,
            version=version,
        )
        if entry.target.study:
            self._added.append(entry)
        return self._add_file(row_id, version, entry, stored, **history)

    def add_version(
        self, entry: Entry, stored: StoredFile, known: list[StoredInstance], **history: Any
    ) -> StoredInstance:
        """Record another version, without serving it."""
        entry = self.placed(entry)
        version = history.pop("version", max(each.version for each in known) + 1)
        self._note_versions(entry)
        return self._add_file(known[0].id, version, entry, stored, **history)

    def mend(self, entry: Entry, stored: StoredFile, damaged: StoredInstance) -> StoredInstance:
        """Put a file in the place of a version's own."""
        entry = self.placed(entry)
        self._note_versions(entry)
        self._draft.replaced_files.add(damaged.file.key)
        for table in (header, file):
            is_it = table.c.instance_id == damaged.id, table.c.version == damaged.version
            self.connection.execute(table.delete().where(*is_it))
        return self._add_file(damaged.id, damaged.version, entry, stored)

    def serve(self, entry: Entry, version: StoredInstance, former: StoredInstance) -> None:
        """Serve another version. Its sender meant to correct something, so its values win."""
        self.flush()
        entry = self.placed(entry)
        self._note_versions(entry)
        self._set_instance(entry, version)
        if entry.target.study:
            in_study, in_series = self._parents_of(entry, overwrite=True)
            (before,) = locator.headers(self.connection, [replace(former, amendments=None)])
            had = index_values.from_header(orjson.loads(before))
            if not (entry.is_moved or self.placed(had).is_moved):
                in_study.forget(had.study.keys() - entry.study.keys())
            in_series.forget(had.series.keys() - entry.series.keys())
            rows.save(self.connection, in_series)
            self._regather(in_study)

    def reread(self, entry: Entry, served: StoredInstance) -> None:
        """Replace what was parsed from a file. Its study has to be rebuilt afterwards."""
        is_it = header.c.instance_id == served.id, header.c.version == served.version
        self.connection.execute(header.delete().where(*is_it))
        self.connection.execute(_INSERTS[header], _header_row(served.id, served.version, entry))
        self._set_instance(entry, served, only_if_served=True)

    def rebuild(self, uid: str, state: StudyState | None = None) -> None:
        """Work a study and its series out anew from the headers that remain, if any do.

        With a `state` from the journal, they start from that and take in only what came later.
        """
        in_study = self.parent(Level.STUDY, uid)
        assert in_study
        self._draft.note_study(uid)
        self._hide(in_study)
        in_study.reset(state and state["attributes"])
        of_series = state["series"] if state else {}
        is_empty = ~exists().where(instance.c.series_id == series.c.id)
        members = select(series.c.uid, is_empty).where(series.c.study_id == in_study.id)
        for series_uid, is_gone in self.connection.execute(members).all():
            in_series = self.parent(Level.SERIES, series_uid)
            assert in_series
            if is_gone:
                self.remove(in_series, series_uid)
            else:
                own = of_series.get(series_uid)
                in_series.reset(own and own["attributes"])
                in_study.count("NumberOfStudyRelatedSeries")
        is_gone = True
        for row_id, version, kept in maintenance.members(self.connection, in_study.id):
            entry = self.placed(index_values.from_header(kept))
            if state and row_id <= state["newest"]:
                entry = replace(entry, study={})
            if (own := of_series.get(entry.target.series or "")) and row_id <= own["newest"]:
                entry = replace(entry, series={})
            self._count_in(entry, overwrite=version > 1)
            is_gone = False
        if is_gone:
            self.remove(in_study, uid)

    def create(self, level: Level, target: Target, attributes: Attributes, **others: Any) -> Parent:
        """Add a study or a series with no instances. `others` are columns, the ID among them."""
        attributes = attributes | Parent.no_counts(level)
        rows.insert(self.connection, level, attributes, **others)
        parent = Parent(level, others["id"], target.study or "", attributes, others.get("life", ""))
        uid = target.study if level == Level.STUDY else target.series
        self._parents[level, uid or ""] = parent
        return parent

    def remove(self, parent: Parent, uid: str) -> None:
        """Remove a study or a series that has nothing in it."""
        rows.delete(self.connection, parent)
        del self._parents[parent.level, uid]

    def amend(self, in_study: Parent) -> None:
        """Bring a study and its series into line with their corrections."""
        self._draft.note_study(in_study.study_uid)
        in_study.amendments = amendment_steps.of_study(self.connection, in_study)
        rows.save(self.connection, in_study, in_full=True)
        members = select(series.c.uid).where(series.c.study_id == in_study.id)
        for uid in self.connection.scalars(members).all():
            self._amend_series(in_study, uid)

    def settle_hold(self, in_study: Parent) -> None:
        """Hide a study for as long as a review holds it, and mark it while one doubts it."""
        if in_study.amendments and in_study.amendments != amendment_steps.of_study(
            self.connection, in_study
        ):
            self.amend(in_study)  # as its corrections spare a stranger while they are in doubt
            self.announce("corrected", Target(in_study.study_uid))
        reviews = REVIEWS.find(self.connection, study=in_study.study_uid, state="open")
        doubts = [each for each in reviews if each.kind in DOUBTS]
        is_held, is_it = any(each.holds for each in doubts), study.c.id == in_study.id
        self.connection.execute(study.update().where(is_it).values(in_doubt=bool(doubts)))
        differs = is_it, study.c.held != is_held
        if self.connection.execute(study.update().where(*differs).values(held=is_held)).rowcount:
            self.announce("held" if is_held else "released", Target(in_study.study_uid))

    def announce(self, kind: ChangeKind, target: Target) -> None:
        uids = {"study": target.study, "series": target.series, "instance": target.instance}
        self._changes.append({"kind": kind, **uids})

    def flush(self) -> None:
        """Write the files that have been added, so that queries see them."""
        if self._files:
            prepared_statements.run(self.connection, _INSERTS[file], *self._files.values())
            prepared_statements.run(self.connection, _INSERTS[header], *self._headers.values())
            self._files, self._headers = {}, {}

    def hide_added(self) -> None:
        """Hide what has been added and is rejected, as a note may come before what it names."""
        self.flush()
        added, self._added = self._added, []
        named = visibility.studies_named(self.connection, added)
        for uid in sorted({each.target.study or "" for each in added}):
            in_study = self.parent(Level.STUDY, uid)
            if in_study is None or not (uid in named or in_study.has_hidden):
                continue
            had_nothing_shown = in_study.hidden or any(_ids(e).study == in_study.id for e in added)
            self._hide(in_study)
            if had_nothing_shown and not in_study.hidden and not self._draft.is_replay:
                self.rebuild(uid)  # the values of what is shown count before those of the rest
            elif uid in named:
                self._draft.note_study(uid)

    def finish(self, in_full: bool = False) -> None:
        self.hide_added()
        for parent in self._parents.values():
            rows.save(self.connection, parent, in_full)
        self._draft.changes += self._changes
        marks = {"recovered": True} if self._draft.is_recovery else {}
        CHANGES.extend(self.connection, [each | marks for each in self._changes])

    def _amend_series(self, in_study: Parent, uid: str) -> None:
        in_series = self.parent(Level.SERIES, uid)
        assert in_series
        steps = amendment_steps.of_series(self.connection, in_study, uid, self.placement(uid))
        if steps != in_series.amendments:
            in_series.amendments = steps
            rows.save(self.connection, in_series, in_full=True)

    def _hide(self, in_study: Parent) -> None:
        had_hidden, before = in_study.has_hidden, in_study.hidden
        visibility.apply(self.connection, in_study)
        if in_study.hidden < Hidden.BY_STEP <= before:
            self.shown_again.add(in_study.study_uid)
        if had_hidden or in_study.has_hidden:
            self.with_hidden.add(in_study.study_uid)

    def _note_versions(self, entry: Entry) -> None:
        self._draft.instances.add(entry.target.instance or "")
        if entry.target.study:
            self._draft.note_study(entry.target.study, entry.target.series)

    def _is_overtaken(self, entry: Entry, row_id: int) -> bool:
        """Whether a file that came later was recorded first, and gave its parents other values.

        The first one's values count, and a rebuild would take this one for the first.
        """
        in_study = self.parent(Level.STUDY, entry.target.study)
        in_series = self.parent(Level.SERIES, entry.target.series)
        return any(
            parent and row_id < parent.id and parent.disagrees_with(share)
            for parent, share in ((in_study, entry.study), (in_series, entry.series))
        )

    def _count_in(self, entry: Entry, overwrite: bool) -> int:
        in_study, in_series = self._parents_of(entry, overwrite)
        in_study.count("NumberOfStudyRelatedInstances")
        in_series.count("NumberOfSeriesRelatedInstances")
        return in_series.id

    def _parents_of(self, entry: Entry, overwrite: bool) -> tuple[Parent, Parent]:
        in_study = self.study_for(entry)
        in_series = self.parent(Level.SERIES, entry.target.series)
        if in_series is None:
            own = {"id": _ids(entry).series, "study_id": in_study.id}
            in_series = self.create(Level.SERIES, entry.target, entry.series, **own)
            in_study.count("NumberOfStudyRelatedSeries")
            self._amend_series(in_study, entry.target.series or "")
        in_study.absorb(entry.study, overwrite and not entry.is_moved)
        in_series.absorb(entry.series, overwrite)
        modality = normal_forms.terms(in_series.shown.get(tags.key("Modality")))[:1]
        in_study.gather("ModalitiesInStudy", modality)
        in_study.gather("SOPClassesInStudy", [entry.sop_class])
        return in_study, in_series

    def _regather(self, in_study: Parent) -> None:
        """A replaced instance may have been the last of its modality or class."""
        lists = {"ModalitiesInStudy": series.c.modality, "SOPClassesInStudy": instance.c.sop_class}
        for keyword, column in lists.items():
            found = select(func.distinct(column)).select_from(instance.join(series))
            values = self.connection.scalars(found.where(series.c.study_id == in_study.id))
            del in_study.attributes[tags.key(keyword)]
            in_study.gather(keyword, list(values))

    def _set_instance(
        self, entry: Entry, served: StoredInstance, only_if_served: bool = False
    ) -> None:
        columns = index_values.columns(Level.INSTANCE, entry.instance)
        is_it = [instance.c.id == served.id]
        if only_if_served:
            is_it.append(instance.c.version == served.version)
        self.connection.execute(
            instance.update().where(*is_it).values(version=served.version, **columns)
        )

    def _add_file(
        self, instance_id: int, version: int, entry: Entry, stored: StoredFile, **history: Any
    ) -> StoredInstance:
        """`history` is when and from whom it came, if that was not just now."""
        self._headers[instance_id, version] = _header_row(instance_id, version, entry)
        self._files[instance_id, version] = {
            "instance_id": instance_id,
            "version": version,
            "key": stored.key,
            "sha256": stored.sha256,
            "size": stored.size,
            "transfer_syntax": stored.syntax.uid,
            "data_start": stored.data_start,
            "has_meta": stored.has_meta,
            "origin": stored.origin,
            "damaged": stored.is_damaged,
            "received_at": now(),
            "sender": self._sender,
        } | history
        return StoredInstance(instance_id, version, entry.target, entry.sop_class, stored)


def _ids(entry: Entry) -> RowIds:
    return entry.ids or RowIds.of(file_keys.new_arrival())


def _header_row(instance_id: int, version: int, entry: Entry) -> dict[str, Any]:
    parsed = {"layout": entry.layout, "packed_json": entry.packed_json}
    return {"instance_id": instance_id, "version": version, **parsed}
