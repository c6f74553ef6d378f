"""Named numbers that recurring tasks keep, such as how far they have come."""

import time

from sqlalchemy import select

from app.catalog import postgresql
from app.catalog.database import Connection
from app.catalog.tables import METADATA

_MARKS = METADATA.tables["mark"]


def mark(connection: Connection, name: str) -> float | None:
    """A number that a recurring task keeps, such as how far it has come."""

    value = connection.scalar(select(_MARKS.c.value).where(_MARKS.c.name == name))
    return None if value is None else float(value)


def marks_named(connection: Connection, prefix: str) -> dict[str, float]:
    """The marks whose names start with `prefix`, by the rest of the name."""
    rows = connection.execute(select(_MARKS.c.name, _MARKS.c.value).order_by(_MARKS.c.name))
    return {name.removeprefix(prefix): value for name, value in rows if name.startswith(prefix)}


def has_come_round(connection: Connection, name: str, pause: float, at_first: bool = False) -> bool:
    """True once in each `pause`, for one caller on any node."""
    postgresql.take_turns(connection, [f"mark {name}"])
    last, moment = mark(connection, name), time.time()
    is_due = at_first if last is None else moment - last >= pause
    if last is None or is_due:
        set_mark(connection, name, moment)
    return is_due


def set_mark(connection: Connection, name: str, value: float) -> None:
    if not connection.execute(
        _MARKS.update().where(_MARKS.c.name == name).values(value=value)
    ).rowcount:
        connection.execute(_MARKS.insert().values(name=name, value=value))
