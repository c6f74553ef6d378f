"""Export and import the corrections, QA items and trash entries of studies, as plain JSON."""

from datetime import datetime
from typing import Any

from sqlalchemy import Table, select

from app.catalog.database import Connection
from app.catalog.journal.entries import Row
from app.catalog.journal.snapshots import row_as_json
from app.catalog.repositories.base import Repository
from app.catalog.repositories.corrections import CORRECTIONS
from app.catalog.repositories.reviews import REVIEWS
from app.catalog.repositories.trash import TRASH

_REPOSITORIES: tuple[Repository[Any], ...] = (CORRECTIONS, REVIEWS, TRASH)


def studies_with_decisions(connection: Connection) -> set[str | None]:
    """Return the UIDs of the studies that have a correction, a QA item or a trash entry."""
    uids: set[str | None] = set()
    for repository in _REPOSITORIES:
        uids.update(connection.scalars(select(repository.table.c.study).distinct()))
    return uids


def export_decisions(connection: Connection, uid: str | None) -> dict[str, list[Row]]:
    """Return what people have decided about a study, or have yet to, as rows by table name."""
    tables = [repository.table for repository in _REPOSITORIES]
    return {str(table.name): _rows_without_ids(connection, table, uid) for table in tables}


def import_decisions(connection: Connection, decided: dict[str, list[Row]]) -> None:
    """Add rows in the form that `export_decisions` returns. They are given new IDs."""
    for repository in _REPOSITORIES:
        rows = [parse_datetimes(row) for row in decided[repository.table.name]]
        repository.extend(connection, rows)


def parse_datetimes(row: Row) -> dict[str, Any]:
    """Return a row of plain JSON as its table takes it, with datetimes in `at` and `*_at`."""
    parsed = dict(row)
    for column, value in row.items():
        if value and (column == "at" or column.endswith("_at")):
            parsed[column] = datetime.fromisoformat(value)
    return parsed


def _rows_without_ids(connection: Connection, table: Table, study_uid: str | None) -> list[Row]:
    columns = [column for column in table.c if column.name != "id"]
    statement = select(*columns).where(table.c.study == study_uid).order_by(table.c.id)
    return [row_as_json(row) for row in connection.execute(statement).mappings()]
