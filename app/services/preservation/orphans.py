"""Files that the catalog does not list, in the archive's own storage or in a copy or a backup."""

import math
import time
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

from app import file_keys
from app.catalog import replay
from app.catalog.database import Connection
from app.catalog.journal import drafts
from app.errors import Unavailable
from app.services import journal as journals
from app.services.archive import Archive
from app.services.faults import Fault, Report
from app.services.recovery import adoption
from app.services.stored_files import repair
from app.services.stored_files.inventory import unlisted
from app.storage.locations import Place

_LONGEST_INGEST = 60


def find(archive: Archive, longest_elsewhere: float) -> list[str]:
    """`longest_elsewhere` is the seconds that another node may take to commit a file."""
    strays = unlisted(archive, archive.files.keys())
    # A file is in its place a moment before it is in the catalog.
    deadline = time.monotonic() + _LONGEST_INGEST
    while archive.incoming.intended() & set(strays) and time.monotonic() < deadline:
        archive.incoming.sweep()
        time.sleep(0.2)
    # What other nodes are about to commit cannot be seen from here, but is recent.
    is_alone = not (strays and archive.catalog.has_other_users())
    latest = math.inf if is_alone else time.time() - longest_elsewhere
    with suppress(Unavailable):  # a purge removes its files a moment after its commit
        archive.journal.flush()
    settled = (key for key in strays if (s := archive.files.stat(key)) and s.written_at < latest)
    return unlisted(archive, settled)


def forgotten(archive: Archive, keys: Iterable[str]) -> dict[str, str]:
    """Those of a replica's keys that the archive had and never let go, each with its checksum."""
    if not (extras := unlisted(archive, keys)):
        return {}
    decided = journals.decided(archive.catalog)
    once_held = {key for key in extras if file_keys.arrival_of(key) or key in decided.unnamed_files}
    # The second look finds a file that was on its way out of the trash during the first.
    lost = unlisted(archive, sorted(once_held - decided.retired_files))
    return {key: decided.checksum_of(key) for key in lost}


def clear(
    archive: Archive, orphans: list[str], others: Sequence[Place], report: Report
) -> list[str]:
    """List each orphan that is a sound instance, set the others aside, and give any that remain."""
    if not orphans:
        return []
    decided = journals.decided(archive.catalog)
    wanted = [key for key in orphans if key not in decided.retired_files]
    for key in wanted:
        if (checksum := decided.checksum_of(key)) and not archive.place.has(key, checksum):
            repair.copy_from_any(archive.place, others, key, checksum)
    if any(map(file_keys.arrival_of, wanted)):  # the catalog may have gone back in time
        archive.catalog.write(replay.skip_feed_ahead)
    reasons: dict[str, Fault] = {}
    added = adoption.adopt(archive, wanted, decided, lambda e: reasons.setdefault(e.key, e))
    remaining = []
    for key in orphans:
        if key in added:
            report(Fault("orphan", key, remedy="added"))
            continue
        reason = reasons.get(key, Fault("orphan", key, "it had been purged or replaced"))
        if reason.kind == "conflict":  # or a copy that has it too would bring it back
            archive.journal.decide(partial(_retire, key))
        if reason.kind != "unreadable" or not file_keys.arrival_of(key):  # else it may yet be read
            archive.files.set_aside([key])
        if archive.files.stat(key):
            remaining.append(key)
        elif reason.kind == "damaged":  # an instance is lost with it, which is no repair
            report(replace(reason, what="now set aside, as no known place has it intact"))
        else:
            report(replace(reason, remedy="set aside"))
    return remaining


def _retire(key: str, connection: Connection) -> None:
    drafts.of(connection).replaced_files.add(key)
