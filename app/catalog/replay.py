"""Write what the journal has decided into a catalog that lacks it. Each step can be done again."""

import time
from collections.abc import Collection
from dataclasses import replace
from datetime import datetime
from typing import Any

from sqlalchemy import Table, select

from app.catalog import index_values, locator, maintenance, sequences
from app.catalog.database import Connection
from app.catalog.indexing import visibility
from app.catalog.indexing.indexer import Ledger
from app.catalog.indexing.parents import Parent
from app.catalog.journal import recorder
from app.catalog.journal.decisions import Decisions
from app.catalog.journal.entries import Row, StudyState, Versions
from app.catalog.records import Entry, RowIds, StoredFile, StoredInstance, Target
from app.catalog.repositories.changes import CHANGES
from app.catalog.repositories.orders import ORDERS, STEPS
from app.catalog.repositories.trash import TRASH
from app.catalog.tables import METADATA, TABLE_AT, file, instance, secret, series, study
from app.dicom import transfer_syntaxes
from app.dicom.attributes import Level

_BATCH = 500


def skip_feed_ahead(connection: Connection) -> None:
    """Go on from the time in microseconds, which is past any cursor that a client can hold."""
    CHANGES.take_turn(connection)
    sequences.advance(connection, CHANGES.table, time.time_ns() // 1000)


def put_rows(ledger: Ledger, decided: Decisions, from_scratch: bool) -> None:
    """`from_scratch` drops the rows that the catalog has, as they are of another history."""
    connection, stale = ledger.connection, set[str | None]()
    if from_scratch:
        stale = maintenance.decided_studies(connection) | visibility.clear(connection)
        for name in recorder.DECIDED:
            connection.execute(METADATA.tables[name].delete())
    for name, ids in decided.news.rows.items():
        table = METADATA.tables[name]
        for row_id in sorted(ids):
            connection.execute(table.delete().where(table.c.id == row_id))
            if row := decided.rows[name].get(row_id):
                connection.execute(table.insert().values(maintenance.with_moments(row)))
    for rejection_id in sorted(decided.news.rows["rejection"]):
        visibility.index(connection, rejection_id)
    for name in recorder.DECIDED:
        last = max([decided.last_ids.get(name, 0), *decided.rows[name]])
        sequences.advance(connection, METADATA.tables[name], last)
    # An order that was lost must not hand its ID, and so its QA items, to a new one.
    suggested = [row["order"] or 0 for row in decided.rows["review"].values()]
    sequences.advance(connection, ORDERS.table, max(suggested, default=0))
    for name, value in decided.secrets.items():
        connection.execute(secret.delete().where(secret.c.name == name))
        connection.execute(secret.insert().values(name=name, value=bytes.fromhex(value)))
    for uid in stale:
        apply_rows(ledger, uid)
        if found := ledger.parent(Level.STUDY, uid):
            visibility.apply(connection, found)


def apply_rows(ledger: Ledger, uid: str | None) -> None:
    """Bring a study into line with its corrections and QA items, as making them does."""
    if found := ledger.parent(Level.STUDY, uid):
        ledger.amend(found)
        ledger.settle_hold(found)


def take_out(ledger: Ledger, keys: Collection[str]) -> None:
    """Remove the instances that have any of these files, and the parents that are left empty."""
    connection, listed, studies = ledger.connection, list(keys), set[str | None]()
    for start in range(0, len(listed), _BATCH):
        owners = select(instance.c.uid).join_from(instance, file)
        uids = set(connection.scalars(owners.where(file.c.key.in_(listed[start : start + _BATCH]))))
        found = [each[0] for each in locator.versions(connection, uids).values()]
        maintenance.take_out(connection, found)
        studies.update(each.target.study for each in found)
    for uid in filter(None, studies):
        ledger.rebuild(uid)


def announce(ledger: Ledger, changes: Collection[Row]) -> None:
    for each in changes:
        ledger.announce(each["kind"], Target(each["study"], each["series"], each["instance"]))
    connection = ledger.connection
    for uid in {each["study"] for each in changes if each["kind"] == "purged"}:
        if not (maintenance.life_of(connection, uid) or TRASH.count(connection, study=uid)):
            STEPS.update(connection, {"study": None}, study=uid)


def put_study(ledger: Ledger, uid: str, state: StudyState) -> None:
    """Give a study and its series the rows that they had, for their instances to be added to."""
    _renumber(ledger, Level.STUDY, uid, state["id"])
    if found := ledger.parent(Level.STUDY, uid):
        found.attributes = dict(state["attributes"])
    else:
        own = {"id": state["id"], "life": state["life"], "held": False}
        ledger.create(Level.STUDY, Target(uid), state["attributes"], **own)
    for series_uid, member in state["series"].items():
        _renumber(ledger, Level.SERIES, series_uid, member["id"])
        if in_series := ledger.parent(Level.SERIES, series_uid):
            _take_over(ledger, in_series, uid)
        else:
            own = {"id": member["id"], "study_id": state["id"]}
            ledger.create(Level.SERIES, Target(uid, series_uid), member["attributes"], **own)
    put_life(ledger, uid, state["life"])


def _take_over(ledger: Ledger, in_series: Parent, uid: str) -> None:
    """Move a series that the catalog has in another study, which goes if that leaves it empty."""
    source, to = (ledger.parent(Level.STUDY, each) for each in (in_series.study_uid, uid))
    if source and to and source is not to:
        ledger.set_study_of(in_series, to)
        rest = select(series.c.id).where(series.c.study_id == source.id).limit(1)
        if ledger.connection.scalar(rest) is None:
            ledger.remove(source, source.study_uid)


def put_life(ledger: Ledger, uid: str | None, life: str | None) -> None:
    """Give a study the life that its corrections and QA items name, and apply those."""
    if life and (found := ledger.parent(Level.STUDY, uid)):
        ledger.connection.execute(study.update().where(study.c.uid == uid).values(life=life))
        found.life = life
    apply_rows(ledger, uid)


def lacks(ledger: Ledger, uid: str, state: StudyState, instance_id: int) -> bool:
    """Whether a study has fewer instances than its state counts, and this may be one of them."""
    found, newest = ledger.parent(Level.STUDY, uid), state["newest"]
    if instance_id > newest or (found and found.life != state["life"]):
        return False
    count = maintenance.instance_count(ledger.connection, found.id, up_to=newest) if found else 0
    return count < state["instance_count"]


def make_first(ledger: Ledger, entry: Entry) -> None:
    """Give an instance's study and series its place in the order, where that is an earlier one."""
    assert entry.ids
    for level, uid, row_id in (
        (Level.STUDY, entry.target.study, entry.ids.study),
        (Level.SERIES, entry.target.series, entry.ids.series),
    ):
        if uid and (parent := ledger.parent(level, uid)) and row_id < parent.id:
            _renumber(ledger, level, uid, row_id)


def put_versions(ledger: Ledger, uid: str, versions: Versions, read: dict[str, Entry]) -> None:
    """List an instance's versions. `read` has an entry for each of their files that is sound.

    Any other is listed as damaged, so that an earlier version is never served in its place.
    """
    connection, target = ledger.connection, Target(versions["study"], versions["series"], uid)
    ledger.flush()
    listed = locator.versions(connection, [uid]).get(uid, [])
    parsed = {each.file.key: maintenance.entry_of(connection, each) for each in listed} | read
    maintenance.take_out(connection, listed[:1])
    added: list[StoredInstance] = []
    for row in sorted(versions["files"], key=lambda each: each["version"] != versions["served"]):
        key, syntax = row["key"], transfer_syntaxes.by_uid(row["transfer_syntax"])
        entry = parsed.get(key) or index_values.stand_in(target, versions["sop_class"], syntax)
        facts = row["sha256"], row["size"], syntax, row["data_start"], row["has_meta"]
        stored = StoredFile(key, *facts, row["origin"], is_damaged=key not in read)
        history: dict[str, Any] = {
            "version": row["version"],
            "received_at": datetime.fromisoformat(row["received_at"]),
            "sender": row["sender"],
        }
        if added:
            added.append(ledger.add_version(entry, stored, added, **history))
        else:
            numbered = replace(entry, ids=RowIds.of(versions["id"]))
            added.append(ledger.add(numbered, stored, **history))


def _renumber(ledger: Ledger, level: Level, uid: str, new_id: int) -> None:
    """Change a row's ID. The ledger has to save it in full afterwards, for its terms."""
    parent, connection = ledger.parent(level, uid), ledger.connection
    if parent is None or parent.id == new_id:
        return
    table: Table = TABLE_AT[level]
    link = series.c.study_id if level == Level.STUDY else instance.c.series_id
    row = connection.execute(table.select().where(table.c.id == parent.id)).one()._asdict()
    connection.execute(table.update().where(table.c.id == parent.id).values(uid=f"{uid} (former)"))
    connection.execute(table.insert().values(row | {"id": new_id}))
    connection.execute(link.table.update().where(link == parent.id).values({link: new_id}))
    ledger.remove(parent, uid)
