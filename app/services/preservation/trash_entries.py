"""Read an entry of the trash, and keep a large one in parts.

A part is a row of its own, which names its entry in `part_of` and is never listed. An entry that
has parts has no files itself. So restoring a part rewrites no other part's files, in the catalog
or in the journal.
"""

from collections import defaultdict
from itertools import chain

from app.catalog import postgresql
from app.catalog.batches import in_batches
from app.catalog.database import Connection
from app.catalog.journal.entries import Row
from app.catalog.records import Target
from app.catalog.repositories.trash import TRASH, Trashed
from app.errors import NotFound
from app.wording import counted

INSTANCES_PER_PART = 100


def get_entry(connection: Connection, entry_id: int) -> Trashed:
    """Return an entry. A part, or an entry of quarantined files, is not found."""
    trashed = TRASH.first(connection, id=entry_id, review=None, part_of=None)
    if trashed is None:
        raise NotFound(f"The trash has no entry {entry_id}")
    return trashed


def lock(connection: Connection, entry_id: int) -> None:
    """Keep other transactions from an entry and its parts. Its study has to be locked first."""
    postgresql.lock_for_transaction(connection, [f"trash {entry_id}"])


def files_by_part(connection: Connection, entry_id: int) -> dict[int, list[Row]]:
    """Return what an entry keeps of its files, by part. One with no parts is its own only part."""
    part_ids = [part.id for part in TRASH.find(connection, part_of=entry_id)] or [entry_id]
    return {part_id: TRASH.column(connection, "files", id=part_id) or [] for part_id in part_ids}


def has_parts(connection: Connection, entry_id: int) -> bool:
    return TRASH.count(connection, part_of=entry_id) > 0


def add_parts(connection: Connection, trashed: Trashed, files: list[Row]) -> None:
    """Add files to an entry, in parts. The versions of an instance stay together, and in order."""
    versions_by_uid: dict[str, list[Row]] = defaultdict(list)
    for row in files:
        versions_by_uid[row["uid"]].append(row)
    columns = dict(vars(trashed), life=TRASH.column(connection, "life", id=trashed.id))
    del columns["id"]
    for instances in in_batches(versions_by_uid.values(), INSTANCES_PER_PART):
        columns.update(files=list(chain(*instances)), instance_count=len(instances))
        TRASH.add(connection, part_of=trashed.id, **columns)
    _count_parts(connection, trashed.id)


def cut_into_parts(connection: Connection, trashed: Trashed) -> None:
    """Move an entry's own files into parts."""
    add_parts(connection, trashed, TRASH.column(connection, "files", id=trashed.id))
    TRASH.update(connection, {"files": []}, id=trashed.id)


def reduce_part(connection: Connection, entry_id: int, part_id: int, rows: list[Row]) -> None:
    """Leave only these files in a part. A part or an entry that is left with none is removed."""
    if rows:
        instance_count = len({row["uid"] for row in rows})
        TRASH.update(connection, {"files": rows, "instance_count": instance_count}, id=part_id)
    else:
        TRASH.remove(connection, id=part_id)
    if part_id != entry_id:
        _count_parts(connection, entry_id)


def target_of(trashed: Trashed) -> Target:
    return Target(trashed.study, trashed.series, trashed.instance)


def audit_detail(trashed: Trashed) -> str:
    return f"{counted(trashed.instance_count, 'instance')} of {target_of(trashed)}"


def _count_parts(connection: Connection, entry_id: int) -> None:
    """Give an entry the instance count of its parts, or remove it if it has none left."""
    if count := sum(TRASH.columns(connection, "instance_count", part_of=entry_id)):
        TRASH.update(connection, {"instance_count": count}, id=entry_id)
    else:
        TRASH.remove(connection, id=entry_id)
