"""Run migrations on the archive's own connection, or from the command line on a new one."""

from alembic import context

from app import config
from app.catalog.database import Catalog, Connection
from app.catalog.tables import METADATA


def run(connection: Connection) -> None:
    context.configure(connection=connection, target_metadata=METADATA, render_as_batch=True)
    context.run_migrations()


if "connection" in context.config.attributes:
    run(context.config.attributes["connection"])
else:
    settings = config.load()
    settings.data.mkdir(mode=0o700, parents=True, exist_ok=True)
    Catalog(settings.catalog.url, settings.data).write(run)
