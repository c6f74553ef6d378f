"""Refuse to start on a PostgreSQL database that cannot hold the catalog."""

from contextlib import closing
from typing import Any

from sqlalchemy import Connection, Engine, exc

from app.catalog import postgresql_url
from app.catalog.tables import METADATA
from app.errors import CannotStart

_POOLER_PROBES = 5


def refuse_transaction_pooling(engine: Engine, url: str) -> None:
    """Refuse a pooler that passes a server session from one client to another.

    The archive's locks belong to sessions, so they would exclude nobody, and would outlive their
    holders. For that reason this connects past the engine, whose connections each take a lock.
    """
    import psycopg

    _, arguments = engine.dialect.create_connect_args(engine.url)
    arguments = {**arguments, **postgresql_url.parse(url).parameters, "autocommit": True}
    try:
        with closing(psycopg.connect(**arguments)) as first:
            session = _session_of(first)
            if session == first.info.backend_pid:  # a pooler would have made the latter up
                return
            with closing(psycopg.connect(**arguments)) as second:
                has_own_session = all(
                    _session_of(second) != session == _session_of(first)
                    for _ in range(_POOLER_PROBES)
                )
    except psycopg.Error as error:
        raise exc.OperationalError(None, None, error) from error
    if not has_own_session:
        raise CannotStart(
            "The pooler at catalog.url shares sessions between its clients, which defeats the "
            "archive's locks. Set pool_mode = session, or connect to PostgreSQL itself."
        )


def refuse_other_encoding(connection: Connection) -> None:
    """Refuse a database that is not in UTF-8, and so cannot hold or compare every name."""
    encoding = connection.exec_driver_sql("SHOW server_encoding").scalar()
    if encoding != "UTF8":
        raise CannotStart(
            f"The database at catalog.url has the encoding {encoding}, and has to have UTF8. Make "
            "one with createdb -E UTF8 -T template0, and move any catalog there with pg_dump."
        )


def refuse_missing_rights(connection: Connection) -> None:
    """Refuse a role that may not use the catalog's tables, or create them if there are none."""
    role, search_path, schema, may_create, has_catalog = connection.exec_driver_sql(
        "SELECT quote_ident(current_user), current_setting('search_path'),"
        " quote_ident(current_schema()), has_schema_privilege(current_schema(), 'CREATE'),"
        " to_regclass('alembic_version') IS NOT NULL"
    ).one()
    if schema is None:
        raise CannotStart(
            f"The role {role} may use no schema in its search_path ({search_path}). Create the "
            f"schema, run GRANT USAGE, CREATE ON SCHEMA ... TO {role}, or change catalog.url."
        )
    if not (has_catalog or may_create):
        raise CannotStart(
            f"The role {role} may not create the catalog's tables. "
            f"Run GRANT CREATE ON SCHEMA {schema} TO {role}."
        )
    closed_table = connection.exec_driver_sql(
        "SELECT min(name) FROM unnest(%s::text[]) AS name, to_regclass(quote_ident(name)) AS id"
        " WHERE NOT (has_table_privilege(id, 'SELECT') AND has_table_privilege(id, 'INSERT'))",
        (list(METADATA.tables),),
    ).scalar()
    if closed_table:
        raise CannotStart(
            f"The role {role} may not read and write the catalog's table {closed_table}. Connect "
            f"as the tables' owner, or run GRANT that_owner TO {role}."
        )


def _session_of(driver_connection: Any) -> int:
    """Return the ID of the server process that runs a connection's statements just now."""
    (process_id,) = driver_connection.execute("SELECT pg_backend_pid()").fetchone()
    return int(process_id)
