"""Keep the change feed, which lists what has happened to studies in the order that it did."""

from dataclasses import dataclass
from datetime import UTC, datetime

from sqlalchemy import bindparam, func, select

from app.catalog.database import Catalog, Connection
from app.catalog.repositories.base import Record, Repository
from app.catalog.tables import METADATA
from app.config import ChangeKind


@dataclass(frozen=True)
class Change(Record):
    kind: ChangeKind
    study: str | None
    series: str | None
    instance: str | None


CHANGES = Repository("change", Change, ordered=True)

_marks = METADATA.tables["mark"]
_MARK_VALUE = select(_marks.c.value).where(_marks.c.name == bindparam("name"))
_LAST_CHANGE_ID = select(func.max(CHANGES.table.c.id))


def has_unread_changes(catalog: Catalog, mark: str) -> bool:
    """Tell whether the feed has gone past the change ID that its reader keeps in a named mark."""
    mark_rows = catalog.rows(_MARK_VALUE, name=mark)
    reached_id = mark_rows[0][0] if mark_rows else 0
    last_id = catalog.rows(_LAST_CHANGE_ID)[0][0] or 0
    return bool(last_id > reached_id)


def last_change_id(connection: Connection) -> int:
    """Return the ID of the last change, or 0 if there is none."""
    return connection.scalar(_LAST_CHANGE_ID) or 0


def has_changed_since(
    connection: Connection, study_uid: str, kinds: tuple[str, ...], change_id: int
) -> bool:
    """Tell whether a study has had a change of one of these kinds after the one with this ID."""
    return bool(CHANGES.find(connection, after=change_id, limit=1, study=study_uid, kind=kinds))


def last_change_at(connection: Connection) -> datetime:
    """Return when the last change was made, or the year 1 if there is none."""
    statement = select(CHANGES.table.c.at).order_by(CHANGES.table.c.id.desc()).limit(1)
    return connection.scalar(statement) or datetime.min.replace(tzinfo=UTC)
