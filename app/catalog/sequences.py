"""The counters from which tables take their IDs, on either database."""

from sqlalchemy import Connection, Table, column, func, select, table

_OF_SQLITE = table("sqlite_sequence", column("name"), column("seq"))


def last_id(connection: Connection, of: Table) -> int:
    """The highest that has been given out, though its row may be gone."""
    if connection.dialect.name == "sqlite":
        found = select(_OF_SQLITE.c.seq).where(_OF_SQLITE.c.name == of.name)
    else:
        found = select(func.pg_sequence_last_value(_sequence(of)))
    highest = connection.scalar(select(func.max(of.c.id)))
    return int(max(connection.scalar(found) or 0, highest or 0))


def advance(connection: Connection, of: Table, past: int) -> None:
    """Make the next ID higher than `past`, and than any that has been given out."""
    if not (last := max(past, last_id(connection, of))):
        return
    if connection.dialect.name == "sqlite":
        connection.execute(_OF_SQLITE.delete().where(_OF_SQLITE.c.name == of.name))
        connection.execute(_OF_SQLITE.insert().values(name=of.name, seq=last))
    else:
        connection.execute(select(func.setval(_sequence(of), last)))


def _sequence(of: Table) -> object:
    return func.pg_get_serial_sequence(f'"{of.name}"', "id")
