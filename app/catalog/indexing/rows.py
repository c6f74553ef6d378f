"""Read and write the rows of studies, series and instances, with their terms.

This is the indexer's SQL. The indexer decides when each function is called.
"""

from typing import Any, NamedTuple, Required, TypedDict, Unpack

import orjson
from sqlalchemy import bindparam, exists, func, literal, select

from app.catalog import index_values, prepared_statements
from app.catalog.database import Connection
from app.catalog.indexing.parents import Parent
from app.catalog.records import IndexEntry, StoredInstance
from app.catalog.tables import TABLE_AT, instance, series, study, term
from app.dicom import tags
from app.dicom.attributes import Level
from app.dicom.json_model import Attributes

# Both select the fields of `Parent` that follow its level, in their order.
_LOCK_STUDY = (
    select(
        study.c.id,
        study.c.uid,
        func.coalesce(study.c.received, study.c.attributes),
        study.c.life,
        study.c.amendments,
        study.c.hidden,
        study.c.has_hidden,
    )
    .where(study.c.uid == bindparam("uid"))
    .with_for_update()
)
_SELECT_SERIES = (
    select(
        series.c.id,
        study.c.uid,
        func.coalesce(series.c.received, series.c.attributes),
        study.c.life,
        series.c.amendments,
    )
    .join_from(series, study)
    .where(series.c.uid == bindparam("uid"))
)
_INSERTS = {table: table.insert() for table in (study, series, instance, term)}
_UPDATES = {
    table: table.update().where(table.c.id == bindparam("row_id")) for table in (study, series)
}
_SERIES_OF_STUDY = select(series.c.uid).where(series.c.study_id == bindparam("study_id"))
_DELETE_TERMS = {
    # A study and its first series have the same ID, so only the field tells their terms apart.
    level: term.delete().where(
        term.c.owner_id == bindparam("row_id"),
        term.c.field.in_([literal(field) for field in index_values.term_fields(level)]),
    )
    for level in (Level.STUDY, Level.SERIES)
}
_GATHERED_FROM = {"ModalitiesInStudy": series.c.modality, "SOPClassesInStudy": instance.c.sop_class}


class OwnColumns(TypedDict, total=False):
    """The columns of a new row that do not follow from its attributes."""

    id: Required[int]
    life: str
    """A study's generation."""
    held: bool
    """Whether a study is on hold."""
    study_id: int
    """A series' study."""
    series_id: int | None
    """An instance's series."""
    version: int
    """The version of an instance that is served."""
    parents_digest: int | None
    """An instance's `IndexEntry.parents_digest`."""


class SeriesInStudy(NamedTuple):
    uid: str
    is_empty: bool


def load_parent(connection: Connection, level: Level, uid: str) -> Parent | None:
    """Read a study or a series. A study stays locked until the transaction ends."""
    statement = _LOCK_STUDY if level == Level.STUDY else _SELECT_SERIES
    rows = prepared_statements.run(connection, statement, {"uid": uid})
    if not rows:
        return None
    row_id, study_uid, attributes, *other_fields = rows[0]
    return Parent(level, row_id, study_uid, orjson.loads(attributes), *other_fields)


def series_uids(connection: Connection, study_id: int) -> list[str]:
    """Return the UIDs of a study's series."""
    rows = prepared_statements.run(connection, _SERIES_OF_STUDY, {"study_id": study_id})
    return [uid for (uid,) in rows]


def series_in_study(connection: Connection, study_id: int) -> list[SeriesInStudy]:
    """Return each of a study's series, with whether it has no instance left."""
    is_empty = ~exists().where(instance.c.series_id == series.c.id)
    statement = select(series.c.uid, is_empty).where(series.c.study_id == study_id)
    return [SeriesInStudy(*row) for row in connection.execute(statement)]


def gather_anew(connection: Connection, parent: Parent) -> None:
    """Read a study's lists of modalities and SOP classes from the rows of its instances."""
    for keyword, column in _GATHERED_FROM.items():
        statement = select(func.distinct(column)).select_from(instance.join(series))
        values = connection.scalars(statement.where(series.c.study_id == parent.id))
        del parent.attributes[tags.key(keyword)]
        parent.gather(keyword, list(values))


def insert(
    connection: Connection, level: Level, attributes: Attributes, **own_columns: Unpack[OwnColumns]
) -> None:
    """Insert the row of a study, a series or an instance, with its terms."""
    values: dict[str, Any] = index_values.column_values(level, attributes)
    if level == Level.STUDY:
        values["has_hidden"] = False
        values["in_doubt"] = False
    values["hidden"] = 0
    values.update(own_columns)
    prepared_statements.run(connection, _INSERTS[TABLE_AT[level]], values)
    if level != Level.INSTANCE:
        _insert_terms(connection, level, own_columns["id"], attributes)


def save(connection: Connection, parent: Parent, in_full: bool = False) -> None:
    """Update the row and the terms of a study or a series.

    Unless `in_full`, write only what changed, which is mostly a count, to spare the other indexes.
    """
    level = parent.level
    shown = parent.shown
    has_other_steps = parent.amendments != parent.saved_amendments
    if shown == parent.saved and not (in_full or has_other_steps):
        return
    all_keys = shown.keys() | parent.saved.keys()
    changed_keys = {key for key in all_keys if shown.get(key) != parent.saved.get(key)}
    values = index_values.column_values(level, shown, only=None if in_full else changed_keys)
    if parent.amendments:
        values["amendments"] = parent.amendments
        values["received"] = orjson.dumps(parent.attributes)
    elif in_full or has_other_steps:
        values["amendments"] = None
        values["received"] = None
    prepared_statements.run(connection, _UPDATES[TABLE_AT[level]], {"row_id": parent.id, **values})
    if in_full or changed_keys & index_values.term_keys(level):
        _delete_terms(connection, parent)
        _insert_terms(connection, level, parent.id, shown)
    parent.saved = dict(shown)
    parent.saved_amendments = parent.amendments


def update_instance(
    connection: Connection, entry: IndexEntry, stored: StoredInstance, only_if_served: bool = False
) -> None:
    """Make a version the served one, and give the instance's row that version's values.

    With `only_if_served`, do nothing if another version is being served.
    """
    values = index_values.column_values(Level.INSTANCE, entry.instance)
    update = instance.update().where(instance.c.id == stored.id)
    if only_if_served:
        update = update.where(instance.c.version == stored.version)
    digest = entry.parents_digest
    connection.execute(update.values(version=stored.version, parents_digest=digest, **values))


def set_study_id(connection: Connection, series_id: int, study_id: int) -> None:
    """Point the row of a series at another study."""
    connection.execute(series.update().where(series.c.id == series_id).values(study_id=study_id))


def delete(connection: Connection, parent: Parent) -> None:
    """Delete the row and the terms of a study or a series."""
    _delete_terms(connection, parent)
    table = TABLE_AT[parent.level]
    connection.execute(table.delete().where(table.c.id == parent.id))


def _delete_terms(connection: Connection, parent: Parent) -> None:
    prepared_statements.run(connection, _DELETE_TERMS[parent.level], {"row_id": parent.id})


def _insert_terms(
    connection: Connection, level: Level, owner_id: int, attributes: Attributes
) -> None:
    terms = index_values.term_values(level, attributes)
    rows = [{"field": field, "value": value, "owner_id": owner_id} for field, value in terms]
    if rows:
        prepared_statements.run(connection, _INSERTS[term], *rows)
