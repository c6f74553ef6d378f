"""Make room by removing studies that were pulled, and that their source gives back whole."""

import logging
import secrets
import shutil
from collections.abc import Sequence
from contextlib import closing
from datetime import timedelta
from functools import partial
from typing import Any

from app.catalog import doses, holdings, summaries, tracking, upkeep
from app.catalog.database import Connection
from app.catalog.ledger import Ledger
from app.catalog.parents import Parent
from app.catalog.queue import Job
from app.catalog.records import StoredInstance, Target
from app.catalog.registers import EVICTED, ORDERS, now
from app.dicom.attributes import Level
from app.errors import PeerRefused, Refused
from app.services import dosimetry, peers, prefetch, trash
from app.services.archive import Archive
from app.services.arrival import examine
from app.services.callers import Caller
from app.services.network import Destination, Networks
from app.services.reconciliation import OPEN

log = logging.getLogger(__name__)

EVICT = "evict"
"""A kind of job."""

_CALLER = Caller("eviction", protocol="job")
_RECHECK = timedelta(days=1)
"""How long a study that its source did not give back is left alone."""


def is_due(archive: Archive, title: str) -> bool:
    peer = archive.settings.peers.get(title)
    floor = peer and not archive.settings.storage.url and peer.evict_below
    return shutil.disk_usage(archive.settings.data).free < (floor or 0)


def run(archive: Archive, networks: Networks, job: Job) -> dict[str, Any]:
    origin, evicted = peers.destination(archive, job.peer), 0
    idle = timedelta(hours=archive.settings.workflow.evict_idle_hours)
    with archive.catalog.read() as connection:
        candidates = tracking.pulled_and_idle(connection, job.peer, now() - idle)
    expected = prefetch.expected_elsewhere(archive, networks) if candidates else set()
    for uid in candidates:
        if not is_due(archive, job.peer):
            break
        instances = archive.catalog.write(partial(_dispensable, uid, expected))
        if not instances:
            continue
        if cause := _not_given_back(archive, networks, origin, instances):
            log.warning("Study %s is not evicted. %s", uid, cause)
            archive.catalog.write(partial(tracking.spare, uid=uid, until=now() + _RECHECK))
            continue
        dosimetry.work_out(archive, uid)
        evicted += trash.purging(archive, partial(_evict, uid, expected, instances))
    return {"evicted": evicted}


def _dispensable(uid: str, expected: set[str], connection: Connection) -> list[StoredInstance]:
    """Its instances; none if anything about it is only here, or if it is needed soon."""
    study = Ledger(connection, str(_CALLER)).parent(Level.STUDY, uid)
    instances = holdings.of_study(connection, uid)
    if (
        study is None
        or upkeep.file_count(connection, study.id) > len(instances)
        or any(upkeep.decisions(connection, uid).values())
        or _is_expected(connection, study, expected)
    ):
        return []
    return sorted(instances, key=lambda each: each.id)


def _is_expected(connection: Connection, study: Parent, elsewhere: set[str]) -> bool:
    patient_id = summaries.patient_of(study.shown)[0]
    return (
        patient_id in elsewhere or ORDERS.count(connection, patient_id=patient_id, state=OPEN) > 0
    )


def _not_given_back(
    archive: Archive, networks: Networks, origin: Destination, instances: Sequence[StoredInstance]
) -> str | None:
    """Why the source cannot be relied on. Its list is no proof: it may have lost a file."""
    awaited = {each.uid: each for each in instances}
    try:
        with closing(networks.to(origin).fetch(archive, origin, instances)) as spools:
            for spool in spools:
                arrival = examine(archive, spool, origin.title)
                held = awaited.get(arrival.uid)
                if held and arrival.compare(archive, held.file) == "same":
                    del awaited[arrival.uid]
    except (PeerRefused, Refused) as error:
        return f"{origin.title} did not give it back. {error}"
    if awaited:
        return f"{origin.title} did not give instance {min(awaited)} back as it is held here"
    return None


def _evict(
    uid: str, expected: set[str], checked: list[StoredInstance], connection: Connection
) -> bool:
    """Delete and purge in one step, unless the study has changed since it was checked."""
    if _dispensable(uid, expected, connection) != checked:
        return False
    ledger, dose = Ledger(connection, str(_CALLER)), doses.saved(connection, uid)
    entry = trash.discard(ledger, _CALLER, Target(uid), checked)
    if dose:
        EVICTED.add(connection, study=uid, life=secrets.token_hex(8), dose=dose)
    trash.erase(ledger, _CALLER, entry.id)
    ledger.finish()
    return True
