"""Record instances, and keep their series and studies in step, within one transaction."""

from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any

import orjson
from sqlalchemy import bindparam, func, select

from app.catalog import summaries
from app.catalog.database import Connection
from app.catalog.records import Entry, StoredFile, StoredInstance
from app.catalog.tables import TABLE_AT, file, header, instance, series, study, term
from app.dicom import normal, tags
from app.dicom.attributes import Level
from app.dicom.json_model import Attributes, attribute, by_keyword, values_of

_LOOKUPS = {
    Level.STUDY: select(study.c.id, study.c.attributes, study.c.uid)
    .where(study.c.uid == bindparam("uid"))
    .with_for_update(),
    Level.SERIES: select(series.c.id, series.c.attributes, study.c.uid)
    .join_from(series, study)
    .where(series.c.uid == bindparam("uid")),
}
_INSERTS = {table: table.insert() for table in (study, series, instance, file, header, term)}
_UPDATES = {
    table: table.update().where(table.c.id == bindparam("row_id"))
    for table in (study, series, instance)
}
_IDENTITY = (tags.key("PatientID"), tags.key("IssuerOfPatientID"))


@dataclass
class Parent:
    """A study or a series."""

    level: Level
    id: int
    study_uid: str
    attributes: Attributes
    saved: Attributes = field(init=False)

    def __post_init__(self) -> None:
        self.saved = dict(self.attributes)

    def absorb(self, attributes: Attributes, overwrite: bool) -> None:
        for key, value in attributes.items():
            if (overwrite or key not in self.attributes) and key not in _IDENTITY:
                self.attributes[key] = value

    def count(self, keyword: str) -> None:
        (before,) = values_of(self.attributes, tags.key(keyword))
        self.attributes[tags.key(keyword)] = attribute("IS", before + 1)

    def gather(self, keyword: str, values: list[Any]) -> None:
        key = tags.key(keyword)
        merged = {*values_of(self.attributes, key), *values} - {""}
        self.attributes[key] = attribute(tags.dictionary_vr(tags.tag(keyword)), *sorted(merged))


class Ledger:
    """Call `finish` before the transaction commits."""

    def __init__(self, connection: Connection, sender: str) -> None:
        self._connection = connection
        self._sender = sender
        self._parents: dict[tuple[Level, str], Parent] = {}
        self._files: list[dict[str, Any]] = []
        self._headers: list[dict[str, Any]] = []

    def parent(self, level: Level, uid: str | None) -> Parent | None:
        """A known study or series. The study is locked until the transaction ends."""
        if uid is None:
            return None
        if (level, uid) not in self._parents:
            row = self._connection.execute(_LOOKUPS[level], {"uid": uid}).first()
            if row is None:
                return None
            self._parents[level, uid] = Parent(level, row[0], row[2], orjson.loads(row[1]))
        return self._parents[level, uid]

    def add(self, entry: Entry, stored: StoredFile) -> StoredInstance:
        """Record a new instance. It only fills in what its study and series lack."""
        series_id = None
        if entry.target.study:
            in_study, in_series = self._parents_of(entry, overwrite=False)
            in_study.count("NumberOfStudyRelatedInstances")
            in_series.count("NumberOfSeriesRelatedInstances")
            series_id = in_series.id
        instance_id = self._insert(Level.INSTANCE, entry.instance, series_id=series_id, version=1)
        return self._add_file(instance_id, 1, entry, stored)

    def add_version(
        self, entry: Entry, stored: StoredFile, known: list[StoredInstance]
    ) -> StoredInstance:
        version = max(each.version for each in known) + 1
        added = self._add_file(known[0].id, version, entry, stored)
        self.serve(entry, added)
        return added

    def serve(self, entry: Entry, version: StoredInstance) -> None:
        """Serve another version. Its sender meant to correct something, so its values win."""
        columns = summaries.columns(Level.INSTANCE, entry.instance)
        changes = {"row_id": version.id, "version": version.version, **columns}
        self._connection.execute(_UPDATES[instance], changes)
        if entry.target.study:
            in_study, in_series = self._parents_of(entry, overwrite=True)
            self._save(in_series)
            self._regather(in_study)

    def finish(self) -> None:
        if self._files:
            self._connection.execute(_INSERTS[file], self._files)
            self._connection.execute(_INSERTS[header], self._headers)
        for parent in self._parents.values():
            self._save(parent)

    def _parents_of(self, entry: Entry, overwrite: bool) -> tuple[Parent, Parent]:
        in_study = self.parent(Level.STUDY, entry.target.study)
        if in_study is None:
            counts = by_keyword(NumberOfStudyRelatedSeries=0, NumberOfStudyRelatedInstances=0)
            in_study = self._create(Level.STUDY, entry, entry.study | counts)
        in_series = self.parent(Level.SERIES, entry.target.series)
        if in_series is None:
            counts = by_keyword(NumberOfSeriesRelatedInstances=0)
            in_series = self._create(
                Level.SERIES, entry, entry.series | counts, study_id=in_study.id
            )
            in_study.count("NumberOfStudyRelatedSeries")
        in_study.absorb(entry.study, overwrite)
        in_series.absorb(entry.series, overwrite)
        modality = normal.terms(in_series.attributes.get(tags.key("Modality")))[:1]
        in_study.gather("ModalitiesInStudy", modality)
        in_study.gather("SOPClassesInStudy", [entry.sop_class])
        return in_study, in_series

    def _regather(self, in_study: Parent) -> None:
        """A replaced instance may have been the last of its modality or class."""
        lists = {"ModalitiesInStudy": series.c.modality, "SOPClassesInStudy": instance.c.sop_class}
        for keyword, column in lists.items():
            found = select(func.distinct(column)).select_from(instance.join(series))
            values = self._connection.scalars(found.where(series.c.study_id == in_study.id))
            del in_study.attributes[tags.key(keyword)]
            in_study.gather(keyword, list(values))

    def _create(self, level: Level, entry: Entry, attributes: Attributes, **links: int) -> Parent:
        row_id = self._insert(level, attributes, **links)
        parent = Parent(level, row_id, entry.target.study or "", attributes)
        self._insert_terms(parent, summaries.terms(level, attributes))
        uid = entry.target.study if level == Level.STUDY else entry.target.series
        self._parents[level, uid or ""] = parent
        return parent

    def _insert(self, level: Level, attributes: Attributes, **others: int | None) -> int:
        values = summaries.columns(level, attributes) | others
        key = self._connection.execute(_INSERTS[TABLE_AT[level]], values).inserted_primary_key
        assert key is not None
        return int(key[0])

    def _add_file(
        self, instance_id: int, version: int, entry: Entry, stored: StoredFile
    ) -> StoredInstance:
        identity = {"instance_id": instance_id, "version": version}
        self._headers.append(identity | {"layout": entry.layout, "packed_json": entry.packed_json})
        self._files.append(
            identity
            | {
                "key": stored.key,
                "sha256": stored.sha256,
                "size": stored.size,
                "transfer_syntax": stored.syntax.uid,
                "data_start": stored.data_start,
                "has_meta": stored.has_meta,
                "origin": stored.origin,
                "received_at": datetime.now(UTC),
                "sender": self._sender,
            }
        )
        return StoredInstance(instance_id, version, entry.target, entry.sop_class, stored)

    def _save(self, parent: Parent) -> None:
        """Write only what changed, which is mostly a count, to spare the other indexes."""
        if parent.attributes == parent.saved:
            return
        level = parent.level
        before, after = (summaries.columns(level, a) for a in (parent.saved, parent.attributes))
        changes = {column: value for column, value in after.items() if value != before[column]}
        self._connection.execute(_UPDATES[TABLE_AT[level]], {"row_id": parent.id, **changes})
        terms = summaries.terms(level, parent.attributes)
        if terms != (stale := summaries.terms(level, parent.saved)):
            is_stale = term.c.field.in_({name for name, _ in stale})
            self._connection.execute(term.delete().where(term.c.owner_id == parent.id, is_stale))
            self._insert_terms(parent, terms)
        parent.saved = dict(parent.attributes)

    def _insert_terms(self, parent: Parent, terms: set[tuple[str, str]]) -> None:
        if rows := [{"field": f, "value": value, "owner_id": parent.id} for f, value in terms]:
            self._connection.execute(_INSERTS[term], rows)
