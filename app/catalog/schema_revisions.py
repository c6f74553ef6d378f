"""Read the revision of a catalog's schema, and upgrade it with the scripts in `migrations`."""

from importlib import resources

import sqlalchemy
from sqlalchemy import Connection

from app.catalog import postgresql
from app.errors import CannotStart

_REVISION_LENGTH = 4  # a script's file name starts with its revision, such as 0001


def current_revision(connection: Connection) -> str | None:
    """Return the catalog's revision, or None if the database is blank.

    It is read without Alembic, which is slow to import and seldom needed.
    """
    if not sqlalchemy.inspect(connection).has_table("alembic_version"):
        return None
    return connection.exec_driver_sql("SELECT version_num FROM alembic_version").scalar()


def is_up_to_date(connection: Connection) -> bool:
    """Tell whether the schema is at the latest revision. Refuse one from a newer program."""
    revisions = _known_revisions()
    latest = max(revisions)
    revision = current_revision(connection)
    if revision is not None and revision not in revisions:
        raise CannotStart(
            f"The catalog (revision {revision}) is newer than this program (revision "
            f"{latest}). Upgrade Filmroom; nothing was changed."
        )
    return revision == latest


def upgrade(connection: Connection) -> None:
    """Bring the schema to the latest revision, unless another process does so first."""
    if connection.dialect.name == "postgresql":
        connection.exec_driver_sql("SET LOCAL lock_timeout = 0")  # it may take long
    postgresql.lock_for_transaction(connection, ["migration"])
    if not is_up_to_date(connection):
        _run_alembic(connection)


def _known_revisions() -> list[str]:
    scripts = (resources.files("migrations") / "versions").iterdir()
    return [script.name[:_REVISION_LENGTH] for script in scripts if script.name.endswith(".py")]


def _run_alembic(connection: Connection) -> None:
    from alembic import command, config

    settings = config.Config(attributes={"connection": connection})
    settings.set_main_option("script_location", "migrations:")
    command.upgrade(settings, "head")
