"""Read and advance the counters from which tables take their IDs, on either database."""

import sqlalchemy
from sqlalchemy import Connection, Table, column, func, select

_SQLITE_SEQUENCES = sqlalchemy.table("sqlite_sequence", column("name"), column("seq"))


def last_id(connection: Connection, table: Table) -> int:
    """Return the highest ID that a table has given out, though its row may be gone."""
    if connection.dialect.name == "sqlite":
        counter = select(_SQLITE_SEQUENCES.c.seq).where(_SQLITE_SEQUENCES.c.name == table.name)
    else:
        counter = select(func.pg_sequence_last_value(_postgresql_sequence(table)))
    highest_row_id = connection.scalar(select(func.max(table.c.id)))
    return int(max(connection.scalar(counter) or 0, highest_row_id or 0))


def advance(connection: Connection, table: Table, past: int) -> None:
    """Make a table's next ID higher than `past`, and than any that has been given out."""
    last = max(past, last_id(connection, table))
    if not last:
        return
    if connection.dialect.name == "sqlite":
        connection.execute(_SQLITE_SEQUENCES.delete().where(_SQLITE_SEQUENCES.c.name == table.name))
        connection.execute(_SQLITE_SEQUENCES.insert().values(name=table.name, seq=last))
    else:
        connection.execute(select(func.setval(_postgresql_sequence(table), last)))


def _postgresql_sequence(table: Table) -> object:
    return func.pg_get_serial_sequence(f'"{table.name}"', "id")
