"""Add `parents_digest` to the instances that an earlier release has catalogued.

An instance without one is only slower to work on, so this is done while the archive serves.
"""

from functools import partial

from sqlalchemy import select

from app.catalog import index_values, stored_headers
from app.catalog.database import Catalog, Connection
from app.catalog.repositories import marks
from app.catalog.tables import instance

_MARK = "digests due"
"""The ID from which instances may lack a digest. The mark is removed once none does."""

_BATCH_SIZE = 100


def add_missing(catalog: Catalog) -> bool:
    """Give the next few instances their digests, and tell whether more may lack one."""
    with catalog.read() as connection:
        first_id = marks.get_mark(connection, _MARK)
        if first_id is None:
            return False
        lacking = select(instance.c.id, instance.c.version).where(
            instance.c.id >= int(first_id), instance.c.parents_digest.is_(None)
        )
        digests = {}
        batch = connection.execute(lacking.order_by(instance.c.id).limit(_BATCH_SIZE)).all()
        for instance_id, version in batch:
            # An instance that has just been deleted has no header, and no row to update either.
            header = stored_headers.header_of(connection, instance_id, version) or {}
            digests[instance_id] = index_values.entry_from_header(header).parents_digest
    catalog.write(partial(_save, digests))
    return bool(digests)


def _save(digests: dict[int, int | None], connection: Connection) -> None:
    """Save digests by instance ID. An instance that has had a new version meanwhile has its own."""
    still_lacking = instance.update().where(instance.c.parents_digest.is_(None))
    for instance_id, digest in digests.items():
        update = still_lacking.where(instance.c.id == instance_id)
        connection.execute(update.values(parents_digest=digest))
    if digests:
        marks.set_mark(connection, _MARK, max(digests))
    else:
        marks.remove_mark(connection, _MARK)
