"""Write the rows of studies, series and instances, with their terms. The ledger says when."""

from typing import Any

import orjson
from sqlalchemy import bindparam

from app.catalog import index_values, prepared_statements
from app.catalog.database import Connection
from app.catalog.indexing.parents import Parent
from app.catalog.tables import TABLE_AT, instance, series, study, term
from app.dicom.attributes import Level
from app.dicom.json_model import Attributes

_INSERTS = {table: table.insert() for table in (study, series, instance, term)}
_UPDATES = {
    table: table.update().where(table.c.id == bindparam("row_id")) for table in (study, series)
}


def insert(connection: Connection, level: Level, attributes: Attributes, **others: Any) -> None:
    """`others` are the columns that do not follow from the attributes, the ID among them."""
    flags = {"has_hidden": False, "in_doubt": False} if level == Level.STUDY else {}
    values = index_values.columns(level, attributes) | flags | {"hidden": 0} | others
    prepared_statements.run(connection, _INSERTS[TABLE_AT[level]], values)
    if level != Level.INSTANCE:
        _insert_terms(connection, level, others["id"], attributes)


def save(connection: Connection, parent: Parent, in_full: bool = False) -> None:
    """Write only what changed, which is mostly a count, to spare the other indexes."""
    level, shown = parent.level, parent.shown
    if shown == parent.saved and not in_full:
        return
    changed = {k for k in shown.keys() | parent.saved if shown.get(k) != parent.saved.get(k)}
    changes = index_values.columns(level, shown, None if in_full else changed)
    if parent.amendments:
        changes |= {"amendments": parent.amendments, "received": orjson.dumps(parent.attributes)}
    elif in_full:
        changes |= {"amendments": None, "received": None}
    prepared_statements.run(connection, _UPDATES[TABLE_AT[level]], {"row_id": parent.id, **changes})
    if in_full or changed & index_values.term_keys(level):
        _delete_terms(connection, parent)
        _insert_terms(connection, level, parent.id, shown)
    parent.saved = dict(shown)


def delete(connection: Connection, parent: Parent) -> None:
    _delete_terms(connection, parent)
    table = TABLE_AT[parent.level]
    connection.execute(table.delete().where(table.c.id == parent.id))


def _delete_terms(connection: Connection, parent: Parent) -> None:
    is_own = term.c.field.in_(index_values.term_fields(parent.level))
    connection.execute(term.delete().where(term.c.owner_id == parent.id, is_own))


def _insert_terms(connection: Connection, level: Level, owner: int, attributes: Attributes) -> None:
    terms = index_values.terms(level, attributes)
    if rows := [{"field": field, "value": value, "owner_id": owner} for field, value in terms]:
        prepared_statements.run(connection, _INSERTS[term], *rows)
