"""Keep marks: named numbers that recurring tasks save, such as how far they have come."""

import time

from sqlalchemy import select

from app.catalog import postgresql
from app.catalog.database import Connection
from app.catalog.tables import METADATA

_marks = METADATA.tables["mark"]


def get_mark(connection: Connection, name: str) -> float | None:
    """Return a mark's value, or None if it has never been set."""
    value = connection.scalar(select(_marks.c.value).where(_marks.c.name == name))
    return None if value is None else float(value)


def marks_with_prefix(connection: Connection, prefix: str) -> dict[str, float]:
    """Return the marks whose names start with `prefix`, by the rest of the name."""
    rows = connection.execute(select(_marks.c.name, _marks.c.value).order_by(_marks.c.name))
    return {name.removeprefix(prefix): value for name, value in rows if name.startswith(prefix)}


def claim_if_due(connection: Connection, name: str, pause: float, at_first: bool = False) -> bool:
    """Tell whether a recurring task is due, and if so start its next `pause` of seconds.

    So this is true once in each pause, for one caller on any node. The very first call starts the
    first pause, and returns `at_first`.
    """
    postgresql.lock_for_transaction(connection, [f"mark {name}"])
    last_due_at = get_mark(connection, name)
    now = time.time()
    if last_due_at is None:
        set_mark(connection, name, now)
        return at_first
    is_due = now - last_due_at >= pause
    if is_due:
        set_mark(connection, name, now)
    return is_due


def set_mark(connection: Connection, name: str, value: float) -> None:
    """Set a mark's value, adding the mark if it is new."""
    updated = connection.execute(_marks.update().where(_marks.c.name == name).values(value=value))
    if not updated.rowcount:
        connection.execute(_marks.insert().values(name=name, value=value))


def remove_mark(connection: Connection, name: str) -> None:
    """Remove a mark, as if it had never been set."""
    connection.execute(_marks.delete().where(_marks.c.name == name))
