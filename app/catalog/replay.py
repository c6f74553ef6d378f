"""Write what the journal has decided into a catalog that lacks it. Each step can be done again."""

import time
from collections.abc import Collection
from dataclasses import replace
from datetime import datetime

from sqlalchemy import Table, select

from app.catalog import (
    file_rows,
    generations,
    index_values,
    locator,
    sequences,
    stored_headers,
    study_decisions,
    study_lookups,
)
from app.catalog.batches import in_batches
from app.catalog.database import Connection
from app.catalog.indexing import visibility
from app.catalog.indexing.indexer import Indexer
from app.catalog.indexing.parents import Parent
from app.catalog.journal import recorder
from app.catalog.journal.decisions import Decisions
from app.catalog.journal.entries import InstanceVersions, Row, StudyState
from app.catalog.records import FileHistory, IndexEntry, RowIds, StoredFile, StoredInstance, Target
from app.catalog.repositories.changes import CHANGES
from app.catalog.repositories.orders import ORDERS, STEPS
from app.catalog.repositories.trash import TRASH
from app.catalog.tables import METADATA, TABLE_AT, file, instance, secret, series, study
from app.dicom import transfer_syntaxes
from app.dicom.attributes import Level


def skip_feed_ahead(connection: Connection) -> None:
    """Move the change feed's IDs past any cursor that a client can hold.

    They go on from the present time in microseconds.
    """
    CHANGES.lock_id_order(connection)
    sequences.advance(connection, CHANGES.table, time.time_ns() // 1000)


def restore_decided_rows(indexer: Indexer, decided: Decisions, from_scratch: bool) -> None:
    """Write the decided rows that the catalog lacks, such as corrections, and the secrets.

    With `from_scratch`, first drop the decided rows that it has, as they are of another history.
    """
    connection = indexer.connection
    stale_study_uids = _drop_decided_rows(connection) if from_scratch else set()
    _write_new_rows(connection, decided)
    _advance_sequences(connection, decided)
    for name, value in decided.secrets.items():
        connection.execute(secret.delete().where(secret.c.name == name))
        connection.execute(secret.insert().values(name=name, value=bytes.fromhex(value)))
    for study_uid in stale_study_uids:
        apply_decisions_to_study(indexer, study_uid)
        if parent := indexer.parent(Level.STUDY, study_uid):
            visibility.apply_rejections(connection, parent)


def apply_decisions_to_study(indexer: Indexer, study_uid: str | None) -> None:
    """Bring a study into line with its corrections and QA items, as making them does."""
    if parent := indexer.parent(Level.STUDY, study_uid):
        indexer.apply_corrections(parent)
        indexer.update_hold(parent)


def remove_instances(indexer: Indexer, keys: Collection[str]) -> None:
    """Remove the instances that have any of these files, and the parents that are left empty."""
    connection = indexer.connection
    study_uids: set[str] = set()
    for batch in in_batches(keys):
        owners = select(instance.c.uid).join_from(instance, file).where(file.c.key.in_(batch))
        versions_by_uid = locator.versions_of(connection, set(connection.scalars(owners)))
        instances = [versions[0] for versions in versions_by_uid.values()]
        file_rows.delete_instances(connection, instances)
        study_uids.update(stored.target.study for stored in instances if stored.target.study)
    for study_uid in study_uids:
        indexer.rebuild_study(study_uid)


def restore_changes(indexer: Indexer, changes: Collection[Row]) -> None:
    """Add the journal's changes to the change feed, and unlink the steps of purged studies."""
    for change in changes:
        target = Target(change["study"], change["series"], change["instance"])
        indexer.record_change(change["kind"], target)
    connection = indexer.connection
    for uid in {change["study"] for change in changes if change["kind"] == "purged"}:
        if not (generations.generation_of(connection, uid) or TRASH.count(connection, study=uid)):
            STEPS.update(connection, {"study": None}, study=uid)


def restore_study(indexer: Indexer, study_uid: str, state: StudyState) -> None:
    """Give a study and its series the rows that they had, for their instances to be added to."""
    _change_row_id(indexer, Level.STUDY, study_uid, state["id"])
    if parent := indexer.parent(Level.STUDY, study_uid):
        parent.attributes = dict(state["attributes"])
    else:
        indexer.create(
            Level.STUDY,
            Target(study_uid),
            state["attributes"],
            id=state["id"],
            life=state["life"],
            held=False,
        )
    for series_uid, series_state in state["series"].items():
        _change_row_id(indexer, Level.SERIES, series_uid, series_state["id"])
        if existing_series := indexer.parent(Level.SERIES, series_uid):
            _take_over_series(indexer, existing_series, study_uid)
        else:
            indexer.create(
                Level.SERIES,
                Target(study_uid, series_uid),
                series_state["attributes"],
                id=series_state["id"],
                study_id=state["id"],
            )
    restore_generation(indexer, study_uid, state["life"])


def restore_generation(indexer: Indexer, study_uid: str | None, generation: str | None) -> None:
    """Give a study the generation that its corrections and QA items name, and apply those."""
    if generation and (parent := indexer.parent(Level.STUDY, study_uid)):
        update = study.update().where(study.c.uid == study_uid).values(life=generation)
        indexer.connection.execute(update)
        parent.life = generation
    apply_decisions_to_study(indexer, study_uid)


def may_lack_instance(
    indexer: Indexer, study_uid: str, state: StudyState, instance_id: int
) -> bool:
    """Tell whether a study has fewer instances than its state counts, and this may be one."""
    parent = indexer.parent(Level.STUDY, study_uid)
    newest_id = state["newest"]
    if instance_id > newest_id or (parent and parent.life != state["life"]):
        return False
    count = 0
    if parent:
        count = study_lookups.count_instances(indexer.connection, parent.id, up_to=newest_id)
    return count < state["instance_count"]


def make_first_in_parents(indexer: Indexer, entry: IndexEntry) -> None:
    """Give an instance's study and series its ID, if it arrived before their first instance."""
    assert entry.ids
    for level, uid, row_id in (
        (Level.STUDY, entry.target.study, entry.ids.study),
        (Level.SERIES, entry.target.series, entry.ids.series),
    ):
        if not uid:
            continue
        parent = indexer.parent(level, uid)
        if parent and row_id < parent.id:
            _change_row_id(indexer, level, uid, row_id)


def restore_versions(
    indexer: Indexer, uid: str, versions: InstanceVersions, intact_entries: dict[str, IndexEntry]
) -> None:
    """Catalog an instance's versions as the journal lists them.

    `intact_entries` has an entry for each of their files that is intact, by key. Any other file is
    listed as damaged, so that an earlier version is never served in its place.
    """
    connection = indexer.connection
    target = Target(versions["study"], versions["series"], uid)
    indexer.flush()
    catalogued = locator.versions_of(connection, [uid]).get(uid, [])
    entries = {old.file.key: stored_headers.index_entry_of(connection, old) for old in catalogued}
    entries |= intact_entries
    file_rows.delete_instances(connection, catalogued[:1])  # which removes all of its versions
    served_first = sorted(versions["files"], key=lambda row: row["version"] != versions["served"])
    added: list[StoredInstance] = []
    for row in served_first:
        stored = _stored_file(row, is_damaged=row["key"] not in intact_entries)
        entry = entries.get(stored.key)
        if entry is None:
            entry = index_values.placeholder_entry(target, versions["sop_class"], stored.syntax)
        history = FileHistory(
            version=row["version"],
            received_at=datetime.fromisoformat(row["received_at"]),
            sender=row["sender"],
        )
        if added:
            added.append(indexer.add_version(entry, stored, added, **history))
        else:
            entry = replace(entry, ids=RowIds.of(versions["id"]))
            added.append(indexer.add(entry, stored, **history))


def _drop_decided_rows(connection: Connection) -> set[str | None]:
    """Empty the tables of decisions, and return the UIDs of the studies that they bore on."""
    study_uids = study_decisions.studies_with_decisions(connection) | visibility.clear(connection)
    for table_name in recorder.JOURNALED_TABLES:
        connection.execute(METADATA.tables[table_name].delete())
    return study_uids


def _write_new_rows(connection: Connection, decided: Decisions) -> None:
    """Replace or remove each row that is named by an entry which the catalog has yet to apply."""
    for table_name, row_ids in decided.unapplied.rows.items():
        table = METADATA.tables[table_name]
        for row_id in sorted(row_ids):
            connection.execute(table.delete().where(table.c.id == row_id))
            if row := decided.rows[table_name].get(row_id):
                connection.execute(table.insert().values(study_decisions.parse_datetimes(row)))
    for rejection_id in sorted(decided.unapplied.rows["rejection"]):
        visibility.index_rejection(connection, rejection_id)


def _advance_sequences(connection: Connection, decided: Decisions) -> None:
    """Keep the IDs that the journal names from being given out again."""
    for table_name in recorder.JOURNALED_TABLES:
        last_id = max([decided.last_ids.get(table_name, 0), *decided.rows[table_name]])
        sequences.advance(connection, METADATA.tables[table_name], last_id)
    # An order that was lost must not hand its ID, and so its QA items, to a new one.
    order_ids = [review["order"] or 0 for review in decided.rows["review"].values()]
    sequences.advance(connection, ORDERS.table, max(order_ids, default=0))


def _take_over_series(indexer: Indexer, moved_series: Parent, study_uid: str) -> None:
    """Move a series that the catalog has in another study, and remove that one if it is emptied."""
    source = indexer.parent(Level.STUDY, moved_series.study_uid)
    destination = indexer.parent(Level.STUDY, study_uid)
    if source and destination and source is not destination:
        indexer.set_study_of(moved_series, destination)
        any_series = select(series.c.id).where(series.c.study_id == source.id).limit(1)
        if indexer.connection.scalar(any_series) is None:
            indexer.remove(source, source.study_uid)


def _stored_file(row: Row, is_damaged: bool) -> StoredFile:
    return StoredFile(
        key=row["key"],
        sha256=row["sha256"],
        size=row["size"],
        syntax=transfer_syntaxes.by_uid(row["transfer_syntax"]),
        data_start=row["data_start"],
        has_meta=row["has_meta"],
        origin=row["origin"],
        is_damaged=is_damaged,
    )


def _change_row_id(indexer: Indexer, level: Level, uid: str, new_id: int) -> None:
    """Give a study or a series another ID, by moving its children to a copy of its row.

    The indexer has to save it in full afterwards, for its terms.
    """
    connection = indexer.connection
    parent = indexer.parent(level, uid)
    if parent is None or parent.id == new_id:
        return
    table: Table = TABLE_AT[level]
    is_old_row = table.c.id == parent.id
    row = connection.execute(table.select().where(is_old_row)).one()._asdict()
    # UIDs are unique, so the old row has to give up its own before the copy is inserted.
    connection.execute(table.update().where(is_old_row).values(uid=f"{uid} (former)"))
    connection.execute(table.insert().values(row | {"id": new_id}))
    foreign_key = series.c.study_id if level == Level.STUDY else instance.c.series_id
    children = foreign_key.table
    connection.execute(
        children.update().where(foreign_key == parent.id).values({foreign_key: new_id})
    )
    indexer.remove(parent, uid)
